"""Fit an even grid to time stamps that may be rounded, jittered or interrupted.

A stamp's *delay* is how late it is, in samples, against a grid without gaps. Jitter raises the delay for a moment, and
lost samples raise it for good. A clock is *coarse* if several rows share a stamp, and each change of it is a *tick*.
"""

from typing import NamedTuple

import numpy as np

_WINDOW = 128  # A delay that is made up within this many stamps is jitter, not a gap.


class Grid(NamedTuple):
    """Evenly spaced samples, `step` apart. `missing[k]` of them are absent just before row `gaps[k]`."""

    step: float
    gaps: np.ndarray
    missing: np.ndarray
    precision: float  # the relative uncertainty of `step`
    jitter: float  # the largest error of an interval over a few rows, in steps


def fit_grid(stamps: np.ndarray) -> Grid | None:
    """Fit a grid to the rows' `stamps`, which are NaN where a row has none. Returns None if they are uneven."""
    rows = np.flatnonzero(np.isfinite(stamps))
    times = stamps[rows].astype(float)
    times -= times[:1]
    # Where rows share a stamp (a coarse clock, or packets), only the moment at which it changes is informative.
    changes = np.flatnonzero(np.diff(times)) + 1
    coarse = len(changes) < 0.99 * (len(times) - 1)
    if coarse:
        # The first tick began before the first row, so its stamp is kept only if a gap follows it.
        jumps = np.diff(times)[changes - 1]
        kept = np.append(0, changes) if len(jumps) and jumps[0] > 2.5 * np.median(jumps) else changes
        rows, times = rows[kept], times[kept]
    if len(rows) < 2:
        return None

    lag = int(np.clip(len(rows) // 8, 1, _WINDOW))
    overall = np.median((times[lag:] - times[:-lag]) / (rows[lag:] - rows[:-lag]))
    grid = _fit(rows, times, overall, coarse)
    if grid is None or grid.jitter > 0.999:
        # Frequent short gaps inflate the overall step. Start again from the typical one.
        steps = np.diff(times) / np.diff(rows)
        typical = steps[steps <= 1.5 * abs(np.median(steps))].mean()
        other = _fit(rows, times, typical, coarse) if typical > 0.6 * overall else None
        if other and other.jitter < 1:
            return other
    return grid


def _fit(rows: np.ndarray, times: np.ndarray, step: float, coarse: bool) -> Grid | None:
    """Find the gaps given the step, and the step given the gaps, in turn."""
    for _ in range(3):
        if not step > 0:
            return None
        gaps = _find_gaps(rows, times / step - rows, coarse)
        # A coarse clock resumes partway through a tick, so the stamp after a gap says nothing about the step.
        run = np.searchsorted(np.union1d(gaps, gaps + coarse), np.arange(len(rows)), side="right")
        x, y = _centre(rows, run), _centre(times, run)
        if len(gaps) > 0.3 * len(rows) or not x @ y > 0:
            return None
        step = float(x @ y / (x @ x))

    delay, error = times / step - rows, y / step - x
    longest = np.ptp(x)
    jitter_and_drift = 3 + (0.02 * longest if coarse else min(_WINDOW, 0.05 * longest) + 0.005 * longest)
    set_back = _lasting_rise(-delay)[_WINDOW:-_WINDOW].max(initial=0) > 2 * np.diff(rows).max()
    if set_back or np.ptp(error) > jitter_and_drift:
        return None
    lag = min(16, len(rows) - 1)
    jitter = np.abs(error[lag:] - error[:-lag]).max()
    return Grid(step, rows[gaps], _measure_gaps(delay, gaps), np.ptp(error) / longest, jitter)


def _lasting_rise(delay: np.ndarray) -> np.ndarray:
    """At each step between stamps, the least delay in the window after it minus the greatest in the window before."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    before = maximum_filter1d(delay, _WINDOW, mode="nearest", origin=(_WINDOW - 1) // 2)
    after = minimum_filter1d(delay, _WINDOW, mode="nearest", origin=-(_WINDOW // 2))
    return after[1:] - before[:-1]


def _find_gaps(rows: np.ndarray, delay: np.ndarray, coarse: bool) -> np.ndarray:
    """The stamps that follow a gap. `delay` is how late each is against an unbroken grid, in steps."""
    # Times printed to a fixed number of digits get coarser as they grow (999.999, then 1000.01). That shifts them by
    # half of the new tick, which is no gap.
    tick = np.diff(rows, append=rows[-1] + 1)[1:]
    slip = 0.5 * (np.maximum(tick, np.roll(tick, -1)) - 1)
    gaps = np.flatnonzero(_lasting_rise(delay) > 0.25 + slip) + 1
    jump = delay[gaps] - delay[gaps - 1]
    # Near either end there are too few stamps to tell a short gap from jitter.
    at_end = np.minimum(gaps, len(delay) - gaps) < _WINDOW // 4
    gaps = gaps[(jump > 0.5) & ~(at_end & (jump < -3 * np.diff(delay).min()))]
    # The short tick with which a coarse clock resumes is not a second gap.
    return gaps[np.diff(gaps, prepend=-2) > 1] if coarse else gaps


def _centre(values: np.ndarray, run: np.ndarray) -> np.ndarray:
    """`values` less the mean of the run that each is in."""
    return values - (np.bincount(run, values) / np.bincount(run))[run]


def _measure_gaps(delay: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The number of samples in each gap, from the mean delay on either side."""
    edges = np.concatenate([[0], gaps, [len(delay)]])
    begin, end = np.maximum(edges[:-2], gaps - _WINDOW), np.minimum(edges[2:], gaps + _WINDOW)
    total = np.concatenate([[0], np.cumsum(delay)])
    rise = (total[end] - total[gaps]) / (end - gaps) - (total[gaps] - total[begin]) / (gaps - begin)
    return np.maximum(np.rint(rise), 0)
