"""Tell paced beats by the pacemaker's spike: a sharp bend out of stillness, with the bulk of the QRS still to come.

That holds also where the recorder's filter has widened the spike and joined it to the QRS, as Holter recorders do.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d, uniform_filter1d

from .._arrays import release, slices
from .._signal import divide
from .cleaning import spread_over

_SAMPLE = 24  # beats that stand for a group
_WINDOW = (-0.38, 0.16)  # s from the peak, with room for an atrial spike and for what surrounds it
_BEND = 0.0025  # s between the three samples that measure a bend
_JITTER = 0.01  # s by which a spike's place varies from beat to beat
_SHARP = 11.0  # times the bends around it, for a spike. Unpaced beats reach 9 on MIT-BIH, LUDB and Chapman
_FOLLOWING = 0.7  # the least height of the waves that follow a spike, over that of the waves around it
_FAINTEST = 1 / 3  # of its group's spike, below which a beat has none
_FLOOR = 0.002  # of a beat's height: bends below this are rounding


def find_paced(signal: np.ndarray, fs: float, origins: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`(beats,)` bool: which of a human heart's beats, at these samples and in these groups of shape, are paced.

    `signal`, `(leads, samples)`, is the record as it came, with its spikes.
    """
    paced = np.zeros(len(origins), bool)
    steps = np.arange(*(round(side * fs) for side in _WINDOW))
    for label in range(group.max() + 1):
        members = np.flatnonzero(group == label)
        sample = _cut(signal, origins[spread_over(members, _SAMPLE)], steps)
        bends = _bends(sample, fs)
        spikes = np.median(maximum_filter1d(bends, int(_JITTER * fs) | 1), axis=1)
        sharpness = divide(spikes, _background(bends.mean(1), np.median(sample, axis=1), steps / fs))
        best = sharpness.max(1)
        if 2 * (best > _SHARP).sum() >= max((best > 0).sum(), 1):  # on half of the leads that have a signal
            lead = best.argmax()
            spike, reach = sharpness[lead].argmax(), round(2 * _JITTER * fs)
            around = steps[spike] + np.arange(-reach, reach + 1)
            for some in slices(len(members), int(fs * len(signal))):  # a second a beat, as far as memory goes
                own = _bends(_cut(signal[lead : lead + 1], origins[members[some]], around)[0], fs).max(1)
                paced[members[some]] = own > _FAINTEST * spikes[lead, spike]
                release(signal)
    return paced


def _cut(signal: np.ndarray, origins: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """`(leads, beats, steps)`, each from its first sample. A beat with a gap is flat."""
    beats = signal[:, (origins[:, None] + steps).clip(0, signal.shape[1] - 1)].astype(float)
    release(signal)
    return np.where(np.isnan(beats).any(2, keepdims=True), 0, beats - beats[..., :1])


def _bends(beats: np.ndarray, fs: float) -> np.ndarray:
    """The size of the second difference at each sample."""
    step = max(round(_BEND * fs), 1)
    bends = np.zeros(beats.shape, np.float32)
    bends[..., step:-step] = np.abs(beats[..., 2 * step :] - 2 * beats[..., step:-step] + beats[..., : -2 * step])
    return bends


def _background(bends: np.ndarray, beat: np.ndarray, time: np.ndarray) -> np.ndarray:
    """`(leads, samples)`: the size of the bends before and after each sample of a `beat`, if a QRS follows; else 0."""
    fs = 1 / (time[1] - time[0])

    def over(
        reduce: Callable[[np.ndarray, int], np.ndarray], values: np.ndarray, start: float, stop: float
    ) -> np.ndarray:
        """A running filter over the seconds from `start` to `stop` after each sample."""
        middles = (np.arange(len(time)) + round((start + stop) / 2 * fs)).clip(0, len(time) - 1)
        return np.asarray(reduce(values, max(round((stop - start) * fs), 1)))[:, middles]

    def height(start: float, stop: float) -> np.ndarray:
        return over(maximum_filter1d, waves, start, stop) - over(minimum_filter1d, waves, start, stop)

    stride = max(int(fs / 500), 1)
    waves = median_filter(beat[:, ::stride], (1, round(0.012 * fs / stride) | 1))  # without a narrow spike
    waves = uniform_filter1d(waves.repeat(stride, 1)[:, : len(time)], round(0.01 * fs) | 1)
    qrs = np.ptp(waves[:, np.abs(time) < 0.06], axis=1, keepdims=True)
    following = np.maximum(height(0.03, 0.13), qrs * (time < -0.09))
    around = np.maximum(over(maximum_filter1d, bends, -0.06, -0.023), over(uniform_filter1d, bends, 0.025, 0.08))
    possible = (time > time[0] + 0.06) & (time < 0.02) & (following > _FOLLOWING * height(-0.04, 0.02))
    return np.asarray(np.maximum(around, _FLOOR * qrs) * possible)
