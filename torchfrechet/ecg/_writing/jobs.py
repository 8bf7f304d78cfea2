"""A record on its way to a result, and whether an earlier result can stand for it."""

import json
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..._version import VERSION
from .._arrays import spilled
from .._labelling import WEIGHTS_FILE, labeller_version
from .._reading import Record, read_record
from .beat_tables import read_beats
from .corrections import Corrections, gather
from .folders import BEATS, DEMO, TABLES, checksum, choose_folders, is_intact, read_summary, source_of
from .given_beats import GivenBeats, Span, annotated_beats, detected_beats
from .given_marks import Marks, overlaid
from .provenance import combined, files_of, follow_moves, stamp
from .swap import SetAside, recover

_FILES = ("peaks", "weights")  # the options that name a file


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Every choice that decides a record's result, under the names of the command's options."""

    fs: float | None = None
    leads: list[str] | None = None
    start: float | None = None
    stop: float | None = None
    window: tuple[float, float] | None = None
    annotator: str | None = None
    peaks: Path | None = None
    warp: str = "spline"
    method: str = "gauss-newton"
    smoothing: str | None = None
    waves: Marks | None = None
    every: dict[str, float] | None = None
    weights: Path | None = None
    encoding: str | None = None

    @property
    def span(self) -> Span:
        """The part of the record that is read."""
        return Span.between(self.start, self.stop)

    def as_json(self) -> dict[str, Any]:
        """As it comes back from `summary.json`, where a number that is not finite is null."""
        text = json.dumps(asdict(self) | {name: (file := getattr(self, name)) and file.name for name in _FILES})
        return json.loads(text, parse_constant=lambda _: None)


@dataclass
class Job:
    """One record, named by `path` as the user gave it and by its absolute `source`, and the `folder` of its result."""

    path: str
    source: str
    folder: Path
    settings: Settings
    status: Literal["waiting", "averaged", "skipped", "failed"] = "waiting"
    error: str = ""
    warnings: list[str] = field(default_factory=list)
    keeps_corrections: bool = True  # those of the earlier result
    annotated: GivenBeats | None = None  # the annotator's beats, from `given_beats` until the result is written

    def is_done(self, figures: Iterable[str]) -> bool:
        """Whether the folder holds a whole result with these figures, made from the same bytes in the same way."""
        summary = read_summary(self.folder) or {}
        files = {*TABLES, *figures, *(name for name in summary.get("files_sha256", ()) if not name.endswith(".png"))}
        unnamed = dict.fromkeys(_FILES)  # the digest covers what these files hold
        with suppress(OSError, ValueError):  # reading the record will say what is wrong
            return (
                (summary.get("source"), summary.get("torchfrechet_version")) == (self.source, VERSION)
                and summary.get("options", {}) | unnamed == self.options | unnamed
                and all(is_intact(self.folder / name, summary) for name in files)
                and summary.get("input_sha256") == self.digests["input_sha256"]
            )
        return False

    def read(self) -> Record:
        """The part of the record that the settings ask for."""
        chosen = self.settings
        record = read_record(
            self.path, fs=chosen.fs, leads=chosen.leads, start=chosen.start, stop=chosen.stop, encoding=chosen.encoding
        )
        _ = self.digests  # now, since the files may change while the record is solved
        return replace(record, signal=spilled(record.signal))  # a day's samples are half of the memory

    def given_beats(self, record: Record) -> dict[str, Any]:
        """The user's `peaks` and `groups` for the part that was read, as `average_beats` takes them."""
        settings, own = self.settings, self.corrections.beats
        if settings.annotator:  # --fs corrects the clock, and moves no beat to another sample
            self.annotated = annotated_beats(self.path, settings.annotator, record.stated_fs or record.fs)
        beats = own or self.annotated
        if beats is None:
            return {}
        if own and own.rows and not own.covers(record):
            beats = own.over(self.annotated or detected_beats(record), record.fs)
        if own and own.rows and self.annotated:  # the user's peaks need not lie on the annotator's very samples
            self.annotated = self.annotated.moved_to(np.unique(beats.samples), record.fs)
        # Only --start and --stop excuse a peak outside the signal: otherwise the peaks are another record's.
        first = record.first if settings.start else -math.inf
        stop = math.inf if settings.stop is None else record.first + record.signal.shape[1]
        inside = beats.within(first, stop)
        groups = inside.group_numbers(record, beats.names) if inside.has_groups else None
        return {"peaks": inside.samples - record.first, "groups": groups}

    @cached_property
    def corrections(self) -> Corrections:
        """The user's marks and beats, of this run and of earlier ones."""
        earlier = read_summary(self.folder) if self.keeps_corrections else None
        own = earlier if earlier and earlier["source"] == self.source else {}
        settings = self.settings
        given = read_beats(settings.peaks, settings.encoding, settings.span) if settings.peaks else None
        return gather(self.folder, own, settings.waves, settings.peaks, given)

    def credits(self, samples: np.ndarray) -> dict[str, Any]:
        """The summary's keys that say who labelled the beats at these samples, and who judged their rhythm."""
        theirs = {name: bool(self.annotated and any(self.annotated.at(samples, name))) for name in ("label", "rhythm")}
        own = {name: int(self.corrections.by_user(samples, name).sum()) for name in theirs}
        return {
            "labelled_by": "annotator" if theirs["label"] else "model",
            "model_version": labeller_version(self.settings.weights or WEIGHTS_FILE),
            "given": own["label"],
            "rhythm_by": "annotator" if theirs["rhythm"] else "model",
            "given_rhythms": own["rhythm"],
        }

    def finish(self, aside: SetAside) -> None:
        """Mark the job as averaged, and say which files of the earlier result were set aside."""
        self.status, self.annotated = "averaged", None
        for place, name in aside.items():
            unread = name == BEATS and checksum(place) != self.corrections.edits_sha256
            advice = "; no edit was taken from it, so pass it with --peaks if it has any" * unread
            self.warnings.append(f"{name} is not as we wrote it, and is set aside as {place}{advice}")

    @property
    def options(self) -> dict[str, Any]:
        """The settings as `summary.json` has them, with the marks that were kept."""
        return replace(self.settings, waves=overlaid(self.corrections.waves) or None).as_json()

    @cached_property
    def digests(self) -> dict[str, str]:
        """The summary's checksums: of the record's files, and of those with whatever gives its beats and labels."""
        state = stamp(self.source)  # first, so that a change during the reading shows
        files = {path: checksum(path) for path in files_of(self.source, self.settings.annotator)}
        beats = [self.corrections.beats.checksum()] if self.corrections.beats else []
        weights = [checksum(self.settings.weights)] if self.settings.weights else []
        return {
            "input_sha256": combined([*files.values(), *beats, *weights]),
            "record_sha256": combined(files[path] for path in files_of(self.source)),
            "record_stamp": state,
        }

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Note the warnings and the error of the work inside, and let only an interruption through."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            show = warnings.showwarning

            def note(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
                if not issubclass(category, UserWarning | RuntimeWarning):  # about code, not about the record
                    show(message, category, *place, **more)
                elif (text := self._plain(message)) not in self.warnings:
                    self.warnings.append(text)

            warnings.showwarning = note
            try:
                yield
            except Exception as error:  # even a fault of ours in one record must not cost the rest
                kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
                self.status, self.error = "failed", kind + self._plain(error)

    def _plain(self, message: object) -> str:
        """Without the record's path in front, which depends on where the command was run."""
        return str(message).removeprefix(f"{Path(self.path).expanduser()}: ").removeprefix(f"{self.source}: ")


def plan_jobs(out: Path, paths: Iterable[str | Path] | None, settings: Settings) -> list[Job]:
    """A job for each distinct record of `paths`, or for the demo if that is None, once `out` has been recovered."""
    if blocker := next((path for path in (out, *out.parents) if path.is_file()), None):
        raise NotADirectoryError(f"the results need a folder, but {blocker} is a file")
    recover(out)
    named = {DEMO: DEMO} if paths is None else {}
    for path in paths or ():
        named.setdefault(source_of(path), str(path))
    follow_moves(out, named)
    return [Job(named[source], source, folder, settings) for source, folder in choose_folders(out, named).items()]
