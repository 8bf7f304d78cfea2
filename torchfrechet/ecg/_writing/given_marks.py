"""The marks that a user gives, and the table that holds those of a whole cohort."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from .._measuring import WAVES, check_waves
from .._reading import decode
from .given_tables import Row, as_number, read_table
from .measures import GROUP_MEASURES, MORE_MEASURES

Marks = dict[int, dict[str, float | None]]
"""Seconds from the R peak, by group and name. NaN says that there is no such mark, and None leaves it to us again."""

_WORDS = {"none": math.nan, "auto": None}
_COLUMNS = {f"{name}_ms": name for name in WAVES}
_LONGEST_WINDOW = 2  # seconds on either side of the peak, so that any mark in seconds is a smaller number than this


def check_marks(marks: Mapping[str, float | None]) -> None:
    """Refuse a group's marks if a name is unknown, or they are out of order."""
    check_waves({name: math.nan if time is None else time for name, time in marks.items()})


def overlaid(*layers: Mapping[int, Mapping[str, float | None]] | None) -> Marks:
    """Each mark as the last layer that names it has it."""
    merged: Marks = {}
    for layer in layers:
        for group, marks in (layer or {}).items():
            merged[group] = {**merged.get(group, {}), **marks}
    return merged


def read_marks(file: Path, encoding: str | None) -> tuple[dict[tuple[str, str], Marks], list[str]]:
    """Each record's marks, under `("folder", name)` or `("record", name)`; and the unread columns of times."""
    records: dict[tuple[str, str], Marks] = {}

    def add(row: Row) -> None:
        if marks := {name: _time(column, row[column]) for column, name in _COLUMNS.items() if row.get(column)}:
            key = "folder" if row.get("folder") else "record"
            if not row.get(key):
                raise ValueError("record is empty")
            _add(records.setdefault((key, row[key]), {}), row.get("group") or "0", marks)

    if not file.is_file():
        raise FileNotFoundError(f"--corrections {file}: no such file")
    try:
        text = decode(file.read_bytes(), encoding)
        table = read_table(text, ["record", "folder", "group", *_COLUMNS], [*GROUP_MEASURES, *MORE_MEASURES])
        if not table or not {"record", "folder"} & {*table.columns} or not _COLUMNS.keys() & {*table.columns}:
            raise ValueError(f"the table must have the column record, and some of {', '.join(_COLUMNS)}")
        table.parse(add)
    except ValueError as error:
        raise ValueError(f"--corrections {file}: {error}") from error
    times = [name for name in table.columns if name.endswith(("_ms", "_s")) or name in WAVES]
    return records, [name for name in times if name not in _COLUMNS]


def _add(groups: Marks, group: str, marks: dict[str, float | None]) -> None:
    number = as_number(group)
    if not (number.is_integer() and number >= 0):
        raise ValueError(f"group must be a whole number from 0, got {group!r}")
    held = groups.setdefault(int(number), {})
    if twice := held.keys() & marks.keys():
        raise ValueError(f"{min(twice)} of group {number:.0f} is given twice for this record")
    held |= marks
    check_marks(held)


def _time(column: str, cell: str) -> float | None:
    """The seconds that a cell means. It is in ms, unless it names its own unit."""
    if cell.lower() in _WORDS:
        return _WORDS[cell.lower()]
    digits, unit, *_ = [*re.split(r"(m?s)$", cell.lower()), ""]
    number = as_number(digits)
    if not math.isfinite(number):
        raise ValueError(f"{column} must be a number of ms, none or auto, got {cell!r}")
    if not unit and abs(number) < _LONGEST_WINDOW and not number.is_integer():
        raise ValueError(
            f"{column} is in ms, but {cell!r} looks like seconds: write {1000 * number:g}, or else '{cell} ms'"
        )
    return number if unit == "s" else number / 1000
