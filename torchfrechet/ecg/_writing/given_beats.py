"""The beats that a user gives: a list of samples, or a table with their groups and labels."""

import hashlib
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from .._beats import cut_beats
from .._labelling import LABELS
from .._reading import Record
from .._result_files import GIVEN_COLUMNS
from .._trends import FIBRILLATION
from .folders import FORMAT_VERSION
from .measures import BEAT_TABLE
from .tables import as_text, read_table, write_csv

_Row = dict[str, str]


@dataclass(frozen=True)
class GivenBeats:
    """Samples from the start of the file. A group is a number, negative to leave a beat out, or a name.

    A group or a label is "" where the user leaves it to us.
    """

    samples: list[float]
    groups: list[int | str]
    labels: list[str]

    @classmethod
    def from_samples(cls, samples: np.ndarray) -> "GivenBeats":
        return cls(samples.tolist(), [""] * len(samples), [""] * len(samples))

    @property
    def has_groups(self) -> bool:
        return any(group != "" for group in self.groups)

    @property
    def is_edited(self) -> bool:
        """Whether it holds a reader's judgement, and not merely places."""
        return self.has_groups or any(self.labels)

    @property
    def names(self) -> list[int | str]:
        """The groups, in the order of their means: the numbers, and then the names."""
        kept = {group for group in self.groups if group != "" and not (isinstance(group, int) and group < 0)}
        return sorted(kept, key=lambda group: (isinstance(group, str), group))

    def checksum(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()

    def within(self, first: float, stop: float) -> "GivenBeats":
        """Those from sample `first` to before `stop`. NaN stays, to be refused."""
        rows = [row for row, sample in enumerate(self.samples) if not (sample < first or sample >= stop)]
        columns: list[Any] = [self.samples, self.groups, self.labels]
        return GivenBeats(*([column[row] for row in rows] for column in columns))

    def group_numbers(self, record: Record, names: Sequence[int | str]) -> np.ndarray:
        """Each beat's place in `names`, or -1. A beat with no group joins the one that holds most of its shape."""
        places = {name: place for place, name in enumerate(names)}
        numbers = np.array([places.get(group, -1) for group in self.groups])
        blank = np.array([group == "" for group in self.groups])
        if blank.any():
            peaks = np.array(self.samples) - record.first
            ours = cut_beats(record.signal, record.fs, peaks)
            shapes = ours.group[np.searchsorted(ours.peaks, peaks)]
            votes: dict[int, Counter[int]] = defaultdict(Counter)
            for shape, number in zip(shapes, numbers, strict=True):
                if shape >= 0 and number >= 0:
                    votes[shape][number] += 1
            numbers[blank] = [max(votes[shape], key=votes[shape].__getitem__, default=-1) for shape in shapes[blank]]
        return numbers

    def write(self, path: Path) -> None:
        rows = zip(self.samples, self.groups, self.labels, strict=True)
        write_csv(path, GIVEN_COLUMNS, ([int(sample), *cells, FORMAT_VERSION] for sample, *cells in rows))


def read_beats(file: Path) -> GivenBeats:
    """From `.npy`, a sample index to a line, or a table with the column `sample`."""
    if not file.is_file():
        raise FileNotFoundError(f"--peaks {file}: no such file")
    try:
        if file.suffix.lower() == ".npy":
            return GivenBeats.from_samples(np.atleast_1d(np.load(file, allow_pickle=False).squeeze()).astype(float))
        columns, rows = read_table(file)
        if "sample" not in columns:
            return GivenBeats.from_samples(np.array(file.read_text("utf-8-sig").split(), float))
        samples = [float(row.get("sample", "")) for row in rows]
    except (ValueError, TypeError, EOFError) as error:
        raise ValueError(f"--peaks {file} must hold one sample index a line, or a column 'sample' ({error})") from error
    return GivenBeats(samples, [_group(row) for row in rows], _labels(file, columns, rows, samples))


def was_edited(table: Path, warps: Path) -> bool:
    """Whether a result's `beats.csv` says anything else than its `warps.npz`. One that is cut short says only less."""
    with (
        suppress(OSError, ValueError, KeyError, EOFError, BadZipFile),
        warps.open("rb") as file,
        np.load(file) as stored,
    ):
        columns, rows = read_table(table)
        if "sample" not in columns or b"\0" in table.read_bytes():
            return False
        rows = rows[:-1] if rows and len(rows[-1]) < len(columns) else rows
        if rows and not set(columns) <= set(BEAT_TABLE):
            return True
        for row in rows:
            row["rhythm"] = str(int(row.get("rhythm") == FIBRILLATION))
        ours = {"sample": stored["peaks"], "group": stored["group"], "label": stored.get("label")}
        ours["rhythm"] = stored.get("fibrillation")
        return any(
            [_number_or_name(row.get(name, "")) for row in rows] != values[: len(rows)].tolist()
            for name, values in ours.items()
            if name in columns and values is not None
        )
    return False


def _group(row: _Row) -> int | str:
    return _number_or_name(row.get("group", ""))


def _number_or_name(cell: str) -> int | str:
    with suppress(ValueError):
        if float(cell).is_integer():  # pandas writes 1.0 in a column that has a blank
            return int(float(cell))
    return as_text(cell)


def _labels(file: Path, columns: list[str], rows: list[_Row], samples: list[float]) -> list[str]:
    """Those that are not the model's own."""
    labels = [row.get("label", "").upper() for row in rows]
    if unknown := set(labels) - {*LABELS, ""}:
        message = f"{file}: a label must be one of {', '.join(LABELS)}, got {min(unknown)!r}"
        if "model_label" in columns:
            raise ValueError(message)
        warnings.warn(f"{message}, so the column is passed over", stacklevel=2)  # it is another program's table
        return [""] * len(rows)
    labels = ["" if label == row.get("model_label") else label for label, row in zip(labels, rows, strict=True)]
    seen: dict[float, str] = {}
    for sample, label in zip(samples, labels, strict=True):
        if label and seen.setdefault(sample, label) != label:
            raise ValueError(f"{file}: the beat at sample {sample:.0f} is given twice, with different labels")
    return labels
