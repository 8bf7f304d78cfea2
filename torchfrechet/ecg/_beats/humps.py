"""Humps in the QRS energy of all leads together: the candidates for beats.

Times and frequencies are on the heart's own clock.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .._arrays import ahead
from .._signal import Block, alike_rows, blocks, divide, vertex
from .trace import Sketch

_QRS_BAND = (6.0, 25.0)  # Hz
_STEEP_BAND = (15.0, 40.0)  # Hz: beyond the reach of any T wave
_PEAK_BAND = (4.0, 35.0)  # Hz
_WIDTH = 0.07  # s over which energy is summed
_CELL = 0.2  # s: the step at which a lead's levels are followed
_FAINTEST = 0.15  # of a typical beat's height

REFRACTORY = 0.2  # s of the heart's time: no two beats are closer
CLEANEST = 300  # a lead whose beats exceed its background's energy by more than this counts as no cleaner


class Humps(NamedTuple):
    """Each field is `(humps,)`, in the order of time."""

    times: np.ndarray  # of the largest deflection
    heights: np.ndarray  # 1 for a typical beat nearby
    steepness: np.ndarray  # the share of the height that lies in `_STEEP_BAND`
    contrasts: np.ndarray  # how many times each exceeds its background

    def only(self, chosen: np.ndarray) -> "Humps":
        return Humps(*(field[chosen] for field in self))


def find_humps(sketch: Sketch, interval: float) -> Humps:
    """Find every hump that may be a beat, for a heart that beats about every `interval` seconds."""
    parts = ahead(partial(_in_block, interval=interval), blocks(sketch.signal, sketch.fs))
    found = Humps(*np.concatenate(list(parts), axis=1))
    return found.only(np.argsort(found.times, kind="stable"))


def _in_block(block: Block, interval: float) -> np.ndarray:
    fs = block.fs
    broad, steep, whole = (
        np.square(band) * block.observed
        for band in (block.band(*_QRS_BAND), block.band(*_STEEP_BAND, order=4), block.band(*_PEAK_BAND))
    )
    energy = smoothed(broad + steep, _WIDTH * fs)
    weights = _lead_weights(energy, block.observed, fs, interval)
    envelope, magnitude = np.sqrt((weights * energy).sum(0)), np.sqrt((weights * whole).sum(0))
    steep = smoothed((weights * steep).sum(0), _WIDTH * fs)
    humps = tops_of(envelope, _FAINTEST, 0.9 * REFRACTORY * fs)

    def around(centres: np.ndarray, reach: int, step: int = 1) -> np.ndarray:
        return (centres[:, None] + np.arange(-reach, reach + 1, step)).clip(0, len(envelope) - 1)

    def background(values: np.ndarray, share: float) -> np.ndarray:
        nearby = np.sort(values[around(humps, round(0.5 * fs), 2)])
        return nearby[:, int(share * nearby.shape[1])]

    near = around(humps, round(0.08 * fs))
    peaks = near[np.arange(len(near)), magnitude[near].argmax(1)]
    places = block.offset + peaks + vertex(*magnitude[around(peaks, 1)].T).clip(-0.5, 0.5)
    heights = envelope[humps]
    steepness = np.sqrt((steep[humps] - 2 * background(steep, 1 / 3)).clip(0)) / heights
    contrasts = heights / np.maximum(background(envelope, 1 / 4), 1e-3)
    real = ((heights > 0.5) | (contrasts > 3)) & (heights > 0.12 * magnitude[peaks])  # slow waves leak into any band
    # Both blocks report a beat on their border, so that it cannot be lost. The duplicate is dropped later.
    owned = (places >= block.start - 0.05 * fs) & (places < block.stop + 0.05 * fs)
    return np.stack([places / fs, heights, steepness, contrasts])[:, real & owned]


def _lead_weights(energy: np.ndarray, observed: np.ndarray, fs: float, interval: float) -> np.ndarray:
    """A weight for each lead and sample. The cleanest leads count most, and a typical beat's weighted energy is 1.

    The levels are running medians, which follow a step in gain at once.
    """
    step, span = round(_CELL * fs), round(max(1.8, 1.2 * interval) / _CELL) | 1
    shape = (len(energy), energy.shape[1] // step, step)
    cells, seen = (array[:, : shape[1] * step].reshape(shape) for array in (energy, observed))
    highest, live = cells[..., ::2].max(2), seen.mean(2) > 0.5
    level, quality = np.zeros((2, *shape[:2]))
    for leads, kept in alike_rows(live):
        where = leads[:, None], kept
        tops = _running_median(maximum_filter1d(highest[where], span), 51)
        # Without a floor, a long pause would be magnified into beats.
        level[where] = tops = np.maximum(tops, 0.03 * np.median(tops, 1, keepdims=True))
        quality[where] = divide(tops, _running_median(cells[..., step // 2][where], 5) + tops / CLEANEST)
    weights = divide(divide(quality, quality.sum(0)), level)
    places = ((np.arange(energy.shape[1]) + 0.5) / step - 0.5).clip(0, shape[1] - 1)
    cell = places.astype(int)
    return weights.take(cell, 1) + np.diff(weights, append=0).take(cell, 1) * (places - cell)


def _running_median(values: np.ndarray, size: int) -> np.ndarray:
    padded = np.pad(values, ((0, 0), (size // 2, size // 2)), "symmetric")
    return np.sort(sliding_window_view(padded, size, axis=1))[..., size // 2]


def smoothed(energy: np.ndarray, width: float) -> np.ndarray:
    """The mean under a triangle that reaches about `width` samples to either side."""
    size = round(width) | 1
    return uniform_filter1d(uniform_filter1d(energy, size), size).clip(0)


def tops_of(envelope: np.ndarray, least: float, distance: float) -> np.ndarray:
    """Where `envelope` has a local maximum above `least`, and no higher one within `distance` samples."""
    inner = envelope[1:-1]
    tops = 1 + np.flatnonzero((inner > least) & (inner > envelope[:-2]) & (inner >= envelope[2:]))
    heights = np.zeros_like(envelope)
    heights[tops] = envelope[tops]
    return tops[heights[tops] == maximum_filter1d(heights, 2 * int(distance) + 1)[tops]]


def unsteadiness(times: np.ndarray) -> np.ndarray:
    """How much each interval differs from the one before, as a share of their mean."""
    intervals = np.diff(times)
    return 2 * np.abs(np.diff(intervals)) / (intervals[1:] + intervals[:-1])
