"""Find pacing spikes and wild samples: pulses too brief for any heart."""

import numpy as np

from .._arrays import slices

_REACH = 0.002  # s to either side of a spike's centre, beyond which the signal is back at its level
_SKIRT = 0.1  # the share of a spike's height by which the signal may stray from that level
_NARROWEST_R = 0.003  # s: the standard deviation of the sharpest R wave in a heart too slow to exceed `_MOST`
_MOST = 5.5  # spikes a second: two chambers paced at 165 a minute. Any more are the QRS of a small animal
_CELL = 2.0  # s: a lead's usual slope and range are medians over cells of this length, most of which hold a beat


def find_spikes(samples: np.ndarray, fs: float) -> np.ndarray:
    """Where `samples`, `(leads, length)`, belong to a spike."""
    reach, length = max(round(_REACH * fs), 1), samples.shape[1]
    jumps = np.abs(np.diff(samples))
    count = max(int(length / (_CELL * fs)), 1)
    size = (length - 1) // count
    cells, levels = (values[:, : count * size].reshape(-1, count, size) for values in (jumps, samples))
    usual, steepest, span = np.sort([cells.mean(2), cells.max(2), np.ptp(levels, axis=2)])[..., (count - 1) // 2]
    # Only the samples near an unusually steep jump can be spikes.
    lead, index = np.divmod(np.flatnonzero(jumps > np.maximum(8 * usual, 0.3 * steepest)[:, None]), length - 1)
    lead, index = np.divmod(np.flatnonzero(_around(samples.shape, lead, index, 1 - reach, reach)), length)
    height, skirt, highest = _pulses(samples, lead, index, reach)

    pulses = np.bincount(lead[(height == highest) & (skirt < 0.3 * height)], minlength=len(samples))
    # At a low sampling rate an R wave is a single sample too, and only a far cleaner pulse is surely none.
    limit = min(_SKIRT, np.exp(-0.5 * ((reach + 1) / fs / _NARROWEST_R) ** 2))
    paced = (skirt < limit * height) & (pulses[lead] < _MOST * length / fs)
    wild = (skirt < _SKIRT * height) & (height > 2 * span[lead]) & (span[lead] > 0)
    found = (paced | wild) & (height > 8 * usual[lead])
    return _around(samples.shape, lead[found], index[found], -reach, reach)


def _around(shape: tuple[int, ...], lead: np.ndarray, index: np.ndarray, first: int, last: int) -> np.ndarray:
    """A mask of the samples from `first` to `last` steps after each of these."""
    mask = np.zeros(shape, bool)
    for step in range(first, last + 1):
        mask[lead, (index + step).clip(0, shape[1] - 1)] = True
    return mask


def _pulses(samples: np.ndarray, lead: np.ndarray, index: np.ndarray, reach: int) -> np.ndarray:
    """`(3, samples)` offsets from the local level: the sample's own, the largest beyond `reach`, and the largest."""
    steps = np.arange(-2 * reach - 1, 2 * reach + 2)
    outside = np.abs(steps) > reach
    last = samples.shape[1] - 1
    sizes = np.empty((3, len(index)))
    for some in slices(len(index), len(steps)):  # both numbers grow with the sampling rate
        near = samples[lead[some, None], last - np.abs(last - np.abs(index[some, None] + steps))]
        near = np.abs(near - near[:, outside].mean(1, keepdims=True))
        sizes[:, some] = near[:, 2 * reach + 1], near[:, outside].max(1), near.max(1)
    return sizes
