"""Cut a record into beats, grouped by shape and label, ready to be averaged."""

import math
import warnings
from collections import Counter
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from ._aligned import AlignedBeats
from ._arrays import empty_rows, release, take_rows
from ._beats import (
    Located,
    SignalWarning,
    Tracing,
    by_size,
    drop_artefacts,
    find_clipped,
    locate_beats,
    observed_mean,
    settle_groups,
    split_by_label,
    spread_over,
)
from ._labelling import BeatNetwork, judge, mean_classes, told_intervals, why_unlabelled
from ._signal import MIN_BEATS, Progress, stage

_WINDOW_LIMITS = (0.01, 2.0)  # s on either side of the peak
_DETACHED = 0.1  # of the beats: a lead that misses so many is flagged
_SAMPLE = 200  # beats from which each lead's scatter is estimated when they are regrouped


@dataclass(frozen=True, eq=False)
class Beats:
    """A record's beats before alignment. `BeatAverage` describes the fields that the two share."""

    curves: np.ndarray  # (beats, leads, length), float32, NaN where masked and for beats in no `shape_group`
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
    shape_group: np.ndarray | None = None


def cut_beats(
    signal: ArrayLike,
    fs: float,
    peaks: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    window: tuple[float, float] | None = None,
    network: BeatNetwork | None = None,
    progress: Progress = None,
) -> Beats:
    """Everything that `average_beats`, whose arguments these are, does before it aligns the beats."""
    window, found = check_window(window), locate_beats(signal, fs, peaks, groups, stage(progress, 0, 0.4))
    trace, scale, whole = found.trace, found.time_scale, found.grouping.whole
    tracing = found.tracing
    if not why_unlabelled(found):
        tracing = judge(tracing, network, stage(progress, 0.4, 0.7), one_shape=found.grouping.is_uniform())
    curves, steps, missed = _cut(found, window, stage(progress, 0.7, 1))
    time, names, shapes = steps / (trace.fs * scale), found.given_groups, None

    if found.chosen is None or names is None:
        at_edge = (found.origins + 0.7 * steps[0] < 0) | (found.origins + 0.75 * steps[-1] >= trace.length)
        # A beat that the record's end cuts short would leave a step in a mean of a few, so it is used only in need.
        spare = at_edge & (np.sum(~at_edge & (found.grouping.group == 0)) >= MIN_BEATS)
        shapes, classes = by_size(np.where(spare, -1, found.grouping.group)), mean_classes(tracing)
        scales, noisy = drop_artefacts(curves, _homes(shapes, _split(shapes, classes)), time)
        shapes[noisy] = -1
        parts = _split(shapes, classes)
        group = by_size(parts, classes == "N")
        shapes[(parts >= 0) & (group < 0)] = -1  # there are too many groups
        homes, outvoted = _homes(shapes, group), (shapes >= 0) & (group < 0)
        reasons = {
            "": group >= 0,
            "edge": at_edge,
            "gap": ~whole,
            "noisy": noisy,
            "unclear label": outvoted & (classes == ""),
            "ectopic": outvoted & (classes != "N"),
        }
    else:
        group = homes = found.grouping.group
        scales, _ = drop_artefacts(curves, group, time, keep_beats=True)
        reasons = {"": group >= 0, "left out": found.chosen < 0, "gap": ~whole}
        names = names[np.unique(found.chosen[group >= 0])]
    reason = np.select(list(reasons.values()), list(reasons), "rare shape")
    if group.max() < 0:
        causes = ", ".join(f"{cause}: {count}" for cause, count in Counter(reason.tolist()).items())
        raise ValueError(f"too few beats: a mean needs {MIN_BEATS} of one shape, and all were left out ({causes})")
    settle_groups(curves, homes, time, scales)
    if found.doubt:
        warnings.warn(found.doubt, SignalWarning, stacklevel=3)
    return Beats(
        curves=curves,
        scales=np.where(trace.spans == 0, 0, scales),
        fs=trace.fs,
        time=steps / trace.fs,
        peaks=found.peaks,
        origins=found.origins,
        group=group,
        reason=reason,
        time_scale=scale,
        rr=scale * told_intervals(tracing)[tracing.chosen],
        doubt=found.doubt,
        given_groups=names,
        tracing=tracing,
        faults={"clipped": find_clipped(trace.signal, trace.extremes), "detached": missed >= _DETACHED * len(group)},
        shape_group=shapes,
    )


def _cut(
    found: Located, window: tuple[float, float] | None, progress: Progress
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The beats without baseline wander, the samples from the peak that they span, and how many each lead misses."""
    trace, origins, neighbours, scale = found.trace, found.origins, found.neighbours, found.time_scale
    second = trace.fs * scale  # samples in a second of the heart's time
    interval = float(np.median(np.diff(neighbours))) / second if len(neighbours) > 1 else 1.0
    before, after = window or (scale * side for side in _default_window(interval))
    steps = np.arange(-round(before * trace.fs), round(after * trace.fs) + 1)
    curves, missed = empty_rows(len(origins), len(trace.signal), len(steps)), np.zeros(len(trace.signal))
    for block in trace.blocks(progress):
        own = block.owned(found.peaks)
        # Keep the cut-off well under the heart rate, or the filter would bend the ST segment.
        values, observed = block.cut(block.above(0.5 / scale / np.clip(interval, 1, 3)), origins[own], steps)
        missed += (~observed[..., -steps[0]]).sum(0)
        observed &= _clear_of(neighbours, origins[own], steps, second)[:, None]
        curves[own] = np.where(observed, values, np.nan)
        release(curves)
    return curves, steps, missed


def _split(shapes: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The groups of one shape and class. A strip too short to have any keeps its groups of one shape."""
    parts = split_by_label(shapes, classes)
    return parts if parts.max() >= 0 else by_size(shapes)


def _homes(shapes: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The groups in which beats are cleaned and levelled: their own, or else the largest of their shape.

    A beat that only its label keeps out of every mean thus stays ready to join one, if the user corrects that label.
    """
    homes = group.copy()
    for shape in np.unique(shapes[(shapes >= 0) & (group < 0)]):
        parts = group[(shapes == shape) & (group >= 0)]
        homes[(shapes == shape) & (group < 0)] = np.bincount(parts).argmax() if len(parts) else homes.max() + 1
    return homes


def regrouped(average: AlignedBeats, group: np.ndarray, reason: str) -> Beats:
    """The average's beats as they were before alignment, in other groups. Those that lose theirs get `reason`."""
    largest = np.flatnonzero(group == np.bincount(group[group >= 0]).argmax())
    sample = take_rows(average.beats, spread_over(largest, _SAMPLE)).astype(float)
    scatter, size = (
        np.sqrt(observed_mean(observed_mean(x**2), axis=1)) for x in (sample - observed_mean(sample), sample)
    )
    shared = {field.name: getattr(average, field.name) for field in fields(Beats) if hasattr(average, field.name)}
    shared["curves"] = average.beats
    shared["scales"] = np.maximum(scatter, 0.01 * size)  # 0 would say that a lead without noise is flat
    reasons = np.select([group >= 0, average.group >= 0], ["", reason], average.reason)
    return replace(Beats(**shared), group=group, reason=reasons, given_groups=None, shape_group=None)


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
