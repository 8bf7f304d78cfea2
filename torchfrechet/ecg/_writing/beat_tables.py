"""Read the user's beats: from a list of samples, from a table, or from the edits in a result's own `beats.csv`."""

import math
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from .._labelling import LABELS, RHYTHMS
from .._reading import decode
from .._result_files import GIVEN_COLUMNS
from .given_beats import GivenBeat, GivenBeats, Span
from .given_tables import Row, Table, as_number, read_table
from .measures import BEAT_TABLE, SPAN_COLUMNS
from .tables import as_text

_FIBRILLATION, _OTHER = RHYTHMS
_SPELLINGS = {
    "label": {label: label for label in LABELS},
    "rhythm": dict.fromkeys(["FIBRILLATION", "ATRIAL FIBRILLATION", "AF", "AFIB"], _FIBRILLATION)
    | dict.fromkeys(["OTHER", "SINUS", "N", "FLUTTER"], _OTHER),
}
_EMPTY = ("", "NA", "NAN", "NULL")  # as R, MATLAB and databases write an empty cell


class _Line(NamedTuple):
    """A row of a table of beats."""

    shown: GivenBeat  # as its cells have it
    given: GivenBeat  # without what the row itself shows to be the model's


def read_beats(file: Path, encoding: str | None, span: Span) -> GivenBeats:
    """The beats in `.npy`, a list of samples, or a table with the column `sample`. `span` is theirs if it has none."""
    if not file.is_file():
        raise FileNotFoundError(f"--peaks {file}: no such file")
    try:
        if file.suffix.lower() == ".npy":
            return GivenBeats.from_samples(np.atleast_1d(np.load(file, allow_pickle=False).squeeze()), span)
        text = decode(file.read_bytes(), encoding)
        if table := _table(text):
            return GivenBeats([line.given for line in _lines(file, table, span)])
        return GivenBeats.from_samples(_listed(text), span)
    except (ValueError, TypeError, EOFError) as error:
        raise ValueError(f"--peaks {file}: {error}") from error


def read_edits(file: Path, warps: Path, span: Span, earlier: GivenBeats | None, annotated: bool) -> GivenBeats | None:
    """The beats of a result's `beats.csv`, or None if it has no edit that we read. One that is cut short has none.

    The result's `warps.npz` shows what was written. A cell that is still so keeps the user's `earlier` correction, if
    there is one. In an `annotated` result, a label that is changed to the model's overrules the annotator.
    """
    try:
        table = _table(decode(file.read_bytes()))
        if not table or not table.rows or table.is_cut_short:
            return None
        lines = _lines(file, table, span)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error
    written, kept = _written(warps), {row.sample: row for row in earlier.rows} if earlier else {}
    changes = [_changed_cells(line.shown, written.get(line.shown.sample)) for line in lines]
    if not any(changes) and {line.shown.sample for line in lines} == set(list(written)[: len(lines)]):
        return None
    # Once the user has changed one beat's group, all the groups are the user's.
    regrouped = {"group"} if any("group" in changed for changed in changes) else set()
    rows = []
    for (shown, given), changed in zip(lines, changes, strict=True):
        edits = shown._replace(group=given.group) if annotated and shown.sample in written else given
        before = kept.get(shown.sample, GivenBeat(shown.sample))
        rows.append(before._replace(span=shown.span, **{name: getattr(edits, name) for name in changed | regrouped}))
    return GivenBeats(rows)


def _written(warps: Path) -> dict[float, GivenBeat]:
    """A result's beats by their sample, or none if its `warps.npz` is lost. Early releases wrote no labels."""
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), warps.open("rb") as file, np.load(file) as held:
        peaks = held["peaks"].astype(float)
        rhythms = np.where(held.get("fibrillation", np.zeros(len(peaks))), *RHYTHMS)
        columns = peaks, held["group"], held.get("label", np.full(len(peaks), "")), rhythms
        return {cells[0]: GivenBeat(*cells) for cells in zip(*(column.tolist() for column in columns), strict=True)}
    return {}


def _changed_cells(shown: GivenBeat, written: GivenBeat | None) -> set[str]:
    if written is None:
        return {"label", "rhythm"} | ({"group"} if shown.group != "" else set())
    shown = shown._replace(rhythm=shown.rhythm or _OTHER)  # the cell is written empty where the rhythm is unknown
    return {name for name in ("group", "label", "rhythm") if getattr(shown, name) != getattr(written, name)}


def _table(text: str) -> Table | None:
    return read_table(text, ("sample", "group", "label", "rhythm"), (*BEAT_TABLE, *GIVEN_COLUMNS))


def _listed(text: str) -> list[float]:
    """The samples of a file without a header."""
    lines = enumerate((line.partition("#")[0] for line in text.splitlines()), 1)
    try:
        return [_sample(word, f"line {number}: a peak") for number, line in lines for word in line.split()]
    except ValueError as error:
        raise ValueError(f"{error}; the file must hold one sample index a line, or a column 'sample'") from error


def _lines(file: Path, table: Table, default: Span) -> list[_Line]:
    if "sample" not in table.columns:
        raise ValueError("the file must hold one sample index a line, or a column 'sample'")
    choices = (_choices(file, table, column) for column in ("label", "rhythm", "model_label", "model_rhythm"))
    spans = table.parse(_span)
    usual = next(filter(None, spans), default)  # for a row that the user has added
    cells = zip(table.parse(_place), zip(*choices, strict=True), spans, table.rows.items(), strict=True)
    lines, seen = [], dict[float, GivenBeat]()
    for (sample, group), (label, rhythm, model_label, model_rhythm), span, (number, row) in cells:
        shown = GivenBeat(sample, group, label, rhythm, span or usual)
        if seen.setdefault(sample, shown) != shown:
            raise ValueError(f"line {number}: the beat at sample {sample:.0f} is given twice, and differently")
        given = shown._replace(
            group="" if group == -1 and row.get("reason") == "relabelled" else group,  # its label decides that
            label="" if label == model_label else label,
            rhythm="" if rhythm == model_rhythm else rhythm,
        )
        lines.append(_Line(shown, given))
    return lines


def _choices(file: Path, table: Table, column: str) -> list[str]:
    """Each row's label or rhythm. Another program's table may mean something else by the column's name."""

    def choose(row: Row) -> str:
        cell, spellings = row.get(column, ""), _SPELLINGS[column.removeprefix("model_")]
        if cell.upper() not in (*spellings, *_EMPTY):
            raise ValueError(f"{column} must be one of {', '.join(dict.fromkeys(spellings.values()))}, got {cell!r}")
        return spellings.get(cell.upper(), "")

    try:
        return table.parse(choose)
    except ValueError as error:
        if {"model_label", "format_version"} & {*table.columns}:
            raise
        warnings.warn(f"{file}: {error}, so the column is passed over", stacklevel=2)
        return [""] * len(table.rows)


def _place(row: Row) -> tuple[float, int | str]:
    """The row's sample and group."""
    sample, cell = _sample(row.get("sample", ""), "sample"), row.get("group", "")
    if math.isnan(number := as_number(cell)) and not re.fullmatch(r"\W*\d[\W\d]*", cell):  # `(1)` is no name
        return sample, "" if cell.upper() in _EMPTY else as_text(cell)
    if not number.is_integer():
        raise ValueError(f"group must be a whole number or a name, got {cell!r}")
    return sample, int(number)


def _sample(cell: str, name: str) -> float:
    if not (sample := as_number(cell)).is_integer():
        raise ValueError(f"{name} must be a whole sample index, with no separator of thousands, got {cell!r}")
    return sample


def _span(row: Row) -> Span | None:
    cells = [row.get(name, "") for name in SPAN_COLUMNS]
    start, stop = (None if cell.upper() in _EMPTY else as_number(cell) for cell in cells)
    if not (span := Span.between(start, stop)).start < span.stop:
        raise ValueError(f"{' and '.join(SPAN_COLUMNS)} must be increasing seconds, got {cells[0]!r} and {cells[1]!r}")
    return None if start is None else span
