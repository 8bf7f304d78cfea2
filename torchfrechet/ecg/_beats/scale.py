"""The time scale of a heart: how long it takes for what a human one does in a second.

Every duration and frequency that serves to find, group and cut beats is an adult human's, times or over this scale.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._signal import MIN_BEATS, Block, divide, stride_for, vertex
from .cleaning import spread_over
from .humps import CLEANEST, REFRACTORY, smoothed, tops_of, unsteadiness
from .trace import Trace

_WIDTHS = 2.0 ** np.arange(-4, 3)  # at which the QRS is sought, in units of a wide human one
_BAND = np.array([8.0, 22.0])  # Hz: where a QRS of width 1 has its energy
_ADULT = 0.65  # the width times the seconds between beats, of a typical adult at rest
_EXCERPT, _EXCERPTS = 12.0, 5  # s, and how many stand for a long record
_LEADS = 4  # that stand for many
_FASTEST = 0.26  # s between the beats that the human scale resolves
_SMALL = 0.42  # the scale of a newborn
_SLOW = 2.0  # the width of the widest human QRS
_LEAST_RATE = 50.0  # samples in a second of the heart's time, below which its QRS cannot be sought


class Pulse(NamedTuple):
    scale: float = 1.0
    interval: float = 1.0  # between beats, roughly, on the heart's own clock


def find_pulse(trace: Trace) -> Pulse:
    """The scale is exactly 1, unless the rate and the width of the QRS together are no human's."""
    found = [pulse for block in _excerpts(trace) if (pulse := _width_and_interval(block))]
    if not found:
        return Pulse()
    width, interval = np.median(found, axis=0).tolist()
    scale = math.sqrt(width * interval / _ADULT)
    # Waves far narrower than their rate calls for are pacing spikes.
    if interval < _FASTEST or (interval < np.clip(2.5 * width, 0.33, 0.45) and scale < _SMALL):
        scale = max(min(scale, interval / 0.4), _LEAST_RATE / trace.fs)
    elif interval < 1.8 or width <= _SLOW:
        scale = 1.0
    scale = float(f"{scale:.2g}")
    return Pulse(scale, interval / scale)


def _excerpts(trace: Trace) -> list[Block]:
    length = round(_EXCERPT * trace.fs)
    if trace.length < 2 * length:
        return list(trace.blocks())
    count = min(trace.length // (2 * length) | 1, _EXCERPTS)
    starts = ((np.arange(count) + 0.5) / count * (trace.length - length)).astype(int)
    return [block for start in starts for block in Trace(trace.signal[:, start : start + length], trace.fs).blocks()]


def _width_and_interval(block: Block) -> tuple[float, float] | None:
    """The width of the QRS and the seconds between beats, if there are beats."""
    shown = block.observed.sum(1)
    leads = spread_over(np.flatnonzero(shown >= shown.max() / 2), _LEADS)
    readings = _readings(replace(block, samples=block.samples[leads], observed=block.observed[leads]))
    first = next(readings, None)
    if first and first[0] > _SLOW:  # very wide beats may be the odd ventricular ones among narrow beats
        return next((other for other in readings if other[1] < 0.8 * first[1]), first)
    return first


def _readings(block: Block) -> Iterator[tuple[float, float]]:
    """The width and interval of the beats in each octave where they rise high above the background, the best first."""
    widths = _WIDTHS[_BAND.mean() / _WIDTHS < 0.4 * block.fs]
    energies, rates, tops, backgrounds = zip(*(_octave(block, width) for width in widths), strict=True)
    top, background = np.array(tops), np.array(backgrounds)
    excess = (np.sqrt(top) - 3 * np.sqrt(background)).clip(0) / widths[:, None] ** 0.25  # favours narrow waves
    quality = divide(top, background + top / CLEANEST)
    votes = divide(excess, excess.max(0)) @ quality.max(0)
    padded = np.r_[votes[0] / 2, votes, votes[-1] / 2]
    order = np.argsort(-votes)[: min(4, np.count_nonzero(votes))]
    # Where two octaves stand out from their neighbours, the wider holds the T waves.
    crests = np.flatnonzero((votes > padded[:-2]) & (votes > padded[2:]) & (votes > votes.max() / 2))
    for best in dict.fromkeys([*crests[widths[crests] >= widths[votes.argmax()] / 8][:1], *order]):
        width = widths[best] * 2 ** float(vertex(*padded[best : best + 3]).clip(-0.5, 0.5))
        envelope = np.sqrt(divide(quality[best] / quality[best].sum(), top[best]) @ energies[best])
        humps = tops_of(envelope, 0.3, REFRACTORY * width * rates[best])
        if _are_beats(envelope, humps):
            # The interval that holds the median moment: pacing spikes and bursts of noise add only brief ones.
            intervals = np.sort(np.diff(humps)) / rates[best]
            yield width, float(intervals[np.searchsorted(intervals.cumsum(), intervals.sum() / 2)])


def _octave(block: Block, width: float) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Each lead's energy at this width, its sampling rate, and its level at a typical beat and between beats."""
    stride = stride_for(block.fs, 70 / width)
    rate = block.fs / stride
    band = block.band(*_BAND / width, stride=stride) * block.seen(stride)
    energy = smoothed(band**2, 0.06 * width * rate)
    leads, length = energy.shape
    cells = max(int(length / (rate * min(2.4, 6 * width))), 1)  # most of them hold a beat
    tops = np.sort(energy[:, : length // cells * cells].reshape(leads, cells, -1).max(2))
    sample = np.sort(energy[:, :: max(length // 200, 1)])
    return energy, rate, tops[:, (cells - 1) // 2], sample[:, sample.shape[1] // 3]


def _are_beats(envelope: np.ndarray, humps: np.ndarray) -> bool:
    """Whether the humps have quiet between them or keep time, which those of a burst of noise do not."""
    if len(humps) < MIN_BEATS:
        return False
    between = envelope[(humps[:-1, None] + np.diff(humps)[:, None] * np.array([0.3, 0.5, 0.7])).astype(int)]
    depth = np.median(np.sort(between)[:, 1] / envelope[humps[1:]])
    return bool(depth < 0.2 or (depth < 0.4 and np.median(unsteadiness(humps)) < 0.12))
