"""The heights of each mean's waves, from the level just before its QRS."""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d

from .._aligned import AlignedBeats

AMPLITUDES = ("p", "q", "r", "s", "t", "st_j", "st_60")

# Times are on the heart's own clock.
_LEVEL = (-0.02, -0.004)  # s from the QRS onset, which some leads precede by a few ms
_ST = 0.06  # s after the QRS
_SMOOTHING = 0.01  # s over which P and T waves are averaged, or noise would add to their height
_FINER = 8  # points for each sample, among which the tips of a QRS are sought
_LEAST_WAVE = 0.02  # of a QRS's range: the 20 µV in a millivolt below which a deflection is not counted as a wave


def wave_spans(waves: Mapping[str, np.ndarray], group: int) -> dict[str, tuple[float, float]]:
    """When the P wave, the QRS and the T wave start and end, in seconds; NaN where a mark is."""
    mark = {name: float(times[group]) for name, times in waves.items()}
    # A T wave has no marked onset. Leaving out the first quarter keeps a shifted ST segment from passing for it.
    t_onset = mark["qrs_end"] + (mark["t_end"] - mark["qrs_end"]) / 4
    return {
        "p": (mark["p_onset"], mark["p_end"]),
        "qrs": (mark["qrs_onset"], mark["qrs_end"]),
        "t": (t_onset, mark["t_end"]),
    }


def between(curves: np.ndarray, time: np.ndarray, start: float, stop: float) -> np.ndarray:
    """`(leads, samples)` from the sample nearest `start` to that nearest `stop`; one NaN if the window lacks either."""
    if not time[0] <= start <= stop <= time[-1]:
        return np.full((len(curves), 1), np.nan)
    first, last = (np.abs(time - end).argmin() for end in (start, stop))
    return curves[:, first : last + 1]


def levelled(average: AlignedBeats, waves: Mapping[str, np.ndarray], group: int) -> np.ndarray:
    """`(leads, length)`: a group's mean less its level before the QRS, and NaN where no beat is observed."""
    mean = np.where(average.support[group] > 0, average.means[group], np.nan)
    start, stop = waves["qrs_onset"][group] + average.time_scale * np.array(_LEVEL)
    return mean - between(mean, average.time, start, stop).mean(1, keepdims=True)


def measure_amplitudes(
    average: AlignedBeats, waves: Mapping[str, np.ndarray], noise: np.ndarray
) -> dict[str, np.ndarray]:
    """Each of `AMPLITUDES`, `(groups, leads)`. `noise` is that of the means."""
    groups = [_of_group(average, waves, group, noise[group]) for group in range(len(average.means))]
    return {name: np.stack([found[name] for found in groups]) for name in AMPLITUDES}


def _of_group(
    average: AlignedBeats, waves: Mapping[str, np.ndarray], group: int, noise: np.ndarray
) -> dict[str, np.ndarray]:
    mean = levelled(average, waves, group)
    spans = wave_spans(waves, group)
    found = _deflections(_upsampled(between(mean, average.time, *spans["qrs"])), noise)
    width = round(_SMOOTHING * average.time_scale * average.fs) | 1
    for name in ("p", "t"):
        wave = uniform_filter1d(between(mean, average.time, *spans[name]), width, mode="nearest")
        found[name] = wave[np.arange(len(wave)), np.abs(wave).argmax(1)]  # NaN counts as the largest
    for name, delay in (("st_j", 0), ("st_60", _ST * average.time_scale)):
        at = waves["qrs_end"][group] + delay
        found[name] = np.array([np.interp(at, average.time, lead, left=np.nan, right=np.nan) for lead in mean])
    return found


def _upsampled(curves: np.ndarray) -> np.ndarray:
    """The tip of a sharp wave lies between the samples."""
    if curves.shape[1] < 2:
        return curves
    samples = np.arange(curves.shape[1])
    finer = CubicSpline(samples, np.nan_to_num(curves), axis=1)(np.linspace(0, samples[-1], _FINER * samples[-1] + 1))
    return np.where(np.isnan(curves).any(1, keepdims=True), np.nan, finer)


def _deflections(qrs: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
    """Q is the lowest point before the first upward wave, R the highest of all, and S the lowest after that wave."""
    least = np.fmax(_LEAST_WAVE * np.ptp(qrs, axis=1), 3 * noise)
    risen = np.maximum.accumulate(qrs > least[:, None], axis=1)
    heights = {"q": (qrs * ~risen).min(1), "r": (qrs * risen).max(1), "s": (qrs * risen).min(1)}
    signs = {"q": -1, "r": 1, "s": -1}
    return {name: np.where(signs[name] * height <= least, 0.0, height) for name, height in heights.items()}
