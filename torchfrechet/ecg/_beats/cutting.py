"""Cut a record into grouped beats, ready to be averaged."""

import math
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import empty_rows, release
from .._signal import MIN_BEATS, Progress, stage
from .cleaning import drop_artefacts, settle_groups
from .detection import Detection, find_beats, find_neighbours
from .faults import find_clipped
from .grouping import by_size, group_beats
from .plausibility import NOISE, SignalWarning
from .trace import Trace, Tracing

_WINDOW_LIMITS = (0.01, 2.0)  # s on either side of the peak
_DETACHED = 0.1  # of the beats: a lead that misses so many is flagged


@dataclass(frozen=True, eq=False)
class Beats:
    """A record's beats before alignment. `BeatAverage` describes the fields that the two share."""

    curves: np.ndarray  # (beats, leads, length), float32, NaN where masked and for beats left out
    scales: np.ndarray  # (leads,): how far a beat typically lies from its group; 0 for a flat lead
    fs: float
    time: np.ndarray
    peaks: np.ndarray
    origins: np.ndarray
    group: np.ndarray
    reason: np.ndarray
    time_scale: float
    rr: np.ndarray
    doubt: str
    given_groups: np.ndarray | None = None
    tracing: Tracing | None = None
    faults: dict[str, np.ndarray] | None = None


def cut_beats(
    signal: ArrayLike,
    fs: float,
    peaks: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    window: tuple[float, float] | None = None,
    progress: Progress = None,
) -> Beats:
    """Everything that `average_beats`, whose arguments these are, does before it aligns the beats."""
    trace, fs, window = Trace.checked(signal, fs), float(fs), check_window(window)
    _check_range(trace.spans)
    given = None if peaks is None else _checked_peaks(peaks, trace.length)
    labels, chosen = (None, None) if groups is None else _checked_groups(groups, peaks)
    found = (find_beats if given is None else find_neighbours)(trace, stage(progress, 0, 0.5))
    peaks, scale, doubt = found.peaks if given is None else given, found.sketch.scale, found.doubt
    grouping = found.grouping or group_beats(found.sketch, peaks, chosen)
    if grouping.whole.sum() >= 5 and grouping.coherence < 2.5 and np.median(grouping.likeness[grouping.whole]) < 0.9:
        raise ValueError(NOISE)

    second, origins = fs * scale, peaks + grouping.lag  # samples in a second of the heart's time
    # The caller may have chosen only some beats, and the QRS of the others must be masked all the same.
    alone = np.searchsorted(peaks, found.peaks - 0.3 * second) == np.searchsorted(peaks, found.peaks + 0.3 * second)
    neighbours = np.unique(np.r_[origins, found.peaks[alone]])
    rr = _intervals(found, neighbours)[np.searchsorted(neighbours, origins)] / fs
    # Matching a group of the caller's, which may mix shapes, does not say where a beat is.
    tracing = _tracing(found, origins if chosen is None else peaks, found.peaks[alone], fs)
    interval = float(np.median(np.diff(neighbours))) / second if len(neighbours) > 1 else 1.0
    before, after = window or (scale * side for side in _default_window(interval))
    steps = np.arange(-round(before * fs), round(after * fs) + 1)
    curves = empty_rows(len(peaks), len(trace.signal), len(steps))
    missed = np.zeros(len(trace.signal))  # beats that each lead does not show
    for block in trace.blocks(stage(progress, 0.6, 1)):
        own = block.owned(peaks)
        # Keep the cut-off well under the heart rate, or the filter would bend the ST segment.
        values, observed = block.cut(block.above(0.5 / scale / np.clip(interval, 1, 3)), origins[own], steps)
        missed += (~observed[..., -steps[0]]).sum(0)
        observed &= _clear_of(neighbours, origins[own], steps, second)[:, None]
        curves[own] = np.where(observed, values, np.nan)
        release(curves)

    at_edge = (origins + 0.7 * steps[0] < 0) | (origins + 0.75 * steps[-1] >= trace.length)
    if chosen is None or labels is None:
        # A beat that the record's end cuts short would leave a step in a mean of a few, so it is used only in need.
        spare = at_edge & (np.sum(~at_edge & (grouping.group == 0)) >= MIN_BEATS)
        group = by_size(np.where(spare, -1, grouping.group))
        scales, noisy = drop_artefacts(curves, group, steps / second)
        group = by_size(np.where(noisy, -1, group))
        reason = np.select([group >= 0, at_edge, ~grouping.whole, noisy], ["", "edge", "gap", "noisy"], "rare shape")
    else:
        group = grouping.group
        scales, _ = drop_artefacts(curves, group, steps / second, keep_beats=True)
        reason = np.select([group >= 0, chosen < 0, ~grouping.whole], ["", "left out", "gap"], "rare shape")
        labels = labels[np.unique(chosen[group >= 0])]
    if group.max() < 0:
        causes = ", ".join(f"{cause}: {count}" for cause, count in Counter(reason.tolist()).items())
        raise ValueError(f"too few beats: a mean needs {MIN_BEATS} of one shape, and all were left out ({causes})")
    settle_groups(curves, group, steps / second, scales)
    if doubt:
        warnings.warn(doubt, SignalWarning, stacklevel=3)
    scales = np.where(trace.spans == 0, 0, scales)
    faults = {"clipped": find_clipped(trace.signal, trace.extremes), "detached": missed >= _DETACHED * len(peaks)}
    return Beats(
        curves, scales, fs, steps / fs, peaks, origins, group, reason, scale, rr, doubt, labels, tracing, faults
    )


def check_window(window: tuple[float, float] | None) -> tuple[float, float] | None:
    """`window` as two floats, or None."""
    if window is None:
        return None
    low, high = _WINDOW_LIMITS
    sides = np.asarray(window)
    if sides.shape != (2,) or sides.dtype.kind not in "iuf" or not ((low <= sides) & (sides <= high)).all():
        raise ValueError(
            f"window must be the seconds (before, after) the peak, each from {low:g} to {high:g}, got {window!r}"
        )
    return float(sides[0]), float(sides[1])


def _check_range(spans: np.ndarray) -> None:
    limits = np.finfo(np.float32)
    if not float(limits.tiny) <= (span := np.nanmax(spans)) <= float(limits.max):
        raise ValueError(
            f"the signal's range, {span:.3g}, does not fit float32, in which beats are kept: rescale it, "
            "or mark fill values with NaN"
        )


def _checked_peaks(peaks: ArrayLike, length: int) -> np.ndarray:
    given = np.asarray(peaks)
    if given.ndim != 1 or given.dtype.kind not in "iuf" or (given != np.rint(given)).any():
        raise ValueError(f"peaks must be a list of whole sample indices, not times or flags, got {given!r}")
    given = np.unique(given)
    if len(given) < MIN_BEATS:
        raise ValueError(f"too few beats: got {len(given)} distinct peaks, and a mean needs {MIN_BEATS}")
    if given.min() < 0 or given.max() >= length:
        raise ValueError(f"peaks must lie from 0 to {length - 1}, got {given.min()} to {given.max()}")
    return given.astype(np.int64)


def _checked_groups(groups: ArrayLike, peaks: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels, and for each distinct peak in order of time the index of its own, or -1 to leave it out."""
    if peaks is None:
        raise ValueError("groups needs peaks, to say which beat each label belongs to: take them from detect_beats")
    given = np.asarray(groups)
    if given.shape != np.shape(peaks):
        raise ValueError(f"groups must have a label for each of the {np.size(peaks)} peaks, got shape {given.shape}")
    if all(isinstance(label, str) for label in given):
        given = given.astype(str)
        kept = given != ""
    elif given.dtype.kind in "biuf" and np.isfinite(given).all() and (given % 1 == 0).all() and given.min() >= -1:
        given = given.astype(np.int64)
        kept = given >= 0
    else:
        raise ValueError(f"groups must be names, or whole numbers from 0 with -1 to leave a beat out, got {given!r}")
    labels = np.unique(given[kept])
    index = np.where(kept, np.searchsorted(labels, given), -1)
    distinct, first, inverse = np.unique(peaks, return_index=True, return_inverse=True)
    if (torn := index[first][inverse] != index).any():
        raise ValueError(f"the peak at sample {distinct[inverse][torn][0]} is given twice, in different groups")
    return labels, index[first]


def _intervals(found: Detection, beats: np.ndarray) -> np.ndarray:
    """The samples since the beat before; NaN for the first, and where a gap or noise may hide a beat between."""
    gaps = np.flatnonzero(found.sketch.shown[:-1] > found.sketch.shown[1:]) + 1
    breaks = np.searchsorted(np.sort(np.r_[gaps * found.sketch.stride, found.rejected]), beats)
    return np.r_[np.nan, np.where(np.diff(breaks) == 0, np.diff(beats), np.nan)]


def _tracing(found: Detection, beats: np.ndarray, others: np.ndarray, fs: float) -> Tracing:
    """Of a record with `beats` at these samples, and `others` that are not to be averaged."""
    sketch, every = found.sketch, np.unique(np.r_[beats, others])
    rr, fibrillation = _intervals(found, every) / (fs * sketch.scale), np.zeros(len(every), bool)
    return Tracing(sketch.signal, sketch.fs, sketch.from_record(every), rr, fibrillation, np.searchsorted(every, beats))


def _own_share(interval: np.ndarray | float) -> np.ndarray:
    """The seconds from a peak towards a neighbour `interval` s away that are free of the neighbour's QRS."""
    return interval - np.minimum(0.12, 0.35 * interval)


def _default_window(interval: float) -> tuple[float, float]:
    """Room for the P and T waves, which grows like QT with the root of the interval between beats.

    It comes in steps of 50 ms, so that records of similar heart rate have means of one shape.
    """
    room = max(float(_own_share(interval)), 0.05)
    before, after = (min(math.ceil(20 * side * math.sqrt(min(interval, 1.6))) / 20, room) for side in (0.44, 0.62))
    return before, after


def _clear_of(neighbours: np.ndarray, origins: np.ndarray, steps: np.ndarray, second: float) -> np.ndarray:
    """`(beats, steps)`: True from the end of the previous QRS to the start of the next."""
    intervals = np.diff(np.r_[-np.inf, neighbours, np.inf]) / second
    index = np.searchsorted(neighbours, origins)[:, None]
    reach = np.ceil(_own_share(intervals[index + np.arange(2)]) * second)
    return (steps >= -reach[:, :1]) & (steps <= reach[:, 1:])
