"""Find the table in a text file: its delimiter, its first row and its columns."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise, zip_longest
from typing import NamedTuple

from ..units import UNIT_KEY
from .cells import is_clock, is_missing, is_number, trim

MAX_CELLS = 1000  # in a line, counting those that hold text or nothing
_SAMPLE = 2000  # lines that decide the delimiter and the kind of each column


class Layout(NamedTuple):
    """Where a table lies and what it holds."""

    delimiter: str
    start: int  # the first line of values, from 0
    width: int
    kinds: dict[int, str]  # "number", "clock" or "any" (text counts as missing) for each column of values
    text: set[int]  # the columns of text; any others are empty in the lines that were looked at
    numbered: bool  # whether the first column numbers the rows from 1


def split(lines: Iterable[str], delimiter: str) -> list[list[str]]:
    """The cells of each line, as they stand."""
    if delimiter == " ":
        lines = map(str.strip, lines)
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def cells_of(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line, without the empty ones at its end."""
    cells = [trim(cell) for cell in split([line], delimiter)[0]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "//")) and not is_missing(re.split(r"[\s,;|]", line)[0])


def find_delimiter(lines: list[str]) -> str:
    """The delimiter of the table that fills most of `lines`."""
    body = _body(lines)
    present = [mark for mark in "\t;|, " if 2 * sum(mark in line.strip(" \n") for line in body) >= len(body)]
    if present and present[0] in "\t;|":
        return present[0]
    if present == [",", " "]:
        return max(present, key=lambda mark: _share_of_values(body, mark))
    if present == [" "]:
        return " "
    return ";" if _is_decimal_comma(lines, body) else ","


def find_layout(lines: list[str], delimiter: str) -> Layout:
    """The layout of the table that fills most of `lines`."""
    columns = list(zip_longest(*(cells_of(line, delimiter) for line in _body(lines)), fillvalue=""))
    kinds = {i: kind for i, column in enumerate(columns) if (kind := _kind(column))}
    if not kinds or _share_of_values(_body(lines), delimiter) < 0.1 or len(columns[0]) < 2:
        raise ValueError("the file holds no table of numbers")
    if delimiter == "," and any(_is_fraction(column) for column in columns[1:]):
        raise ValueError("commas part both columns and decimals; save the table with semicolons or decimal points")
    _refuse_stacked_leads(columns)

    text = {i for i, cells in enumerate(columns) if i not in kinds and not all(map(is_missing, cells))}
    start = _find_start(lines, delimiter, columns)
    numbered = len(columns) > 1 and cells_of(lines[start], delimiter)[0] == "1" and _rises(columns[0])
    return Layout(delimiter, start, len(columns), kinds, text, numbered)


def _body(lines: list[str]) -> list[str]:
    """A sample of the table's rows: the last of the lines that hold a digit, which lie below any header."""
    lines = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    return lines[len(lines) // 3 :][-_SAMPLE:]


def _kind(cells: Sequence[str]) -> str | None:
    """What most of `cells` are, leaving the missing ones aside."""
    cells = [cell for cell in cells if not is_missing(cell)]
    for kind, test in (("number", is_number), ("clock", is_clock)):
        if 2 * sum(map(test, cells)) > len(cells):
            return kind
    return None


def _share_of_values(lines: list[str], delimiter: str) -> float:
    cells = [cell for line in lines[:100] for cell in cells_of(line, delimiter) if cell]
    return sum(is_number(cell) or is_clock(cell) for cell in cells) / max(len(cells), 1)


def _find_start(lines: list[str], delimiter: str, columns: list[tuple[str, ...]]) -> int:
    """The first line that has a value, not a word, in the table's first column of values."""
    (key, kind), *others = ((i, kind) for i, column in enumerate(columns) if (kind := _kind(column)))

    def is_data(line: str) -> bool:
        cells = cells_of(line, delimiter)[key:]
        if not cells or is_comment(line):
            return False
        if is_missing(cells[0]):
            if all(map(is_missing, cells)):
                return bool("".join(cells).strip("-"))  # dashes alone are a rule, or stand for no unit
            return any(map(is_number, cells)) and cells[1:] != _numbering(cells[1:])
        is_damaged = re.search(r"^[^:=]*\d$", cells[0]) and len(cells) > 2 and all(map(is_number, cells[1:]))
        return _kind(cells[:1]) == kind or bool(is_damaged)

    for i, line in enumerate(lines):
        if not is_data(line):
            continue
        cells = cells_of(line, delimiter)
        following = [later for later in lines[i + 1 : i + 30] if cells_of(later, delimiter)]
        # A title may begin with a number ("12 lead ECG"), and pandas numbers the columns that have no name.
        is_partial = not all(_kind(cells[j : j + 1]) for j, _ in others)
        is_title = is_partial and not all(map(is_data, following)) and not any(map(is_missing, cells))
        is_numbering = others and cells == _numbering(cells) and "." in "".join(following) and not _rises(columns[0])
        if not is_title and not is_numbering:
            return i
    raise ValueError("the file holds no table of numbers")


def _numbering(cells: list[str]) -> list[str]:
    return [str(i) for i in range(len(cells))]


def _rises(cells: Sequence[str]) -> bool:
    """Whether `cells` are strictly increasing numbers, as times and row numbers are."""
    numbers = [float(cell) for cell in cells if re.fullmatch(r"-?\d+(\.\d*)?", cell)]
    return len(numbers) > 2 and all(a < b for a, b in pairwise(numbers))


def _is_fraction(cells: Sequence[str]) -> bool:
    """Whether `cells` are what follows a decimal comma: digits, of which some but not all begin with a zero."""
    digits = {cell for cell in cells if cell}
    padded = {cell for cell in digits if re.fullmatch(r"0\d+", cell)}
    return all(map(str.isdigit, digits)) and 2 < len(padded) < len(digits)


def _is_decimal_comma(lines: list[str], body: list[str]) -> bool:
    """Whether lines such as `-12,345` are one column with decimal commas, not two of integers."""
    matches = [re.fullmatch(r"([-+−]?[\d.]*\d)(?:,(\d+(?:[eE][-+]?\d+)?))?", line.strip()) for line in body]
    pairs = [(match[1], match[2]) for match in matches if match]
    fractions = [fraction for _, fraction in pairs if fraction]
    if len(pairs) < 0.9 * len(body) or not fractions or _rises([whole for whole, _ in pairs]):
        return False
    # A sign after the comma, or a decimal point before it, starts or ends another number.
    if any(re.search(r",[-+−]|\.(?!\d{3}[.,\n])|^\D?0\.", line) for line in body if re.match(r"\D?\d.*,", line)):
        return False
    if any(re.fullmatch("[-−]0", whole) or re.match(r"0\d|.*[eE]", fraction or "") for whole, fraction in pairs):
        return True
    # If these were decimals, at least one of so many would begin with a zero.
    if sum(len(fraction) > 1 for fraction in fractions) > 100:
        return False
    first = next(i for i, line in enumerate(lines) if re.fullmatch(r"[-+−\d.,]*\d", line.strip()))
    if names := next(filter(None, (cells_of(line, ",") for line in reversed(lines[:first]))), None):
        if len(names) == 1 or UNIT_KEY.fullmatch(names[0]):
            return True
        if not re.match(r"\d", names[1]):
            return False
    example = next(f"{whole},{fraction}" for whole, fraction in pairs if fraction)
    raise ValueError(f"{example!r} may be one number or two; put a line of column names above the table")


def _refuse_stacked_leads(columns: list[tuple[str, ...]]) -> None:
    """Refuse rows such as `time,lead,value`, which would pass for one lead at several times the rate."""
    for labels in columns:
        period = len(set(labels))
        if 1 < period < 16 and len(labels) > 4 * period and labels[period:] == labels[:-period]:
            for times in columns:
                if {len(list(run)) for _, run in groupby(times[period:-period])} - set(range(period)) == {period}:
                    raise ValueError("the rows take turns between leads; give each lead a column of its own")
