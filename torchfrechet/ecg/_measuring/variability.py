"""How QT varies from beat to beat, in steady rhythm."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.ndimage import median_filter

from .._aligned import AlignedBeats
from .intervals import SPANS
from .marks import Measured

_NAMES = ("sdqt", "qtvi", "stv")
_FEWEST = 20  # beats, from which a standard deviation is known to a sixth
_AROUND = 11  # beats whose median RR is the usual one at their middle
_EARLY, _LATE = 0.8, 1.5  # of the usual RR: a premature beat, whatever its shape; a pause, or a beat that was missed


def measure_variability(
    average: AlignedBeats, weights: Mapping[str, np.ndarray], intervals: Measured, beats: Mapping[str, np.ndarray]
) -> Measured:
    """SDQT, QTVI and the short-term variability of each group, from its intervals and its beats'."""
    usable = steady_beats(average, beats["rr"]) & np.isfinite(beats["qt"])
    return Measured.from_groups(
        [
            dict.fromkeys(_NAMES, str(reason))
            if reason
            else _vary(beats, usable & (average.group == group), _unseen_variance(average, weights, group))
            for group, reason in enumerate(intervals.reasons["qt"])
        ]
    )


def steady_beats(average: AlignedBeats, rr: np.ndarray) -> np.ndarray:
    """`(beats,)`: whether a beat is neither ectopic nor next to an ectopic one or a gap."""
    known, usual = np.isfinite(rr), np.full(len(rr), np.nan)
    usual[known] = median_filter(rr[known], _AROUND, mode="mirror")
    early = rr < _EARLY * usual
    alike = (np.diff(average.group) == 0) | np.convolve(average.reason == "edge", [1, 1], "valid").astype(bool)
    adjacent = np.diff(average.origins) / average.fs < _LATE * usual[1:]  # given peaks may skip beats
    linked = alike & adjacent & known[1:] & ~early[1:] & ~early[:-1]
    return np.r_[False, linked] & np.r_[linked, False]


def _unseen_variance(average: AlignedBeats, weights: Mapping[str, np.ndarray], group: int) -> float:
    """The posterior variance of a beat's QT. Noise shrinks the warps, so the measured variance lacks this much."""
    if average.timing_covariance is None:
        return 0.0
    covariance = average.timing_covariance[group]
    knots = np.linspace(average.time[0], average.time[-1], len(covariance))
    tents = (1 - np.abs(knots[:, None] - average.time) / (knots[1] - knots[0])).clip(0)
    start, end = (tents @ weights[name][group] for name in SPANS["qt"])
    return max(float((end - start) @ covariance @ (end - start)), 0.0)


def _vary(beats: Mapping[str, np.ndarray], chosen: np.ndarray, unseen: float) -> dict[str, float | str]:
    if chosen.sum() < _FEWEST:
        return dict.fromkeys(_NAMES, "too few beats")
    qt, rate = beats["qt"][chosen], 1 / beats["rr"][chosen]
    variance, steps = qt.var(ddof=1) + unseen, np.abs(np.diff(beats["qt"]))[chosen[1:] & chosen[:-1]]
    found: dict[str, float | str] = {"sdqt": math.sqrt(variance), "qtvi": "no variation", "stv": "too few beats"}
    if variance > 0 and np.ptp(rate) > 0:
        found["qtvi"] = math.log10(variance / qt.mean() ** 2 / (rate.var(ddof=1) / rate.mean() ** 2))
    if len(steps) >= _FEWEST - 1:
        # Independent Gaussian values of variance v have a short-term variability of √(2v/π).
        found["stv"] = math.sqrt(steps.mean() ** 2 / 2 + 2 / math.pi * unseen)
    return found
