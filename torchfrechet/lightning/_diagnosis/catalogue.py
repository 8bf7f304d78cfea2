"""PTB-XL's list of records, with their folds and diagnoses."""

import ast
import csv
from dataclasses import dataclass
from pathlib import Path

from .._files import named_folder

CLASSES = ("NORM", "MI", "STTC", "CD", "HYP")
FOLDS = range(1, 11)
FILE_COLUMNS = {100: "filename_lr", 500: "filename_hr"}  # by the rate in Hz

_RECORDS, _STATEMENTS = "ptbxl_database.csv", "scp_statements.csv"
_ADVICE = "Download PTB-XL (https://physionet.org/content/ptb-xl/), unpack it and pass its folder as --data.folder"


@dataclass(frozen=True)
class Entry:
    """One record of the database."""

    ecg_id: int
    fold: int
    files: dict[int, Path]  # by the rate in Hz
    labels: tuple[bool, ...]  # for each of CLASSES


def find_database(folder: str | None) -> Path:
    """`folder`, by default `TORCHFRECHET_DATA`, or else the only folder directly inside it that holds PTB-XL."""
    root = named_folder(folder, _ADVICE)
    found = [root] if (root / _RECORDS).is_file() else sorted(file.parent for file in root.glob(f"*/{_RECORDS}"))
    if not found:
        raise FileNotFoundError(f"{root} holds no {_RECORDS}. {_ADVICE}")
    if len(found) > 1:
        raise ValueError(f"{root} holds PTB-XL more than once: pass one of {', '.join(map(str, found))}")
    return found[0]


def read_catalogue(root: Path) -> list[Entry]:
    """The records that have a diagnostic superclass. As usual, a statement counts whatever its likelihood."""
    try:
        statements = _rows(root / _STATEMENTS)
        superclass = {next(iter(row.values())): row["diagnostic_class"] for row in statements}
        entries = [_entry(root, row, superclass) for row in _rows(root / _RECORDS)]
    except (KeyError, ValueError, SyntaxError, TypeError, csv.Error) as error:
        raise ValueError(f"{root}: {_RECORDS} and {_STATEMENTS} are not as PTB-XL has them ({error!r})") from error
    return [entry for entry in entries if any(entry.labels)]


def _entry(root: Path, row: dict[str, str], superclass: dict[str, str]) -> Entry:
    found = {superclass[code] for code in ast.literal_eval(row["scp_codes"])}
    files = {fs: root / row[column] for fs, column in FILE_COLUMNS.items()}
    return Entry(int(row["ecg_id"]), int(row["strat_fold"]), files, tuple(name in found for name in CLASSES))


def _rows(file: Path) -> list[dict[str, str]]:
    with file.open(encoding="utf-8-sig", errors="replace", newline="") as lines:  # only free text is not ASCII
        return list(csv.DictReader(lines))
