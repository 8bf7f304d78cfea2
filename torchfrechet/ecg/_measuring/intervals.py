"""The intervals of each group's mean."""

from typing import TypeVar

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._aligned import AlignedBeats
from .marks import Measured

QTC_FORMULA = "Fridericia"
SPANS = {"pr": ("p_onset", "qrs_onset"), "qrs": ("qrs_onset", "qrs_end"), "qt": ("qrs_onset", "t_end")}

_AROUND = 12  # beats whose mean RR is the heart's pace at their middle: whole cycles of bigeminy, trigeminy and so on
_EARLY = 0.85  # of that pace, which sinus arrhythmia seldom goes under

_Seconds = TypeVar("_Seconds", float, np.ndarray)


def preceding_intervals(average: AlignedBeats) -> np.ndarray:
    """`(beats,)` seconds since the beat before."""
    return np.diff(average.origins, prepend=np.nan) / average.fs if average.rr is None else average.rr.astype(float)


def measure_means(average: AlignedBeats, waves: Measured) -> Measured:
    """RR, PR, QRS, QT and QTc of each group. An interval inherits the reason of a mark that it lacks."""
    rr, groups = preceding_intervals(average), []
    for group in range(len(average.means)):
        marks, own = waves.of_group(group), (average.group == group) & np.isfinite(rr)
        # The intervals of fibrillation are skewed, and QT follows their mean.
        typical = np.mean if 2 * average.fibrillation[own].sum() > own.sum() else np.median
        found: dict[str, float | str] = {"rr": float(typical(rr[own])) if own.any() else "no beat follows another"}
        for name, (first, last) in SPANS.items():
            start, end = marks[first], marks[last]
            found[name] = start if isinstance(start, str) else end if isinstance(end, str) else end - start
        qt, usual = found["qt"], found["rr"]
        found["qtc"] = (
            qt if isinstance(qt, str) else usual if isinstance(usual, str) else corrected_qt(qt, usual)["fridericia"]
        )
        groups.append(found)
    return Measured.from_groups(groups)


def corrected_qt(qt: _Seconds, rr: _Seconds) -> dict[str, _Seconds]:
    """QT as it would be at 60 beats a minute, by each formula."""
    return {"fridericia": qt / rr ** (1 / 3), "bazett": qt / rr**0.5, "framingham": qt + 0.154 * (1 - rr)}


def coupling_intervals(average: AlignedBeats) -> np.ndarray:
    """`(groups,)`: the median RR of a group whose beats mostly come early after one of another; NaN for the others."""
    rr = preceding_intervals(average)
    known = np.isfinite(rr)
    rr, group, before = rr[known], average.group[known], np.roll(average.group, 1)[known]
    # A ventricular beat late in diastole is only a little early, but the pause after it is as much too long
    pace = np.maximum(uniform_filter1d(rr, _AROUND, mode="mirror"), np.r_[rr[1:], 0])
    early = (rr < _EARLY * pace) & (before != group)
    found = np.full(len(average.means), np.nan)
    for label in range(len(found)):
        own = group == label
        if 2 * early[own].sum() > own.sum():
            found[label] = np.median(rr[own & (before != group)])
    return found
