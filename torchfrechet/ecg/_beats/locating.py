"""Where a record's beats are, which have one shape, and what lies between them: all that is known before cutting."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._signal import MIN_BEATS, Progress
from .artefact import hidden_intervals
from .detection import Detection, find_beats, find_neighbours
from .grouping import Grouping, group_beats
from .pacing import find_paced
from .plausibility import NOISE
from .trace import Trace, Tracing

_SAME_BEAT = 0.3  # s of the heart's time, within which a detection is one of the caller's peaks


@dataclass(frozen=True, eq=False)
class Located:
    """A record's beats before they are cut. `BeatAverage` describes the fields that the two share."""

    trace: Trace
    peaks: np.ndarray
    origins: np.ndarray
    neighbours: np.ndarray  # the origins, and the samples of the beats that the caller did not choose
    grouping: Grouping
    tracing: Tracing
    time_scale: float
    doubt: str
    given_groups: np.ndarray | None  # the caller's names for the groups, sorted
    chosen: np.ndarray | None  # (beats,) an index into `given_groups`, or -1 to leave the beat out


def locate_beats(
    signal: ArrayLike,
    fs: float,
    peaks: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    progress: Progress = None,
) -> Located:
    """The arguments are those of `average_beats`."""
    trace, fs = Trace.checked(signal, fs), float(fs)
    _check_range(trace.spans)
    given = None if peaks is None else _checked_peaks(peaks, trace.length)
    names, chosen = (None, None) if groups is None else _checked_groups(groups, peaks)
    found = (find_beats if given is None else find_neighbours)(trace, progress)
    peaks, scale = found.peaks if given is None else given, found.sketch.scale
    grouping = found.grouping or group_beats(found.sketch, peaks, chosen)
    if grouping.whole.sum() >= 5 and grouping.coherence < 2.5 and np.median(grouping.likeness[grouping.whole]) < 0.9:
        raise ValueError(NOISE)

    origins, reach = peaks + grouping.lag, _SAME_BEAT * fs * scale
    # The caller may have chosen only some beats, but the others still set the rhythm and must be masked.
    others = found.peaks[np.searchsorted(peaks, found.peaks - reach) == np.searchsorted(peaks, found.peaks + reach)]
    neighbours = np.unique(np.r_[origins, others])
    # Matching a group of the caller's, which may mix shapes, does not say where a beat is.
    places = origins if chosen is None else peaks
    paced = find_paced(trace.signal, fs, origins, grouping.group) if scale == 1 else np.zeros(len(peaks), bool)
    tracing = _tracing(found, places, others, grouping.group, paced, fs)
    return Located(trace, peaks, origins, neighbours, grouping, tracing, scale, found.doubt, names, chosen)


def _tracing(
    found: Detection, beats: np.ndarray, others: np.ndarray, group: np.ndarray, paced: np.ndarray, fs: float
) -> Tracing:
    """The tracing of a record with `beats` at these samples, and `others` that are not to be averaged."""
    sketch, every = found.sketch, np.unique(np.r_[beats, others])
    times, chosen = sketch.from_record(every), np.searchsorted(every, beats)
    hidden = hidden_intervals(sketch, times, sketch.from_record(found.rejected))
    rr = np.where(hidden[:-1], np.nan, np.diff(every, prepend=np.nan)) / (fs * sketch.scale)
    none, ends = np.zeros(len(every), bool), (bool(hidden[0]), bool(hidden[-1]))
    shapes = np.full(len(every), -1)
    shapes[chosen] = group
    return Tracing(sketch.signal, sketch.fs, times, rr, none, chosen, ends, np.isin(every, beats[paced]), shapes)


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
