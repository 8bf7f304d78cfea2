"""Tables whose lines are long: leads that lie in rows, recordings packed into one cell, and too many columns."""

import re
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import TextIO

import numpy as np

from ..source import MAX_CHANNELS, PASS_FS, Lead, Source, agree, open_leads
from ..units import split_unit
from .cells import is_number, to_number
from .layout import MAX_CELLS, cells_of, find_delimiter, is_comment
from .preamble import find_rates, restore_words
from .rows import LINES

_PREFIX = 4096  # characters of a line that are enough to count past the limit of columns
# At least 200 numbers in one cell: in quotes, or parted by commas in a table that is not
_PACKED = re.compile(
    r'"\[?((?:[-+\d.eE ]*+[,;]){199}[^"\]]*+)\]?"|(?<=[\t;])\[?((?:[-+\d.eE ]*+,){199}[^\t;\]\n]*+)\]?'
)


def check_width(file: TextIO) -> None:
    """Refuse a table that is too wide whichever way time runs, from its first lines and without keeping them."""
    lines = (line for line in islice(file, LINES) if len(line) > 2 * MAX_CHANNELS and not is_comment(line))
    wide = 0
    for line in islice(lines, 4 * MAX_CHANNELS):
        start = line[:_PREFIX]
        delimiter = next((mark for mark in "\t;|" if mark in start), "") or max(", ", key=start.count)
        cells = cells_of(start, delimiter)
        count = line.rstrip(f"{delimiter} \n").count(delimiter) + 1
        is_wide = next(islice(filter(is_number, cells), MAX_CHANNELS, None), None) is not None
        wide += is_wide or (count > MAX_CELLS and len(cells) > MAX_CHANNELS)
        if wide > MAX_CHANNELS:
            count = len(line.split()) if delimiter == " " else count
            raise ValueError(f"{count:,} columns are past the limit of {MAX_CHANNELS}")


def upright(head: list[str], rest: Iterator[str]) -> tuple[list[str], Iterator[str]]:
    """The first and the other lines of a table, turned so that time runs down if it ran across."""
    wide = [line for line in head if len(line) > 4 * MAX_CHANNELS and not is_comment(line)]
    if not 0 < len(wide) <= MAX_CHANNELS or len(head) > 4 * MAX_CHANNELS:
        return head, rest
    delimiter = find_delimiter(wide)
    rows = [cells_of(line, delimiter) for line in wide]
    if min(map(len, rows)) <= 2 * MAX_CHANNELS:
        return head, rest
    turned = ("\t".join(cells) + "\t\n" for cells in zip_longest(*rows, fillvalue=""))
    return [*head[: head.index(wide[0])], *islice(turned, LINES)], turned


def is_packed(line: str) -> bool:
    """Whether a line holds a whole recording in one cell."""
    return len(line) > 400 and bool(_PACKED.search(line + '"'))  # one that is cut short lacks its closing quote


def open_packed(lines: list[str], fs: float | None) -> Source:
    """Read a table with a recording in each row: the samples in one cell, and what describes them in the others."""
    rows = _join_quoted(lines)
    first = next((i for i, (_, line) in enumerate(rows) if is_packed(line)), 0)
    *above, header = [line for _, line in rows[:first] if re.search(r"[^\W\d_]", line)] or [""]
    delimiter = max(",;\t|", key=header.count)
    names = cells_of(header, delimiter)
    leads = []
    for row, line in rows[first:]:
        packed = [quoted or bare for quoted, bare in _PACKED.findall(line)]
        cells = list(zip_longest(names, cells_of(_PACKED.sub("\ufffc", line), delimiter), fillvalue=""))
        facts = [f"{name}: {cell} Hz" for name, cell in cells if is_number(cell)]
        rates = find_rates(restore_words(above + facts)).likeliest(fs)
        if packed and fs is None and not (rates and all(agree(rate, rates[0]) for rate in rates)):
            raise ValueError(f"line {row} does not give one sampling rate; {PASS_FS}")
        rate = fs if fs and (not rates or any(agree(fs, rate) for rate in rates)) else next(iter(rates), 0)
        labels = [name for name, cell in cells if cell == "\ufffc"]
        for label, text in zip_longest(labels, packed, fillvalue=""):
            leads.append(Lead(*split_unit(label), rate, _numbers(text, row), row))
    return open_leads(leads)


def _join_quoted(lines: list[str]) -> list[tuple[int, str]]:
    """The rows of a table whose quoted cells may hold line breaks, each with the number of its first line."""
    rows: list[tuple[int, list[str]]] = []
    is_open = False
    for number, line in enumerate(lines, 1):
        if not is_open:
            rows.append((number, []))
        rows[-1][1].append(line.rstrip("\n"))
        is_open ^= line.count('"') % 2 == 1
    if is_open:
        raise ValueError(f"line {rows[-1][0]}: a quote is left open")
    return [(number, " ".join(parts)) for number, parts in rows]


def _numbers(text: str, line: int) -> np.ndarray:
    cells = re.split("[,;]", text.rstrip(",; "))
    try:
        return np.array([to_number(cell, ".") for cell in cells])
    except ValueError:
        raise ValueError(f"line {line}: the list of samples holds something that is not a number") from None
