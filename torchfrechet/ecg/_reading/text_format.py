"""Tables in text files."""

import codecs
import csv
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, zip_longest
from pathlib import Path
from typing import TextIO

import numpy as np

from .cells import unwrap_clock
from .channels import is_ecg
from .columns import Column, open_columns
from .layout import Layout, cells_of, find_delimiter, find_layout, is_comment
from .preamble import column_labels, stated_rates
from .rows import LINES, read_rows
from .source import MAX_CHANNELS, Source
from .units import millivolts

_MAX_BYTES = 2_000_000_000
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def open_text(path: Path, fs: float | None) -> Source:
    """Read the table in a text file."""
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise ValueError(f"{size:,} bytes are past the limit of {_MAX_BYTES:,} for text; use WFDB, EDF or .npy")
    try:
        with _decode(path) as file:
            head, rest = _upright(list(islice(file, LINES)), file)
            layout = find_layout(head, find_delimiter(head))
            if len(layout.kinds) > MAX_CHANNELS:
                raise ValueError(f"{len(layout.kinds):,} columns are past the limit of {MAX_CHANNELS}")
            preamble, head = head[: layout.start], head[layout.start :]
            labels, unit = column_labels(preamble, layout)
            layout = _add_sparse_columns(layout, labels)
            values = read_rows(head, rest, layout)
    except csv.Error as error:
        raise ValueError(f"the file is no table of numbers ({error})") from error
    if len(values) == 1:
        _refuse_bare_heading(values[0], layout.start + 1)

    columns = [
        Column(labels[i][0] or "time", "s", unwrap_clock(column))
        if kind == "clock"
        else Column(labels[i][0], labels[i][1], column)
        for (i, kind), column in sorted(zip(layout.kinds.items(), values, strict=True))
        if np.isfinite(column).any() or (kind == "number" and labels[i][0])
    ]
    if not columns:
        raise ValueError("the file holds no table of numbers")
    return open_columns(columns, fs, stated_rates(preamble), unit)


def is_prose(path: Path) -> bool:
    """Whether a text file is mostly words, and so not even a damaged table."""
    with suppress(OSError, ValueError), _decode(path) as file:
        text = file.read(100_000)
        return sum(map(str.isalpha, text)) > 3 * sum(map(str.isdigit, text))
    return False


def _add_sparse_columns(layout: Layout, labels: list[tuple[str, str]]) -> Layout:
    """Add the columns that seem empty: a lead may be off for minutes, and a column of events may hold anything."""
    kinds = dict(layout.kinds)
    for i, (name, unit) in enumerate(labels[:MAX_CHANNELS]):
        if i not in kinds and i not in layout.text:
            kinds[i] = "number" if is_ecg(name) or millivolts(unit) else "any"
    return layout._replace(width=len(labels), kinds=kinds)


def _refuse_bare_heading(column: np.ndarray, line: int) -> None:
    """Refuse a whole number far above a column of decimals: it is a rate, a count or a name, and nothing says which."""
    first, rest = column[0], column[1:][np.isfinite(column[1:])]
    if first.is_integer() and 2 * np.count_nonzero(rest % 1) > len(rest) and first > 10 * np.abs(rest).max():
        raise ValueError(
            f"line {line}: {first:.0f} is unlike the samples below it; "
            f"remove it, or label it as in 'Sample rate: {first:.0f} Hz'"
        )


def _decode(path: Path) -> TextIO:
    """Open `path` in its encoding. Code pages agree on digits and on µ, so taking the wrong one only garbles a name."""
    with path.open("rb") as file:
        head = file.read(2**16)
    encoding = next((name for mark, name in _BOMS.items() if head.startswith(mark)), None)
    if encoding is None and 3 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
            encoding = "utf-8-sig"
        except UnicodeDecodeError:
            encoding = "cp1252"
    if any(control in head.decode(encoding, "replace") for control in "\0\1\2\3"):
        raise ValueError("the file is not text, WFDB (.hea), EDF (.edf) or NumPy (.npy); export it as CSV")
    return path.open(encoding=encoding, errors="replace")


def _upright(head: list[str], rest: Iterator[str]) -> tuple[list[str], Iterator[str]]:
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
