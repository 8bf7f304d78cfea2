"""Open a text table: find its layout, read its header and rows, and hand its columns to `open_columns`."""

import csv
from itertools import islice
from pathlib import Path

import numpy as np

from ..columns import Column, open_columns
from ..decoding import open_as_text
from ..names import is_ecg
from ..source import MAX_CHANNELS, Source
from ..units import millivolts
from .cells import unwrap_clock
from .layout import Layout, find_delimiter, find_layout
from .preamble import column_labels, find_rates, listed_channels, restore_words
from .rows import LINES, read_rows
from .wide import check_width, is_packed, open_packed, upright


def open_text(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Read the table in a text file."""
    try:
        with open_as_text(path, encoding) as file:
            check_width(file)
        with open_as_text(path, encoding) as file:
            head = list(islice(file, LINES))
            if len(head) < LINES and any(map(is_packed, head)):
                return open_packed(head, fs)
            head, rest = upright(head, file)
            layout = find_layout(head, find_delimiter(head))
            if len(layout.kinds) > MAX_CHANNELS:
                raise ValueError(f"{len(layout.kinds):,} columns are past the limit of {MAX_CHANNELS}")
            preamble, head = restore_words(head[: layout.start]), head[layout.start :]
            labels, unit = column_labels(preamble, layout)
            layout = _add_sparse_columns(layout, labels)
            values = read_rows(head, rest, layout, preamble)
    except csv.Error as error:
        raise ValueError(f"the file is no table of numbers ({error})") from error
    claimed = _count_in_first_row(values) if listed_channels(preamble) else 0
    values = values[:, bool(claimed) :]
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
    source = open_columns(columns, fs, find_rates(preamble), unit)
    if claimed > values.shape[1]:
        source.warnings.append(f"the file is cut short: it holds {values.shape[1]:,} of {claimed:,} rows")
    return source


def _count_in_first_row(values: np.ndarray) -> int:
    """AcqKnowledge writes each channel's count of samples as the first row. Returns that count, or 0 if it is data."""
    counts, rest = values[:, 0][np.isfinite(values[:, 0])], values[:, 1:]
    if not len(counts) or not rest.size or (counts % 1).any() or counts.min() < 1:
        return 0
    has_no_time = np.isnan(values[0, 0])
    is_unlike_samples = counts.max() == rest.shape[1] or (np.nan_to_num(rest) % 1).any()
    return int(counts.max()) if has_no_time or (is_unlike_samples and counts.max() > MAX_CHANNELS) else 0


def _add_sparse_columns(layout: Layout, labels: list[tuple[str, str]]) -> Layout:
    """Add the named columns that are empty in the first lines, since a lead may be off for minutes."""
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
