"""Ectopic beats in a row, and episodes of fibrillation."""

from dataclasses import dataclass

import numpy as np

from .._measuring import preceding_intervals
from .._result import BeatAverage

ECTOPIC = ("S", "V")
FIBRILLATION = "fibrillation"
RUN = 3  # beats: the fewest that Holter reports call a run; two are a couplet


@dataclass(frozen=True)
class Event:
    """The beats from `first` to before `stop`, which are all of one `kind`: "S", "V" or `FIBRILLATION`."""

    kind: str
    first: int
    stop: int

    @property
    def beats(self) -> int:
        return self.stop - self.first


def find_events(average: BeatAverage, kind: str) -> list[Event]:
    """Each unbroken row of this kind of beat, in order of time. A beat that may lie unseen breaks a row of ectopics."""
    if kind == FIBRILLATION:
        flags, linked = average.fibrillation, np.ones(len(average.peaks) - 1, bool)
    else:
        flags = average.labels == kind
        linked = np.isfinite(preceding_intervals(average)[1:])
        if average.tracing is not None:  # the caller's peaks may skip beats
            linked &= np.diff(average.tracing.chosen) == 1
    joined = flags[:-1] & flags[1:] & linked
    firsts = np.flatnonzero(flags & ~np.r_[False, joined])
    lasts = np.flatnonzero(flags & ~np.r_[joined, False])
    return [Event(kind, first, last + 1) for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True)]
