"""A reader's work on a record, which each new result takes over from the last until the user drops it."""

import math
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._result import BeatAverage
from .beat_tables import read_beats, read_edits
from .folders import BEATS, GIVEN_BEATS, WARPS, checksum, is_intact
from .given_beats import GivenBeats, Span
from .given_marks import Marks, overlaid
from .provenance import has_changed

_ADVICE = "--drop-corrections starts afresh"


@dataclass(frozen=True)
class Corrections:
    """The user's marks and beats: those of this run, laid over those that the earlier result holds."""

    waves: dict[int, dict[str, float]] = field(default_factory=dict)
    marked_counts: dict[int, int] = field(default_factory=dict)  # the beats of each group when its marks were set
    beats: GivenBeats | None = None
    beats_file: str = ""  # the name of the last file that gave them
    keeps_beats: bool = False  # whether they stay with the result, as a plain list of peaks does not
    edits_sha256: str = ""  # of the result's own `beats.csv`, if edits were read from it
    on_other_bytes: bool = False  # whether any were made before the record changed

    def apply(self, average: BeatAverage, first: int, annotated: GivenBeats | None) -> BeatAverage:
        """`average`, whose signal starts at the file's sample `first`, with the annotations and the corrections."""
        if self.on_other_bytes:
            warnings.warn(f"the record has changed since you corrected it: check the result; {_ADVICE}", stacklevel=2)
        given = {}
        for column in ("label", "rhythm"):
            own, theirs = (
                (beats or GivenBeats([])).at(average.peaks + first, column) for beats in (self.beats, annotated)
            )
            if any(cells := np.where(own == "", theirs, own)):
                given[f"{column}s"] = cells
        average = average.with_labels(**given)  # before the marks, which name the groups that the labels leave
        for group, marks in self.waves.items():
            try:
                average = average.with_waves(marks, group=group)
            except ValueError as error:
                if group not in self.marked_counts:
                    raise
                raise ValueError(f"your earlier marks on group {group} do not fit: {error}; {_ADVICE}") from error
            now = average.counts[group]
            if (then := self.marked_counts.get(group, now)) != now:
                message = f"your marks on group {group} were set on a mean of {then} beats, and it has {now} now"
                warnings.warn(f"{message}: check them", stacklevel=2)
        return average

    def by_user(self, samples: np.ndarray, column: str) -> np.ndarray:
        """`(beats,)` bool: whether the user gave the "label" or the "rhythm" of the beats at these samples."""
        return (self.beats or GivenBeats([])).at(samples, column) != ""


def gather(
    folder: Path, earlier: dict[str, Any], waves: Marks | None, peaks: Path | None, given: GivenBeats | None
) -> Corrections:
    """The corrections for the result in `folder`, whose `earlier` summary is empty if none of its own are to be kept.

    `waves` are this run's marks, and `given` the beats in its file `peaks`.
    """
    kept = {
        int(group): {name: math.nan if time is None else time for name, time in marks.items()}
        for group, marks in (earlier.get("options", {}).get("waves") or {}).items()
    }
    merged = {
        group: {name: time for name, time in marks.items() if time is not None}
        for group, marks in sorted(overlaid(kept, waves).items())
    }
    inherited = [group for group in kept if merged[group].keys() - (waves or {}).get(group, {}).keys()]
    found = _gather_beats(folder, earlier, peaks, given)
    return replace(
        found,
        waves={group: marks for group, marks in merged.items() if marks},
        marked_counts={one["group"]: one["beats"] for one in earlier.get("groups", ()) if one["group"] in inherited},
        on_other_bytes=(bool(inherited) or found.beats != given) and has_changed(earlier),
    )


def _gather_beats(folder: Path, earlier: dict[str, Any], peaks: Path | None, given: GivenBeats | None) -> Corrections:
    """The beats that the result keeps, under those of its edited table or of an edited file of `peaks`."""
    table, store, options = folder / BEATS, folder / GIVEN_BEATS, earlier.get("options", {})
    span = Span.between(options.get("start"), options.get("stop"))  # for tables of release 0.3.0, which state none
    edited = given if given and given.is_edited else None
    stored = None
    if is_intact(store, earlier):
        stored = read_beats(store, "utf-8", span)
    elif GIVEN_BEATS in earlier.get("files", ()) and not edited:
        raise ValueError(f"{store}, which keeps your beats, has changed: pass it with --peaks, or {_ADVICE}")

    file, digest = peaks if edited else store, ""
    if earlier and table.is_file() and not is_intact(table, earlier):
        seen = checksum(table)  # before the reading, so that a later save cannot pass for the one that was read
        if edits := read_edits(table, folder / WARPS, span, stored, bool(options.get("annotator"))):
            if edited and peaks and checksum(peaks) != seen:
                raise ValueError(
                    f"both {peaks} and {table} hold your edits: pass the latter with --peaks, or {_ADVICE}"
                )
            edited, file, digest = edits, table, seen

    beats = edited.over(stored, earlier["fs"]) if edited and stored else edited or stored
    if not beats or not file:
        return Corrections(beats=given, beats_file=peaks.name if peaks else "")
    if given and not given.is_edited and not np.array_equal(given.samples, beats.samples):
        warnings.warn(f"your beats in {file} are used, and not --peaks {peaks}; {_ADVICE}", stacklevel=2)
    if edited and edited.has_groups and GivenBeats(list({*beats.rows} - {*edited.rows})).has_groups:
        warnings.warn("you have grouped several parts of the record: check that they number groups alike", stacklevel=2)
    return Corrections(beats=beats, beats_file=file.name, keeps_beats=True, edits_sha256=digest)
