"""Work on cut beats, `(beats, leads, length)` with NaN where masked: artefacts, the zero line, plain means."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ._signal import divide

_SAMPLE = 200  # beats that stand for a large group


def observed_mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The mean of what is not NaN, in float64; NaN, without a warning, where everything is."""
    observed = ~np.isnan(values)
    counts = observed.sum(axis)
    return values.sum(axis, dtype=float, where=observed) / np.where(counts > 0, counts, np.nan)


def spread_over(members: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of `members`, evenly spaced from the first to the last."""
    return members[np.linspace(0, len(members) - 1, min(most, len(members))).astype(int)]


def drop_noisy_leads(curves: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Mask, in place, each lead of a beat that an artefact has swamped.

    Returns each lead's typical distance from a beat to its group's median; NaN for a lead that is never observed.
    """
    distances = np.full(curves.shape[:2], np.nan)
    for label, lead in np.ndindex(group.max() + 1, curves.shape[1]):
        members = np.flatnonzero((group == label) & ~np.isnan(curves[:, lead]).all(1))
        if not len(members):
            continue
        sample = np.ma.masked_invalid(curves[spread_over(members, _SAMPLE), lead].astype(float))
        median = np.ma.median(sample, axis=0).filled(np.nan)
        size = np.sqrt(observed_mean(median**2))
        distance = np.sqrt(observed_mean((curves[members, lead] - median) ** 2, axis=1))
        curves[members[distance > max(5 * np.median(distance), size)], lead] = np.nan
        distances[members, lead] = np.maximum(distance, 0.01 * size)
    return np.ma.median(np.ma.masked_invalid(distances), axis=0).filled(np.nan)


def drop_thin_support(curves: np.ndarray, group: np.ndarray) -> None:
    """Mask, in place, the times at which hardly any of a group's beats is observed.

    Where neighbours hide the rest, the odd beat that remains is likely to be one whose neighbour went undetected.
    """
    for label in range(group.max() + 1):
        members = np.flatnonzero(group == label)
        support = (~np.isnan(curves[members])).any(1).sum(0)
        curves[members[:, None], :, np.flatnonzero(support < max(0.1 * len(members), 2))] = np.nan


def zero_isoelectric_level(curves: np.ndarray, group: np.ndarray, time: np.ndarray, scales: np.ndarray) -> None:
    """Move each group, in place, so that the flattest 20 ms before its QRS lie at zero, as on ECG paper."""
    width = max(round(0.02 / (time[1] - time[0])), 3)
    search = (time >= -0.14) & (time <= -0.04)
    for label in range(group.max() + 1):
        members = np.flatnonzero(group == label)
        mean = np.nan_to_num(observed_mean(curves[members]))
        level = uniform_filter1d(mean, width)
        movement = uniform_filter1d((np.gradient(divide(level, scales[:, None]), axis=1) ** 2).sum(0), width)
        curves[members] -= level[:, search][:, [movement[search].argmin()]].astype(np.float32)
