"""The marks that a user gives, and the table that holds those of a whole cohort."""

import math
from collections.abc import Mapping
from pathlib import Path

from .._measuring import WAVES, check_waves
from .tables import read_table

Marks = dict[int, dict[str, float | None]]
"""Seconds from the R peak, by group and name. NaN says that there is no such mark, and None leaves it to us again."""

_WORDS = {"none": math.nan, "auto": None}
_COLUMNS = {f"{name}_ms": name for name in WAVES}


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


def read_marks(file: Path) -> tuple[dict[tuple[str, str], Marks], list[str]]:
    """Each record's marks, under `("folder", name)` or `("record", name)`; and the other columns of times."""
    try:
        columns, rows = read_table(file)
    except FileNotFoundError:
        raise FileNotFoundError(f"--corrections {file}: no such file") from None
    except ValueError as error:
        raise ValueError(f"--corrections {file}: {error}") from error
    if not {"record", "folder"} & {*columns} or not _COLUMNS.keys() & {*columns}:
        raise ValueError(f"--corrections {file} must have the column record, and some of {', '.join(_COLUMNS)}")
    records: dict[tuple[str, str], Marks] = {}
    for number, row in enumerate(rows, 1):
        try:
            if marks := {name: _time(column, row[column]) for column, name in _COLUMNS.items() if row.get(column)}:
                key = "folder" if row.get("folder") else "record"
                _add(records.setdefault((key, row.get(key, "")), {}), row.get("group") or "0", marks)
        except ValueError as error:
            raise ValueError(f"--corrections {file}, row {number}: {error}") from error
    return records, [
        name for name in columns if name not in _COLUMNS and (name.endswith(("_ms", "_s")) or name in WAVES)
    ]


def _add(groups: Marks, group: str, marks: dict[str, float | None]) -> None:
    if not (number := group.removesuffix(".0")).isdecimal():
        raise ValueError(f"group must be a whole number from 0, got {group!r}")
    held = groups.setdefault(int(number), {})
    if twice := held.keys() & marks.keys():
        raise ValueError(f"{min(twice)} of group {number} is given twice for this record")
    held |= marks
    check_marks(held)


def _time(column: str, cell: str) -> float | None:
    if cell.lower() in _WORDS:
        return _WORDS[cell.lower()]
    try:
        milliseconds = float(cell.replace(",", "."))
    except ValueError:
        milliseconds = math.nan
    if not math.isfinite(milliseconds):
        raise ValueError(f"{column} must be a number of ms, none or auto, got {cell!r}")
    return milliseconds / 1000
