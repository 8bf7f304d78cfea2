"""Turn the rows of a text table into numbers."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, zip_longest

import numpy as np

from .cells import decimal_marks, is_number, to_number, to_seconds, trim
from .layout import Layout, is_comment, split

LINES = 20_000  # parsed at a time; the first so many decide the layout
_HEADING = re.compile(r"[#%/\s\"']*([^\W\d_][^\d:=,;\t\n]*)")  # the words with which a line of a header begins
_MAX_FOOTER = 50  # lines
_MAX_SPACING = 3  # more empty rows together than this are missing samples


def read_rows(head: list[str], rest: Iterator[str], layout: Layout, preamble: list[str]) -> np.ndarray:
    """The table's values, `(len(layout.kinds), rows)`. A footer is dropped; any other stray text is an error."""
    blocks: list[np.ndarray] = []
    blanks: list[np.ndarray] = []
    faults: dict[int, str] = {}  # by row, its first cell that is no value
    headings = {match[1] for line in preamble if (match := _HEADING.match(line))}
    for lines in chain([head], iter(lambda: list(islice(rest, LINES)), [])):
        offset = sum(map(len, blanks))
        _refuse_blocks(lines, headings, layout.start + offset + 1)
        columns = _split_columns(lines, layout, layout.start + offset + 1)
        if not blocks:
            marks = decimal_marks([[trim(cell) for cell in cells] for cells in columns])
        parsed = [_parse(*column) for column in zip(columns, layout.kinds.values(), marks, strict=True)]
        blocks.append(np.array([values for values, _ in parsed]))
        for _, bad in reversed(parsed):
            faults |= {offset + row: cell for row, cell in bad.items()}

        blanks.append(np.isnan(blocks[-1][0]))
        for row in np.flatnonzero(blanks[-1]).tolist():
            # A lone "" is how pandas writes a missing sample.
            is_empty = not any(trim(cells[row]) for cells in columns) and (len(columns) > 1 or '"' not in lines[row])
            blanks[-1][row] = is_empty or offset + row in faults
        if len(faults) > _MAX_FOOTER:
            break

    blank = np.concatenate(blanks)
    end = np.flatnonzero(~blank).max(initial=0) + 1
    if faults and (min(faults) < end or len(faults) > _MAX_FOOTER):
        raise ValueError(f"line {layout.start + min(faults) + 1}: {faults[min(faults)][:40]!r} is not a number or time")
    return np.concatenate(blocks, axis=1)[:, :end][:, _kept(blank[:end])]


def _refuse_blocks(lines: list[str], headings: set[str], first_line: int) -> None:
    """Refuse a table amid which the header comes again: its rows would pass for one unbroken recording."""
    again = {
        match[1]: row for row, line in enumerate(lines) if (match := _HEADING.match(line)) and match[1] in headings
    }
    if not again or len(again) < min(2, len(headings)):
        return
    if any(re.match(r"\W*\d", line) and not is_comment(line) for line in lines[max(again.values()) + 1 :]):
        advice = "save them with save -v7" if "Created by Octave " in headings else "give each a file of its own"
        line = first_line + min(again.values())
        raise ValueError(
            f"line {line}: the header comes again, so the file holds several blocks or variables; {advice}"
        )


def _split_columns(lines: list[str], layout: Layout, first_line: int) -> list[Sequence[str]]:
    """The cells of each column that holds values."""
    rows = split(("" if is_comment(line) else line for line in lines), layout.delimiter)
    if len(rows) < len(lines):
        row = next((row for row, line in enumerate(lines) if line.count('"') % 2), 0)
        raise ValueError(f"line {first_line + row}: a quote is left open")
    for row, cells in enumerate(rows):
        if len(cells) > layout.width and any(map(is_number, cells[layout.width :])) and is_number(trim(cells[0])):
            raise ValueError(f"line {first_line + row} has {len(cells)} cells, but the table has {layout.width}")
    if len(rows) > 1 and not lines[-1].endswith("\n") and len(rows[-1]) < len(rows[-2]) and rows[-2][-1]:
        rows[-1] = []  # the logger stopped partway through its last line
    columns = list(islice(zip_longest(*rows, fillvalue=""), layout.width))
    return [columns[i] if i < len(columns) else [""] * len(rows) for i in layout.kinds]


def _parse(cells: Sequence[str], kind: str, decimal: str) -> tuple[np.ndarray, dict[int, str]]:
    """The value of each cell and, by row, the cells that have none."""
    if kind == "number" and decimal != ",":
        with suppress(ValueError):  # plain numbers, at speed
            return np.array(cells, dtype=float), {}
    values, bad = np.full(len(cells), np.nan), {}
    for row, cell in enumerate(cells):
        try:
            values[row] = to_seconds(cell) if kind == "clock" else to_number(cell, decimal)
        except ValueError:
            bad[row] = trim(cell)
    return values, {} if kind == "any" else bad


def _kept(blank: np.ndarray) -> np.ndarray | slice:
    """The rows that are samples: those with values, and long runs of empty ones."""
    from scipy.ndimage import binary_opening

    return ~blank | binary_opening(blank, np.ones(_MAX_SPACING + 1)) if blank.any() else slice(None)
