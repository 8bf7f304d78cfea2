"""Turn the columns of a table or array into channels, a sampling rate and gaps.

An *axis* is a column that holds times or counts the rows. The other columns are signals.
"""

import re
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .channels import Channel
from .names import is_ecg, is_other
from .source import MAX_CHANNELS, MAX_FS, MIN_FS, PASS_FS, Source, agree, is_mostly_gaps, overlaps
from .timing import Grid, fit_grid
from .units import millivolts, seconds

_TIME = re.compile(r"time|zeit|temps|tiempo|^tempo|tijd|elapsed|epoch|clock|时间|時間|^(t|ts|tid|date)$", re.IGNORECASE)
_COUNTER = re.compile(r"sample|index|idx|count|seq|frame|packet|^(n|no|nr|id|row|#)\.?$|^unnamed", re.IGNORECASE)
# Times without a unit must give a rate in this range. It spans less than a factor of 1000, so at most one of s, ms, µs
# and ns fits.
_USUAL_FS = (50, 10_000)
_LEAST_GUESS = 100  # Hz. A vaguely named number below this may be the frequency of the mains, or the heart rate.
_PROBE = 100_000  # This many rows decide whether a column is a signal or an axis.


class Column(NamedTuple):
    """A column of numbers. The name and unit are empty where the file gives none."""

    name: str
    unit: str
    values: np.ndarray


class Rates(NamedTuple):
    """The sampling rates in Hz that a file's header or variables give."""

    stated: Sequence[float] = ()
    guessed: Sequence[float] = ()  # under a name that may mean something else, such as "frequency"

    def likeliest(self, fs: float | None) -> list[float]:
        """The stated rates. If there are none and the user gave no `fs`, the plausible guesses."""
        return list(self.stated) or [rate for rate in self.guessed if fs is None and rate >= _LEAST_GUESS]


def open_columns(columns: list[Column], fs: float | None, rates: Rates, unit: str = "") -> Source:
    """Tell times and counters from signals, and settle the rate between them, the header's `rates` and `fs`.

    `unit` is that of the signals that have none of their own.
    """
    on_axis = [is_axis(column) for column in columns]
    if all(on_axis) and _is_time(columns[-1]) and _direction(columns[-1].values):
        raise ValueError("the table has times but no signal")
    on_axis[-1] &= not all(on_axis)
    if any(on_axis):
        columns = _drop_empty_rows(columns)
    signals = [column for column, axis in zip(columns, on_axis, strict=True) if not axis]
    axes = [column for column, axis in zip(columns, on_axis, strict=True) if axis]

    grids = _fit_axes(axes, must_be_even=fs is None)
    rate = _settle_rate(grids, fs, rates.likeliest(fs))
    length = len(signals[0].values)
    begins, shifts = _runs(grids[0][1] if grids else None, length)
    runs = list(zip(begins + shifts, np.diff(begins, append=length), strict=True))

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        for run, rows, span in overlaps(runs, first, out.shape[1]):
            for lead, i in zip(out, chosen, strict=True):
                lead[span] = signals[i].values[begins[run] :][rows]

    samples = int(length + shifts[-1])
    return Source([Channel(name, own or unit, rate, samples, _is_waveform(row)) for name, own, row in signals], fill)


def as_rows(array: np.ndarray) -> np.ndarray:
    """`array` as `(channels, samples)`."""
    if array.dtype.kind not in "iuf":
        raise ValueError(f"the array must hold real numbers, got {array.dtype}")
    rows = np.atleast_2d(array.squeeze())
    if rows.ndim > 2 or not 0 < min(rows.shape) <= MAX_CHANNELS:
        raise ValueError(
            f"the array must be (samples,), (leads, samples) or (samples, leads), with 1 to {MAX_CHANNELS} leads, "
            f"got {array.shape}"
        )
    return rows.T if rows.shape[0] > rows.shape[1] else rows


def _drop_empty_rows(columns: list[Column]) -> list[Column]:
    """Drop the rows that hold no value. An axis shows the true gaps, so such rows are only spacing."""
    filled = reduce(np.logical_or, (np.isfinite(column.values) for column in columns))
    return columns if filled.all() else [column._replace(values=column.values[filled]) for column in columns]


def _finite(values: np.ndarray) -> np.ndarray:
    """`values` as floats, with NaN for infinities."""
    return np.where(np.isfinite(values), values, np.nan).astype(float)


def _probe(values: np.ndarray) -> np.ndarray:
    """The first of a column's values that are not missing."""
    values = np.asarray(values[:_PROBE], dtype=float)
    return values[np.isfinite(values)]


def _is_time(column: Column) -> bool:
    """Whether a column is labelled as time. An RR interval has the unit of one, but its own name."""
    return bool(_TIME.search(column.name) or (seconds(column.unit) and not column.name))


def is_axis(column: Column) -> bool:
    """Whether a column holds times or counts rows: by its label, or because it keeps going one way."""
    if millivolts(column.unit):
        return False
    is_signal = is_ecg(column.name) or is_other(column.name)
    return _is_time(column) or (_direction(column.values) != 0 and not is_signal)


def _direction(values: np.ndarray) -> int:
    """1 if `values` keep rising, -1 if they keep falling, and otherwise 0."""
    steps = np.diff(_finite(values[:_PROBE]))
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    return (rises > max(10 * falls, 2)) - (falls > max(10 * rises, 2))


def _is_waveform(values: np.ndarray) -> bool:
    """Whether a column is neither mostly empty nor a constant or flag."""
    values = values[:: len(values) // _PROBE + 1]
    present = _probe(values)
    return 5 * len(present) > len(values) and len(np.unique(present)) > 2


def _fit_axes(axes: list[Column], must_be_even: bool) -> list[tuple[Column, Grid]]:
    """Fit a grid to each axis. Returns the evenly spaced axes with their grids, the most informative first."""
    grids, uneven = [], []
    for axis in axes:
        label = f"the column {axis.name!r}" if axis.name else "the column of times"
        if _direction(axis.values) < 0:
            raise ValueError(f"{label} runs backwards; sort the rows by time")
        if grid := fit_grid(axis.values if _is_time(axis) else _unwrap(axis.values)):
            grids.append((axis, grid))
        elif np.diff(_probe(axis.values)).any() and (_is_time(axis) or not axis.name):
            uneven.append(f"{label} {_unevenness(axis.values)}")
    if must_be_even and uneven and not any(_rate(*pair) for pair in grids):
        raise ValueError(f"{uneven[0]}; to take the rows as consecutive, {PASS_FS}")
    # Times come first, then counters that show gaps, and last the plain row numbers, which cannot show any.
    return sorted(grids, key=lambda pair: (0 if _rate(*pair) else 1 if len(pair[1].gaps) else 2, pair[1].jitter))


def _unevenness(times: np.ndarray) -> str:
    times = _finite(times)
    restarts = np.flatnonzero((np.diff(times) < 0) & (times[1:] <= np.nanmin(times[:2], initial=np.inf)))
    if not len(restarts):
        return "is not evenly spaced"
    return f"is not evenly spaced: it starts again after {restarts[0] + 1:,} rows, as with several blocks or trials"


def _unwrap(values: np.ndarray) -> np.ndarray:
    """Continue a counter that starts again, as a device's sequence number does."""
    values = _finite(values)
    steps = np.diff(values, prepend=values[0])
    if np.mean(steps == 1) < 0.5:
        return values
    return values + np.cumsum(steps < 0) * (np.nanmax(values) - np.nanmin(values) + 1)


def _rate(axis: Column, grid: Grid) -> float | None:
    """The rate in Hz that an axis implies, or None if it may as well count rows or packets."""
    probe = _probe(axis.values)
    steps = np.diff(probe)
    in_ones = np.all(steps % 1 == 0) and np.sum(steps == 1) > 0.99 * np.sum(steps > 0)
    if in_ones and grid.step < 1 / 5000:
        return None  # more likely hours and minutes than minutes and seconds
    if unit := seconds(axis.unit):
        rates, (low, high) = [1 / (grid.step * unit)], (MIN_FS, MAX_FS)
    else:
        rates, (low, high) = [1000**power / grid.step for power in range(4)], _USUAL_FS
        is_epoch = np.any(probe > 1e9)
        whole_seconds = _is_time(axis) and grid.step < 1 / low
        if _COUNTER.search(axis.unit if _is_time(axis) else axis.name) or (in_ones and not (is_epoch or whole_seconds)):
            return None
    for rate in rates:
        if low <= round(rate) <= high:
            return float(round(rate)) if abs(rate - round(rate)) <= rate * (grid.precision + 1e-9) else rate
    return None


def _settle_rate(grids: list[tuple[Column, Grid]], fs: float | None, stated: list[float]) -> float:
    """The one rate that the file gives, or `fs` where it gives none or several."""
    timed = [(axis, rate) for axis, grid in grids[:1] if (rate := _rate(axis, grid))]
    certain = [*stated, *(rate for axis, rate in timed if seconds(axis.unit))]
    if fs is not None:
        # A rate that contradicts fs is returned, to be refused as in every other format.
        return fs if not certain or any(agree(fs, rate) for rate in certain) else certain[0]
    rates = certain + [rate for axis, rate in timed if _is_time(axis) or not certain]
    if not rates:
        doubt = "".join(f" (in {axis.name or 'a column'} the step is {grid.step:.6g})" for axis, grid in grids[:1])
        raise ValueError(f"neither a header line nor a column of times gives a usable rate{doubt}; {PASS_FS}")
    for rate in rates:
        if not agree(rate, rates[0]):
            raise ValueError(f"the file gives sampling rates of both {rates[0]:g} and {rate:g} Hz; {PASS_FS}")
    return rates[0]


def _runs(grid: Grid | None, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each run of consecutive samples, and the number of samples missing before it."""
    if grid is None:
        return np.zeros(1, dtype=int), np.zeros(1, dtype=int)
    if is_mostly_gaps(grid.missing.sum(), length):
        raise ValueError(
            f"the times jump by {grid.missing.max():,.0f} samples after {grid.gaps[grid.missing.argmax()]:,} rows, "
            "which is past the limit for gaps; split the file there"
        )
    return np.append(0, grid.gaps), np.append(0, np.cumsum(grid.missing)).astype(int)
