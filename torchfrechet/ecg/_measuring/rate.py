"""The record's heart rate, its pauses, and the stretches in which beats cannot be told."""

import math
from dataclasses import dataclass

import numpy as np

from .._aligned import AlignedBeats
from .._beats import PAUSE
from .intervals import preceding_intervals

_SPAN = 10.0  # s over which the least and the greatest rate are taken: the length of a resting ECG


@dataclass(frozen=True)
class Rate:
    """Rates in beats a minute, and stretches as `(n, 2)` seconds. `BeatAverage` describes them."""

    mean: float
    least: float
    greatest: float
    pauses: np.ndarray
    unanalysed: np.ndarray


def measure_rate(average: AlignedBeats, rr: np.ndarray | None) -> Rate:
    """`rr` belongs to all beats of the average's tracing, if it has one, and is NaN where beats cannot be told."""
    edges, told = _intervals(average, rr)
    lengths = np.diff(edges)
    pause = told & (lengths > PAUSE)
    # What lies before the first beat and after the last is no whole interval, and counts only if it is long.
    counted, hidden = told.copy(), ~told
    counted[[0, -1]] &= pause[[0, -1]]
    hidden[[0, -1]] &= lengths[[0, -1]] > PAUSE
    beats = np.r_[0, np.ones(len(told) - 2), 0]
    mean = 60 * beats[counted].sum() / lengths[counted].sum() if counted.any() else math.nan

    passed, skipped = np.r_[0, beats.cumsum()], np.r_[0, (~counted).cumsum()]
    stops = np.searchsorted(edges, edges + _SPAN)
    starts = np.flatnonzero((stops < len(edges)) & (skipped.take(stops, mode="clip") == skipped))
    rates = 60 * (passed[stops[starts]] - passed[starts]) / (edges[stops[starts]] - edges[starts])
    least, greatest = (rates.min(), rates.max()) if len(rates) else (math.nan, math.nan)
    unanalysed = edges[np.flatnonzero(np.diff(hidden, prepend=False, append=False))].reshape(-1, 2)
    return Rate(float(mean), float(least), float(greatest), np.c_[edges[:-1], edges[1:]][pause], unanalysed)


def _intervals(average: AlignedBeats, rr: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The seconds of the signal's start, every beat and its end; and whether beats can be told between each two."""
    tracing, peaks = average.tracing, average.peaks / average.fs
    if tracing is None or rr is None:  # releases before 0.3.0 kept neither the signal's length nor the other beats
        return np.r_[peaks[0], peaks, peaks[-1]], np.r_[False, np.isfinite(preceding_intervals(average)[1:]), False]
    times = average.time_scale * np.r_[tracing.times, tracing.signal.shape[1] / tracing.fs]
    times += np.median(peaks - times[tracing.chosen])
    times[tracing.chosen] = peaks
    return np.r_[0, times], np.r_[not tracing.hidden_ends[0], np.isfinite(rr[1:]), not tracing.hidden_ends[1]]
