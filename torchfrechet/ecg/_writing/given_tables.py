"""Read a table that a person has typed or saved from a spreadsheet, and refuse one that could be misread."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product
from typing import TypeVar

from .._result_files import column_name

Row = dict[str, str]
_Parsed = TypeVar("_Parsed")

_DELIMITERS = ",;\t|"
_TITLE_LINES = 100  # the header is sought among so many lines
_RESEMBLANCE = 0.75  # difflib's ratio from which a name counts as a misspelling: `grp` has it with `group`


@dataclass(frozen=True)
class Table:
    """The names of the columns, in lower case, and the rows by their line in the file."""

    columns: list[str]
    rows: dict[int, Row]  # a short row lacks its last keys
    is_cut_short: bool  # whether the file ends in the middle of its last row

    def parse(self, read_row: Callable[[Row], _Parsed]) -> list[_Parsed]:
        """What `read_row` makes of each row. Its ValueError is raised again with the number of the line."""
        parsed = []
        for line, row in self.rows.items():
            try:
                parsed.append(read_row(row))
            except ValueError as error:
                raise ValueError(f"line {line}: {error}") from error
        return parsed


def read_table(text: str, wanted: Collection[str], others: Collection[str]) -> Table | None:
    """The table in `text`, or None if no line names any of the `wanted` columns.

    The header is the line that names the most of them, so that titles and Excel's `sep=` line are passed over.
    `others` are the columns that we write ourselves, which are never taken for misspellings.
    """
    lines = io.StringIO(text.rstrip("\0\x1a"), newline=None).readlines()

    def count_wanted(choice: tuple[int, str]) -> int:
        with suppress(csv.Error):
            return len(set(wanted).intersection(_names(lines[choice[0]], choice[1])))
        return 0

    best = max(product(range(min(len(lines), _TITLE_LINES)), _DELIMITERS), key=count_wanted, default=None)
    if best is None or not count_wanted(best):
        return None
    top, delimiter = best
    columns = _names(lines[top], delimiter)
    _check_columns(columns, wanted, others, top + 1)
    reader = csv.reader(lines[top + 1 :], delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, line, is_short = {}, top + 2, False
    try:
        for cells in ([cell.strip() for cell in cells] for cells in reader):
            if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                if len(cells) > len(columns):  # even by an empty cell, since a decimal comma may have shifted the row
                    raise ValueError(
                        f"line {line}: the cell {cells[len(columns)]!r} lies beyond the header's {len(columns)} "
                        f"columns; name its column, or put quotes round a cell that holds {delimiter!r}"
                    )
                rows[line], is_short = dict(zip(columns, cells, strict=False)), len(cells) < len(columns)
            line = top + 2 + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line}: a quote is not closed, or this is no table ({error})") from error
    return Table(columns, rows, is_short and not lines[-1].endswith("\n"))


def _names(line: str, delimiter: str) -> list[str]:
    return [column_name(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _check_columns(columns: list[str], wanted: Collection[str], others: Collection[str], line: int) -> None:
    absent = [name for name in wanted if name not in columns]
    for name in columns:
        if name in wanted and columns.count(name) > 1:
            raise ValueError(f"line {line}: the column {name} is there twice")
        if name not in (*wanted, *others) and (meant := get_close_matches(name, absent, 1, _RESEMBLANCE)):
            raise ValueError(f"line {line}: is the column {name!r} meant to be {meant[0]}? Rename it either way")


def as_number(cell: str) -> float:
    """The number in a cell, which may have a decimal comma, any kind of dash or spaces between digits; else NaN."""
    with suppress(ValueError):
        plain = re.sub(r"[\s']", "", unicodedata.normalize("NFKC", cell)).replace(",", ".")
        return float(re.sub("[\u2010-\u2015\u2212]", "-", plain))
    return math.nan
