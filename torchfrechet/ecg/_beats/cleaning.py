"""Mask the artefacts in cut beats, and set their zero line. Beats are `(beats, leads, length)`, with NaN where masked.

Times are divided by the heart's time scale. The beats are taken in chunks, so that memory does not grow with them.
"""

import math

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from ...warps import Floats, kernel
from .._arrays import chunks, take_rows
from .._signal import divide

_SAMPLE = 200  # a large group's median and mean are taken over so many of its beats
_QRS = 0.06  # s to either side of the peak, over which a beat's gain is measured
_GAINS = (0.05, 20.0)  # the least and the greatest gain
_LEVEL = 0.02  # s over which the zero level is averaged: a period of 50 Hz hum
_BEFORE_QRS = (-0.16, -0.04)  # s from the peak, where the zero level is sought: before a wide and a narrow QRS
# A candidate for the zero level is scored by its slope, as a share of the steepest in the QRS, plus this much for each
# second that it lies before the peak. With twice as much, a notch in a wide QRS is taken for the level.
_EARLINESS = 0.75


def observed_sum(values: np.ndarray, axis: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the values that are not NaN, in float64, and their number."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    total, count = np.zeros((2, math.prod(before), math.prod(after)))
    rows = np.require(values, np.promote_types(values.dtype, np.float32), ["C", "W"])
    _add_observed(rows.reshape(len(total), values.shape[axis], total.shape[1]), total, count)
    return total.reshape(before + after), count.reshape(before + after)


@kernel(fastmath=False)
def _add_observed(values: Floats, total: Floats, count: Floats) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                observed = not np.isnan(values[i, j, k])
                total[i, k] += values[i, j, k] if observed else 0.0
                count[i, k] += observed


def observed_mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The mean of the values that are not NaN, in float64. Where all are, it is NaN, without NumPy's warning."""
    total, count = observed_sum(values, axis)
    return total / np.where(count > 0, count, np.nan)


def observed_median(values: np.ndarray, level: float = 0.5) -> np.ndarray:
    """Like `observed_mean`, the median along the first axis, or the quantile at another `level`."""
    ordered = np.sort(values.reshape(len(values), -1), axis=0)  # NaN sorts last
    place, columns = level * ((~np.isnan(ordered)).sum(0) - 1), np.arange(ordered.shape[1])
    lower, upper = (ordered[rounded(place).astype(int), columns] for rounded in (np.floor, np.ceil))
    return (lower * (1 - place % 1) + upper * (place % 1)).reshape(values.shape[1:])


def spread_over(members: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of `members`, evenly spaced from the first to the last."""
    return members[np.linspace(0, len(members) - 1, min(most, len(members))).astype(int)]


def _sample(curves: np.ndarray, members: np.ndarray) -> np.ndarray:
    return take_rows(curves, spread_over(members, _SAMPLE))


def drop_artefacts(
    curves: np.ndarray, group: np.ndarray, time: np.ndarray, *, keep_beats: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Mask, in place, each lead of a beat that an artefact has swamped, and a beat's ends if they are outliers.

    Returns each lead's typical distance from a beat to its group's median, NaN for a lead that is never observed; and
    which beats had all their leads swamped. With `keep_beats`, those stay as they are.
    """
    groups = [np.flatnonzero(group == label) for label in range(group.max() + 1)]
    # The last median, which is NaN, serves the beats in no group.
    medians = np.stack([*(observed_median(_sample(curves, one)) for one in groups), np.full(curves.shape[1:], np.nan)])
    gains = _gains(curves, group, medians, np.abs(time) <= _QRS)
    sizes, distances = np.sqrt(observed_mean(medians**2, axis=2))[group], np.empty(curves.shape[:2])
    for rows in chunks(curves):
        distances[rows] = np.sqrt(observed_mean((curves[rows] - gains[rows] * medians[group[rows]]) ** 2, axis=2))
    usual = np.stack([*(observed_median(distances[one]) for one in groups), np.full(curves.shape[1], np.nan)])[group]
    swamped = distances > np.maximum(5 * usual, sizes) * gains[..., 0].clip(1)
    lost = (group >= 0) & (swamped | np.isnan(distances)).all(1)
    spared = lost[:, None] & keep_beats
    scales = observed_median(np.maximum(distances, 0.01 * sizes))

    # A beat that departs from its median by half a QRS has probably run into a neighbour that went undetected.
    limits = np.maximum(np.ptp(np.nan_to_num(medians), axis=2) / 2, 6 * scales)[..., None]
    for rows in chunks(curves):
        beats, labels = curves[rows], group[rows]
        beats[swamped[rows] & ~spared[rows]] = np.nan
        strays = (np.abs(beats - gains[rows] * medians[labels]) > limits[labels] * gains[rows].clip(1)).any(1)
        strays &= ~spared[rows]
        start = np.where(strays & (time < -0.2), time, -np.inf).max(1, keepdims=True) + 0.06
        stop = np.where(strays & (time > 0.2), time, np.inf).min(1, keepdims=True) - 0.06
        beats.swapaxes(1, 2)[(time < start) | (time > stop)] = np.nan
    return scales, lost


def _gains(curves: np.ndarray, group: np.ndarray, medians: np.ndarray, qrs: np.ndarray) -> np.ndarray:
    """`(beats, leads, 1)`: the size of each QRS relative to its group's median, smoothed over five beats."""
    shapes = np.nan_to_num(medians[..., qrs] - observed_mean(medians[..., qrs], axis=2)[..., None])
    shapes, gains = divide(shapes, (shapes**2).sum(2, keepdims=True)), np.empty(curves.shape[:2])
    for rows in chunks(curves):
        gains[rows] = (curves[rows][..., qrs] * shapes[group[rows]]).sum(2)
    gains = np.where(gains > 0, gains, 1).clip(*_GAINS)
    gains[group >= 0] = median_filter(gains[group >= 0], (5, 1), mode="mirror")
    return gains[..., None]


def settle_groups(curves: np.ndarray, group: np.ndarray, time: np.ndarray, scales: np.ndarray) -> None:
    """In place: set the zero line, and mask the beats in no group and the times at which a group is hardly seen.

    At a time where neighbours mask nearly all of a group, the few beats that remain probably have a neighbour too,
    which went undetected.
    """
    count = group.max() + 1
    support, levels = np.zeros((count + 1, len(time))), np.zeros((count + 1, curves.shape[1], 1), np.float32)
    for rows in chunks(curves):
        support[:count] += (np.arange(count)[:, None] == group[rows]) @ (~np.isnan(curves[rows])).any(1).astype(float)
    thin = support < np.maximum(0.1 * np.bincount(group[group >= 0], minlength=count + 1), 2)[:, None]
    for label in range(count):
        mean = np.nan_to_num(observed_mean(_sample(curves, np.flatnonzero(group == label))))
        levels[label] = _isoelectric_level(mean, time, scales)
    offsets = np.where(thin[:, None], np.float32("nan"), levels)
    for rows in chunks(curves):
        curves[rows] -= offsets[group[rows]]


def _isoelectric_level(mean: np.ndarray, time: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """`(leads, 1)`: the last quiet 20 ms before the QRS, which lie at zero on ECG paper.

    In flutter the flattest stretch is the crest or trough of an atrial wave, so an earlier stretch is penalised.
    """
    width = round(_LEVEL / (time[1] - time[0])) | 1
    slopes = np.gradient(divide(uniform_filter1d(mean, width // 2 | 1), scales[:, None]), axis=1)
    speed = np.sqrt(uniform_filter1d((slopes**2).sum(0), width).clip(0))
    cost = divide(speed, speed[np.abs(time) <= _QRS].max()) - _EARLINESS * time
    search = np.flatnonzero((time >= _BEFORE_QRS[0]) & (time <= max(_BEFORE_QRS[1], time[0])))
    return uniform_filter1d(mean, width)[:, [search[cost[search].argmin()]]]
