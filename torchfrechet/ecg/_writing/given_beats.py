"""The beats that a user gives, with their groups, labels and rhythms, and the parts of the record that they cover."""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._beats import detect_beats
from .._cutting import cut_beats
from .._labelling import RHYTHMS
from .._reading import BEAT_SYMBOLS, Record, read_annotations, read_peaks, read_rhythms
from .._result_files import GIVEN_COLUMNS
from .folders import FORMAT_VERSION
from .measures import SPAN_COLUMNS
from .tables import write_csv

CLASSES = {"N": "NLRBej", "S": "AaJSn", "V": "VEr", "F": "F"}
"""The AAMI classes and their WFDB symbols. All other beats, paced or unclassifiable, are of class Q."""

_EDGE = 0.5  # seconds from the end of a part that was read, within which a beat may have been missed
_SAME_BEAT = 0.15  # seconds within which two peaks are of one beat, as in ANSI/AAMI EC57


class Span(NamedTuple):
    """A part of a record, in seconds from the start of its file."""

    start: float = 0.0
    stop: float = math.inf

    @classmethod
    def between(cls, start: float | None, stop: float | None) -> "Span":
        """The part that `--start` and `--stop` choose."""
        return cls(float(start or 0), math.inf if stop is None else float(stop))

    def cells(self) -> list[float | None]:
        """As a table's `SPAN_COLUMNS` hold it."""
        return [self.start, self.stop if math.isfinite(self.stop) else None]


class GivenBeat(NamedTuple):
    """A beat. Its group, label or rhythm is "" where that is left to us."""

    sample: float  # from the start of the file
    group: int | str = ""  # a name, or a number that is negative to leave the beat out
    label: str = ""
    rhythm: str = ""
    span: Span = Span()  # the part of the record in which its table lists all the beats that are wanted


@dataclass(frozen=True)
class GivenBeats:
    """The beats of a table or an annotation file, or of several that are laid over each other."""

    rows: list[GivenBeat]

    @classmethod
    def from_samples(cls, samples: Iterable[float], span: Span) -> "GivenBeats":
        return cls([GivenBeat(float(sample), span=span) for sample in samples])

    @property
    def samples(self) -> np.ndarray:
        return np.array([row.sample for row in self.rows])

    @property
    def has_groups(self) -> bool:
        return any(row.group != "" for row in self.rows)

    @property
    def is_edited(self) -> bool:
        """Whether it holds a reader's judgement, and not merely the places of beats."""
        return self.has_groups or any(row.label or row.rhythm for row in self.rows)

    @property
    def names(self) -> list[int | str]:
        """The groups, in the order of their means: the numbers, and then the names."""
        groups = {row.group for row in self.rows} - {""}
        kept = [group for group in groups if isinstance(group, str) or group >= 0]
        return sorted(kept, key=lambda group: (isinstance(group, str), group))

    def checksum(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()

    def at(self, samples: np.ndarray, column: str) -> np.ndarray:
        """The "label" or "rhythm" that is given for each of these samples, or ""."""
        given = {row.sample: cell for row in self.rows if (cell := getattr(row, column))}
        return np.array([given.get(sample, "") for sample in samples.tolist()], str)

    def moved_to(self, samples: np.ndarray, fs: float) -> "GivenBeats":
        """These beats, each moved to the one of the increasing `samples` that marks the same QRS, if any does."""
        nearest = samples[np.searchsorted((samples[1:] + samples[:-1]) / 2, self.samples)]
        places = np.where(np.abs(nearest - self.samples) <= _SAME_BEAT * fs, nearest, self.samples)
        return GivenBeats([row._replace(sample=place) for row, place in zip(self.rows, places.tolist(), strict=True)])

    def within(self, first: float, stop: float) -> "GivenBeats":
        """The beats from sample `first` to before `stop`. A sample of NaN stays, to be refused."""
        return GivenBeats([row for row in self.rows if not (row.sample < first or row.sample >= stop)])

    def covers(self, record: Record) -> bool:
        """Whether one span holds all that was read of the record, give or take the rounding to samples."""
        first, last = (record.first + 1) / record.fs, (record.first + record.signal.shape[1] - 1) / record.fs
        return any(span.start <= first and last <= span.stop for span in {row.span for row in self.rows})

    def over(self, others: "GivenBeats", fs: float) -> "GivenBeats":
        """These beats in their own spans, and the `others` elsewhere."""
        spans = defaultdict(list)
        for row in self.rows:
            spans[row.span].append(row.sample / fs)
        theirs, replaced = others.samples / fs, np.zeros(len(others.rows), bool)
        for span, times in spans.items():
            margin = min(_SAME_BEAT, np.ptp(times) / len(times) / 2 or _SAME_BEAT)  # a mouse's beats are closer
            start = min(span.start and span.start + _EDGE, min(times) - margin)
            replaced |= (start <= theirs) & (theirs < max(span.stop - _EDGE, max(times) + margin))
        kept = [row for row, gone in zip(others.rows, replaced, strict=True) if not gone]
        return GivenBeats(sorted(self.rows + kept, key=lambda row: row.sample))

    def group_numbers(self, record: Record, names: Sequence[int | str]) -> np.ndarray:
        """Each beat's place in `names`, or -1 to leave it out.

        A beat with no group joins the one that holds most beats of its shape. A shape that no group holds gets a
        number after those of `names`.
        """
        places = {name: place for place, name in enumerate(names)}
        numbers = np.array([places.get(row.group, -1) for row in self.rows])
        blank = np.array([row.group == "" for row in self.rows])
        if blank.any():
            peaks = self.samples - record.first
            ours = cut_beats(record.signal, record.fs, peaks)
            shapes = ours.group[np.searchsorted(ours.peaks, peaks)]
            for shape in range(shapes.max() + 1):
                votes = Counter(numbers[(shapes == shape) & (numbers >= 0)].tolist())
                numbers[blank & (shapes == shape)] = max(votes, key=votes.__getitem__, default=len(names) + shape)
        return numbers

    def write(self, path: Path) -> None:
        rows = (
            [int(row.sample), row.group, row.label, FORMAT_VERSION, row.rhythm, *row.span.cells()] for row in self.rows
        )
        write_csv(path, (*GIVEN_COLUMNS, "rhythm", *SPAN_COLUMNS), rows)


def detected_beats(record: Record) -> GivenBeats:
    """The beats that we find ourselves, for the parts of a record that the user's do not cover."""
    return GivenBeats.from_samples(detect_beats(record.signal, record.fs) + record.first, Span())


def annotated_beats(path: str, annotator: str, fs: float) -> GivenBeats:
    """The beats of a WFDB annotation file, with their classes and rhythms. A fusion beat is Q."""
    peaks = read_peaks(path, annotator, fs)
    marks = zip(*(column.tolist() for column in read_annotations(path, annotator, fs)), strict=True)
    symbols = {sample: symbol for sample, symbol in marks if symbol in BEAT_SYMBOLS}
    starts, notes = read_rhythms(path, annotator, fs)
    if set(symbols.values()) == {"N"} and not len(starts):  # a QRS detector calls every beat N, whatever it is
        return GivenBeats.from_samples(peaks, Span())
    labels = {symbol: label for label in "NSV" for symbol in CLASSES[label]}
    order = np.argsort(starts, kind="stable")
    named = np.r_[[""], np.where(np.char.startswith(notes[order], "(AFIB"), *RHYTHMS)]
    rhythms = named[np.searchsorted(starts[order], peaks, side="right")]
    beats = zip(peaks.tolist(), rhythms.tolist(), strict=True)
    return GivenBeats([GivenBeat(float(peak), "", labels.get(symbols[peak], "Q"), rhythm) for peak, rhythm in beats])
