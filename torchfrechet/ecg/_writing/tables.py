"""Write tables in which the user's text stays text."""

import csv
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..._archive import replacing_file
from .swap import naming_failure


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file whole, or leave `path` as it was. Text that comes from the user goes through `as_text` first."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with naming_failure(path), replacing_file(path) as new:
        write_csv(new, header, rows)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8 with commas, in place. None is an empty cell."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def readable(text: str) -> str:
    r"""`text` with each byte of a file name that is not UTF-8 spelt out, as in `caf\xe9`."""
    with suppress(UnicodeError):
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return text.encode(errors="backslashreplace").decode()


def as_text(name: str | os.PathLike[str]) -> str:
    """A spreadsheet runs a cell that starts like a formula, and some split cells at semicolons and tabs."""
    text = "".join(letter if letter.isprintable() and letter != ";" else " " for letter in readable(str(name))).strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
