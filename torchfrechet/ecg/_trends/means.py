"""A mean beat for each stretch of time, or for each band of heart rate."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ..._checks import check_integer, check_number
from .._beats import observed_mean
from .._cutting import regrouped
from .._measuring import WAVES, carry, in_order, preceding_intervals
from .._result import BeatAverage
from .._signal import MIN_BEATS
from .._solving import align_beats

_AROUND = 9  # beats whose median RR gives the heart rate at their middle: about two breaths, whatever one ectopic does
_SURE = 2.0  # standard deviations of the marker's doubt, beyond which a bin's mark overrules the warps
_SAMPLE = 200  # beats that give each lead's scatter


@dataclass(frozen=True, eq=False)
class Trend:
    """What `mean_trend` returns. A stretch or band with under three beats is left out.

    Attributes:
        start, stop: `(bins,)` the bounds of each stretch, in seconds from the signal's first sample; or of each band,
            in beats a minute.
        average: A `BeatAverage` whose groups are these bins, in this order. So `average.intervals["qt"]` is the trend
            of QT, `average.amplitudes["st_60"]` that of the ST segment, and `average.counts` the beats in each.
    """

    start: np.ndarray
    stop: np.ndarray
    average: BeatAverage


def mean_trend(
    average: BeatAverage, *, minutes: float | None = None, bpm: float | None = None, group: int = 0
) -> Trend:
    """Average one group's beats again, apart for every so many minutes or for each band of heart rate.

    Each bin's beats are aligned among themselves and its mean is marked anew, so a wave may change its shape as well
    as its timing. The warps carry to each mean the marks that you gave with `with_waves`, and also the T wave's end
    unless the bin's own lies clearly elsewhere.

    Args:
        average: What `average_beats` returned.
        minutes: The length of a stretch.
        bpm: Or the width of a band, in beats a minute. A beat's rate is from the median RR of the group's nine nearest.
        group: The group whose beats are taken.

    Raises:
        ValueError: If no bin holds three beats.
    """
    check_group(average, group)
    if minutes is not None and bpm is None:
        check_number("minutes", minutes, 0)
        values, width = average.peaks / average.fs, 60.0 * minutes
    elif bpm is not None and minutes is None:
        check_number("bpm", bpm, 0)
        values, width = _heart_rates(np.where(average.group == group, preceding_intervals(average), np.nan)), float(bpm)
    else:
        raise ValueError(f"give either minutes or bpm, got minutes={minutes!r} and bpm={bpm!r}")
    places = np.where(average.group == group, np.floor(values / width), np.nan)
    found, counts = np.unique(places[np.isfinite(places)], return_counts=True)
    found = found[counts >= MIN_BEATS]
    if not len(found):
        bins = f"band of {bpm:g} beats a minute" if minutes is None else f"stretch of {minutes:g} minutes"
        raise ValueError(f"too few beats: no {bins} holds {MIN_BEATS} of group {group}")
    bins_of_beats = np.where(np.isin(places, found), np.searchsorted(found, places), -1)
    [aligned] = align_beats([regrouped(average, bins_of_beats, "left out")])
    kept = {name: getattr(average, name) for name in ("given_labels", "given_rhythms")}
    binned = BeatAverage(**vars(aligned) | kept)
    return Trend(found * width, (found + 1) * width, _with_carried_marks(binned, average, group))


def check_group(average: BeatAverage, group: int) -> None:
    """Refuse what is no average, or no group of it."""
    if not isinstance(average, BeatAverage):
        raise TypeError(f"average must be a BeatAverage, as average_beats returns, got {type(average).__name__}")
    check_integer("group", group, 0)
    if group >= len(average.means):
        raise ValueError(f"group must be from 0 to {len(average.means) - 1}, got {group!r}")


def _heart_rates(rr: np.ndarray) -> np.ndarray:
    known = np.isfinite(rr)
    rates = np.full(len(rr), np.nan)
    rates[known] = 60 / median_filter(rr[known], _AROUND, mode="mirror")
    return rates


def _with_carried_marks(binned: BeatAverage, average: BeatAverage, group: int) -> BeatAverage:
    """The user's marks and the T wave's end, carried from the whole group's mean.

    Where a T wave's end can be read in two ways, means that are marked one by one hop between them. So a bin's own
    mark counts only as far as it lies beyond the marker's doubt, as it does when the wave has changed its shape.
    """
    given, carried = (average.given_waves or {}).get(group, {}), _carried_marks(binned, average)
    shifts = binned.waves["t_end"] - carried["t_end"]
    doubts = _SURE * np.hypot(binned.wave_uncertainty["t_end"], average.wave_uncertainty["t_end"][group])
    # Shrink each shift by Breiman's garrote. It sets in gradually, where a threshold would put steps in the trend.
    ends = carried["t_end"] + shifts - shifts * (doubts / np.maximum(np.abs(shifts), doubts)) ** 2
    for place, end in enumerate(ends.tolist()):
        marks = {name: carried[name][place] for name in given}
        if not np.isnan(end) and in_order(marks | {"t_end": end}):
            marks["t_end"] = end
        binned = binned.with_waves(marks, place)
    return binned


def _carried_marks(binned: BeatAverage, average: BeatAverage) -> dict[str, np.ndarray]:
    """`(bins,)` each. A bin's mean has the average timing of its beats, so it has a mark where they do on average."""
    of_beats = carry(
        average, *(np.stack([one[name] for name in WAVES], 1) for one in (average.waves, average._weights))
    )
    marks = np.stack([observed_mean(of_beats[binned.group == place]) for place in range(len(binned.means))], 1)
    inside = (average.time[0] <= marks) & (marks <= average.time[-1])
    return dict(zip(WAVES, np.where(inside, marks, np.nan), strict=True))
