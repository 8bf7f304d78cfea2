"""A mean beat for each stretch of time, or for each band of heart rate."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.ndimage import median_filter

from ..._checks import check_integer, check_number
from .._arrays import chunks, take_rows
from .._beats import Beats, observed_mean, observed_median, spread_over
from .._measuring import preceding_intervals
from .._result import BeatAverage
from .._signal import MIN_BEATS
from .._solving import solve_beats

_AROUND = 9  # beats whose median RR gives the heart rate at their middle: about two breaths, whatever one ectopic does
_SAMPLE = 200  # beats that give each lead's scatter


@dataclass(frozen=True, eq=False)
class Trend:
    """What `mean_trend` returns. A stretch or band with under three beats is left out.

    Attributes:
        start, stop: `(bins,)` the bounds of each stretch, in seconds from the signal's first sample; or of each band,
            in beats a minute.
        average: A `BeatAverage` whose groups are these bins, in this order. So `average.intervals["qt"]` is the trend
            of QT, `average.amplitudes["st_60"]` that of the ST segment, and `average.counts` the beats in each.
        beat_qt: `(bins,)` the median QT of each bin's beats, in seconds, from `beat_intervals`. It is steadier than
            the QT of means that are marked one by one.
    """

    start: np.ndarray
    stop: np.ndarray
    average: BeatAverage
    beat_qt: np.ndarray


def mean_trend(
    average: BeatAverage, *, minutes: float | None = None, bpm: float | None = None, group: int = 0
) -> Trend:
    """Average one group's beats again, apart for every so many minutes or for each band of heart rate.

    Each bin's beats are aligned among themselves and its mean is marked anew, so a wave may change its shape as well
    as its timing. Marks that you gave with `with_waves` are carried to each mean by the warps.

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
    [binned] = solve_beats([_regrouped(average, bins_of_beats)])
    qt = average.beat_intervals["qt"]
    beat_qt = np.array([observed_median(qt[bins_of_beats == place]) for place in range(len(found))])
    return Trend(found * width, (found + 1) * width, _with_carried_marks(binned, average, group), beat_qt)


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


def _regrouped(average: BeatAverage, group: np.ndarray) -> Beats:
    """The average's beats as they were before alignment, in other groups."""
    sample = take_rows(average.beats, spread_over(np.flatnonzero(group >= 0), _SAMPLE)).astype(float)
    scatter, size = (
        np.sqrt(observed_mean(observed_mean(x**2), axis=1)) for x in (sample - observed_mean(sample), sample)
    )
    shared = {field.name: getattr(average, field.name) for field in fields(Beats) if hasattr(average, field.name)}
    shared["curves"] = average.beats
    shared["scales"] = np.maximum(scatter, 0.01 * size)  # 0 would say that a lead without noise is flat
    reason = np.where((group < 0) & (average.group >= 0), "left out", average.reason)
    return replace(Beats(**shared), group=group, reason=reason, given_groups=None)


def _with_carried_marks(binned: BeatAverage, average: BeatAverage, group: int) -> BeatAverage:
    """A bin's mean has the average timing of its beats, so it has a mark where they have it on average."""
    marks = (average.given_waves or {}).get(group)
    if not marks:
        return binned
    time = average.time
    totals = np.zeros((len(binned.means), len(time)))
    for rows in chunks(average.positions):
        kept = binned.group[rows] >= 0
        np.add.at(totals, binned.group[rows][kept], average.positions[rows][kept])
    for place, positions in enumerate(totals / binned.counts[:, None]):
        carried = np.interp(list(marks.values()), time, time[0] + positions * (time[-1] - time[0]))
        inside = np.where((carried < time[0]) | (carried > time[-1]), np.nan, carried)
        binned = binned.with_waves(dict(zip(marks, inside.tolist(), strict=True)), place)
    return binned
