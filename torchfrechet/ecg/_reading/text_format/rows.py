"""Turn the rows of a text table into numbers.

pandas splits the rows and converts plain numbers, a block of lines at a time. A column that it leaves as text, such as
clock times or numbers with thousands separators, is converted cell by cell, so that an error can name the line.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice, zip_longest

import numpy as np

from ..source import MAX_CHANNELS
from .cells import decimal_marks, is_number, to_number, to_seconds, trim
from .layout import MAX_CELLS, Layout, cells_of, is_comment, split

LINES = 20_000  # Lines are parsed in blocks of this many, and the first block decides the layout.
_HEADING = re.compile(r"\n[#%/ \t\"']*([^\W\d_][^\d:=,;\t\n]*)")  # the words with which a header's line begins
_MAX_FOOTER = 50  # lines
_MAX_SPACING = 3  # Up to this many empty rows together are only spacing. More are missing samples.


def read_rows(head: list[str], rest: Iterator[str], layout: Layout, preamble: list[str]) -> np.ndarray:
    """The table's values, `(len(layout.kinds), rows)`. A footer is dropped, and any other stray text is an error."""
    rows = (cells_of(line, layout.delimiter) for line in head if not is_comment(line))
    cells = dict(enumerate(islice(zip_longest(*rows, fillvalue=""), layout.width)))
    marks = dict(zip(layout.kinds, decimal_marks([cells.get(i, ()) for i in layout.kinds]), strict=True))
    headings = set(_HEADING.findall("".join(["\n", *preamble])))

    blocks: list[np.ndarray] = []
    blanks: list[np.ndarray] = []  # which rows of each block hold no sample
    faults: dict[int, str] = {}  # for each faulty row, its first cell that is not a value
    for lines in chain([head], iter(lambda: list(islice(rest, LINES)), [])):
        offset = sum(map(len, blanks))
        _refuse_repeated_header(lines, headings, layout.start + offset + 1)
        lines = _cleaned(lines, layout.delimiter)
        columns = _read_columns(lines, layout, marks, layout.start + offset + 1)
        parsed = [_parse(*column) for column in zip(columns, layout.kinds.values(), marks.values(), strict=True)]
        blocks.append(np.array([values for values, _ in parsed]))
        for _, bad in reversed(parsed):
            faults |= {offset + row: cell for row, cell in bad.items()}

        blanks.append(np.isnan(blocks[-1][0]))
        for row in np.flatnonzero(blanks[-1]).tolist():
            is_empty = not any(cell for i, cell in enumerate(cells_of(lines[row], layout.delimiter)) if i in marks)
            is_sample = len(parsed) == 1 and '"' in lines[row]  # pandas writes a missing sample as a lone ""
            blanks[-1][row] = (is_empty and not is_sample) or offset + row in faults
        if len(faults) > _MAX_FOOTER:
            break

    blank = np.concatenate(blanks)
    end = np.flatnonzero(~blank).max(initial=0) + 1
    if faults and (min(faults) < end or len(faults) > _MAX_FOOTER):
        raise ValueError(f"line {layout.start + min(faults) + 1}: {faults[min(faults)][:40]!r} is not a number or time")
    return np.concatenate(blocks, axis=1)[:, :end][:, _sample_rows(blank[:end])]


def _refuse_repeated_header(lines: list[str], headings: set[str], first_line: int) -> None:
    """Refuse a table in which the header comes again, since its blocks would pass for one unbroken recording."""
    if headings.isdisjoint(_HEADING.findall("".join(["\n", *lines]))):
        return
    matches = (_HEADING.match(f"\n{line}") for line in lines)
    again = {match[1]: row for row, match in enumerate(matches) if match and match[1] in headings}
    below = lines[max(again.values()) + 1 :]
    if len(again) >= min(2, len(headings)) and any(re.match(r"\W*\d", line) and not is_comment(line) for line in below):
        advice = "save them with save -v7" if "Created by Octave " in headings else "give each a file of its own"
        line = first_line + min(again.values())
        raise ValueError(
            f"line {line}: the header comes again, so the file holds several blocks or variables; {advice}"
        )


def _cleaned(lines: list[str], delimiter: str) -> list[str]:
    """`lines` without trailing delimiters. Comments are blanked, and so is a last line that a logger did not finish."""
    rows = ["" if is_comment(line) else line.rstrip(f"{delimiter} \n") for line in lines]
    if not lines[-1].endswith("\n"):
        *before, last = split(lines[-2:], delimiter)
        if before and len(last) < len(before[0]) and before[0][-1] and rows[-2]:
            rows[-1] = ""
    return rows


def _check_widths(rows: list[str], layout: Layout, first_line: int) -> int:
    """Refuse a row that holds more numbers than the table has columns. Returns how many cells any row may have."""
    delimiter = layout.delimiter
    counts = [len(row.split()) if delimiter == " " else row.count(delimiter) + 1 for row in rows]
    if (most := max(*counts, max(layout.kinds) + 1)) > MAX_CELLS:  # pandas would pad every row to that width
        raise ValueError(f"{most:,} columns are past the limit of {MAX_CHANNELS}")
    for row in np.flatnonzero(np.array(counts) > layout.width):
        cells = cells_of(rows[row], delimiter)
        if any(map(is_number, cells[layout.width :])) and is_number(cells[0]):
            raise ValueError(f"line {first_line + row} has {len(cells)} cells, but the table has {layout.width}")
    return most


def _read_columns(rows: list[str], layout: Layout, marks: dict[int, str], first_line: int) -> list[np.ndarray]:
    """The columns of values, as numbers or else as text. `marks` holds the decimal mark of each."""
    import pandas as pd

    width = _check_widths(rows, layout, first_line)
    # Before 3.1, pandas rounds long numbers unless told not to, and runs out of room for a line that has fewer
    # characters than the table has columns, which the indent prevents. All versions would end a cell at a NUL.
    exact = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}
    indent = " " * width
    text = (indent + f"\n{indent}".join(rows) + "\n").replace("\0", "\ufffd")
    decimal = "," if "," in marks.values() and layout.delimiter != "," else "."
    as_text = [i for i, kind in layout.kinds.items() if kind == "clock" or marks[i] not in (decimal, "")]
    with suppress(pd.errors.ParserError):
        table = pd.read_csv(
            io.StringIO(text),
            sep=layout.delimiter,
            names=range(width),
            converters=dict.fromkeys(as_text, str),  # `dtype` would change the warning filters, which threads share
            decimal=decimal,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **exact,
        )
        if len(table) == len(rows):
            return [np.asarray(table[i].array) for i in layout.kinds]
    row = next((row for row, line in enumerate(rows) if line.count('"') % 2), 0)
    raise ValueError(f"line {first_line + row}: a quote is left open")


def _parse(cells: np.ndarray, kind: str, decimal: str) -> tuple[np.ndarray, dict[int, str]]:
    """The value of each cell, and the text of those that have none, by row."""
    if cells.dtype.kind in "iuf":
        return cells.astype(float), {}
    values, bad = np.full(len(cells), np.nan), {}
    for row, cell in enumerate(map(str, cells)):
        try:
            values[row] = to_seconds(cell) if kind == "clock" else to_number(cell, decimal)
        except ValueError:
            bad[row] = trim(cell)
    return values, {} if kind == "any" else bad


def _sample_rows(blank: np.ndarray) -> np.ndarray | slice:
    """The rows that are samples: those with values, and long runs of empty ones."""
    if not blank.any():
        return slice(None)
    from scipy.ndimage import binary_opening

    return ~blank | binary_opening(blank, np.ones(_MAX_SPACING + 1))
