"""Records with a reference: cardiologists' marks in LUDB and the QT Database, and a machine's values in Chapman's."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import wfdb

from torchfrechet.ecg import read_record
from torchfrechet.ecg._internal import WAVES

LEAD_II = 1  # its place in LUDB
SINUS = ("SB", "SR", "ST", "SA")  # of Chapman's rhythms: slow, normal, fast and irregular
WITHOUT_P = ("AFIB", "AF")  # fibrillation and flutter
_SAME_BEAT = 0.15  # s between the peaks that two leads give one beat, at the most
_MARGIN = 10.0  # s kept on either side of the marked stretch
# The quantile over the leads that stands for each mark. For the QRS it is the median: the outermost leads' marks are
# strays, and 20 ms wider than a clinical reading. P and T waves are faint on some leads, where they seem to start late
# and end early, so they take the third outermost of twelve.
_QUANTILES = np.array([2 / 11, 9 / 11, 0.5, 0.5, 0.5, 9 / 11])


@dataclass(frozen=True)
class Marked:
    patient: str  # such as "ludb/17"
    signal: np.ndarray  # (leads, samples)
    fs: float
    peaks: np.ndarray  # (beats,) sample indices
    marks: np.ndarray  # (beats, leads, waves) sample indices, NaN where unmarked; one "lead" if all were read together

    def lead(self, index: int) -> "Marked":
        marked = np.isfinite(self.marks[:, index]).any(1)
        return replace(
            self, signal=self.signal[[index]], peaks=self.peaks[marked], marks=self.marks[marked][:, [index]]
        )


@dataclass(frozen=True)
class Printed:
    """A twelve-lead record, and what a GE machine printed for it."""

    patient: str  # such as "chapman/JS00001"
    signal: np.ndarray  # (leads, samples)
    fs: float
    leads: list[str]
    rhythm: str  # as the database's physicians named it
    intervals: dict[str, float]  # "qrs" and "qt", in seconds
    axes: dict[str, float]  # "qrs" and "t", in degrees


def printed_records(data: Path) -> Iterator[Printed]:
    """Those that `chapman/machine.csv` lists."""
    with (data / "chapman/machine.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            record = read_record(data / "chapman" / row["record"])
            intervals = {"qrs": float(row["QRSDuration"]) / 1000, "qt": float(row["QTInterval"]) / 1000}
            axes = {"qrs": float(row["RAxis"]), "t": float(row["TAxis"])}
            patient = f"chapman/{row['record']}"
            yield Printed(patient, record.signal, record.fs, list(record.leads), row["Rhythm"], intervals, axes)


def marked_records(data: Path) -> Iterator[Marked]:
    for header in [*sorted(data.glob("ludb/*.hea")), *sorted(data.glob("qtdb/*.hea"))]:
        record, database = wfdb.rdrecord(str(header.with_suffix(""))), header.parent.name
        annotators = record.sig_name if database == "ludb" else ["q1c"]
        leads = [_read_marks(header, annotator, record.fs) for annotator in annotators]
        peaks = np.array(list(max(leads, key=len)))
        marks = np.full((len(peaks), len(leads), len(WAVES)), np.nan)
        for lead, beats in enumerate(leads):
            for peak, row in beats.items():
                marks[np.abs(peaks - peak) < _SAME_BEAT * record.fs, lead] = row
        start, stop = max(peaks[0] - round(_MARGIN * record.fs), 0), peaks[-1] + round(_MARGIN * record.fs)
        yield Marked(
            f"{database}/{header.stem}", record.p_signal[start:stop].T, record.fs, peaks - start, marks - start
        )


def _read_marks(header: Path, annotator: str, fs: float) -> dict[int, list[float]]:
    """The marks of the beat at each peak. A file has a letter at each wave's peak, and brackets at its boundaries."""
    notes = wfdb.rdann(str(header.with_suffix("")), annotator)
    text, samples = "".join([" ", *notes.symbol, " "]), np.r_[0, notes.sample, 0]
    letters = [place for place, symbol in enumerate(text) if symbol not in " ()u"]

    def wave(rank: int, letter: str, near: int, seconds: float) -> list[float]:
        place = letters[rank] if 0 <= rank < len(letters) else 0
        if text[place] != letter or abs(samples[place] - samples[near]) >= seconds * fs:
            return [np.nan] * 3
        expected = zip(range(place - 1, place + 2), f"({letter})", strict=True)
        return [samples[at] if text[at] == symbol else np.nan for at, symbol in expected]

    return {
        samples[at]: wave(rank - 1, "p", at, 0.5)[::2]
        + wave(rank, text[at], at, 1)[::2]
        + wave(rank + 1, "t", at, 0.8)[1:]
        for rank, at in enumerate(letters)
        if text[at] not in "pt"
    }


def over_leads(marks: np.ndarray) -> np.ndarray:
    """`(beats, waves)` from `(beats, leads, waves)`; NaN where under half of the leads have a mark."""
    count = np.isfinite(marks).sum(1)
    return np.where(2 * count >= marks.shape[1], _at_rank(marks, (_QUANTILES * (count - 1))[:, None]), np.nan)


def over_beats(values: np.ndarray) -> np.ndarray:
    """The median along the first axis; NaN where under half of the beats have a value."""
    rows = values.reshape(1, len(values), -1)
    count = np.isfinite(rows).sum(1)
    return np.where(2 * count >= len(values), _at_rank(rows, (count[:, None] - 1) / 2), np.nan).reshape(
        values.shape[1:]
    )


def _at_rank(values: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Along axis 1, between whole ranks. NaN sorts last. `np.nanquantile` is far slower, and warns."""
    ordered, rank = np.sort(values, axis=1), rank.clip(0).round(6)
    low, high = (np.take_along_axis(ordered, whole(rank).astype(int), axis=1) for whole in (np.floor, np.ceil))
    return (low + (high - low) * (rank % 1))[:, 0]
