"""A reader's work on a record, which each new result takes over from the last until the user drops it."""

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._result import BeatAverage
from .folders import BEATS, GIVEN_BEATS, WARPS
from .given_beats import GivenBeats, read_beats, was_edited
from .given_marks import Marks, overlaid
from .provenance import checksum, has_changed

_ADVICE = "--drop-corrections starts afresh"


@dataclass(frozen=True)
class Corrections:
    """The user's marks and beats: those of this run, over those that the earlier result holds."""

    waves: dict[int, dict[str, float]] = field(default_factory=dict)
    beats: GivenBeats | None = None
    beats_file: str = ""  # its name
    marked_counts: dict[int, int] = field(default_factory=dict)  # the beats of each group when its marks were set
    on_other_bytes: bool = False  # whether any were made before the record changed
    edited_in_place: bool = False  # whether the result's own table of beats was

    def apply(self, average: BeatAverage, first: int) -> BeatAverage:
        """`average`, whose signal starts at the file's sample `first`, with these marks and labels."""
        if self.on_other_bytes:
            warnings.warn(f"the record has changed since you corrected it: check the result; {_ADVICE}", stacklevel=2)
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
        if self.beats and any(self.beats.labels):
            labels = {
                sample: label for sample, label in zip(self.beats.samples, self.beats.labels, strict=True) if label
            }
            average = average.with_labels([labels.get(peak + first, "") for peak in average.peaks.tolist()])
        return average


def gather(folder: Path, earlier: dict[str, Any], waves: Marks | None, peaks: Path | None) -> Corrections:
    """From the `earlier` summary of the result in `folder`, which is empty to keep nothing, and from the options."""
    kept = {
        int(group): {name: math.nan if time is None else time for name, time in marks.items()}
        for group, marks in (earlier.get("options", {}).get("waves") or {}).items()
    }
    merged = {
        group: {name: time for name, time in marks.items() if time is not None}
        for group, marks in sorted(overlaid(kept, waves).items())
    }
    inherited = [group for group in kept if merged[group].keys() - (waves or {}).get(group, {}).keys()]
    counts = {group["group"]: group["beats"] for group in earlier.get("groups", ()) if group["group"] in inherited}
    table = folder / BEATS
    edited = bool(earlier) and table.is_file() and not is_intact(table, earlier) and was_edited(table, folder / WARPS)
    file, beats = _beats(folder, earlier, peaks, edited)
    inherits = bool(inherited) or file not in (None, peaks)
    merged = {group: marks for group, marks in merged.items() if marks}
    return Corrections(merged, beats, file.name if file else "", counts, inherits and has_changed(earlier), edited)


def _beats(
    folder: Path, earlier: dict[str, Any], peaks: Path | None, edited: bool
) -> tuple[Path | None, GivenBeats | None]:
    """The latest of the user's words on the beats, and the file that holds it."""
    given = read_beats(peaks) if peaks else None
    stored = folder / GIVEN_BEATS
    if edited:
        file = folder / BEATS
    elif GIVEN_BEATS in earlier.get("files", ()) and not (given and given.is_edited):
        if not is_intact(stored, earlier):
            raise ValueError(f"{stored}, which keeps your beats, has changed: pass it with --peaks, or {_ADVICE}")
        file = stored
    else:
        return peaks, given
    beats = read_beats(file)
    if given and given != beats:
        if given.is_edited:
            raise ValueError(f"both {peaks} and {file} hold your edits: pass the latter with --peaks, or {_ADVICE}")
        warnings.warn(f"your beats in {file} are used, and not --peaks {peaks}; {_ADVICE}", stacklevel=2)
    return file, beats


def is_intact(file: Path, summary: dict[str, Any]) -> bool:
    """Whether a file of a result is there as it was written."""
    return file.is_file() and summary.get("files_sha256", {}).get(file.name) == checksum(file)
