"""What the first bytes of a file show: text, prose, or a database's index."""

import csv
import re
from contextlib import suppress
from itertools import islice

from ..names import is_ecg
from ..source import MAX_CHANNELS
from .cells import is_number

_MIN_ROWS, _MAX_ROWS = 10, 1000  # that tell an index; more than the lines above any table


def is_text(text: str) -> bool:
    """Whether a file has no more control characters than a stray one, or the zeros that a power cut leaves."""
    text = text.rstrip("\0")
    return bool(text) and sum(map(text.count, "\0\1\2\3")) <= len(text) // 1000


def is_prose(text: str) -> bool:
    """Whether a file that begins with `text` is mostly words, and so not even a damaged table."""
    return is_text(text) and sum(map(str.isalpha, text)) > 3 * sum(map(str.isdigit, text))


def is_index(text: str) -> bool:
    """Whether a table lists records or codes: it names no lead, and a column has other words in nearly every row."""
    lines = text.splitlines(keepends=True)[:-1] or [""]
    with suppress(csv.Error):
        names, *rows = islice(csv.reader(lines, delimiter=max(",;\t", key=lines[0].count)), _MAX_ROWS)
        if len(rows) < _MIN_ROWS or len(names) > 2 * MAX_CHANNELS:  # leads may lie in rows
            return False
        columns = list(zip(*filter(None, rows), strict=False))
        has_lead = any(
            is_ecg(name) and not name.lower().endswith("id") and any(map(is_number, column))
            for name, column in zip(names, columns, strict=False)
        )
        return not has_lead and any(map(_is_key, columns))
    return False


def _is_key(column: tuple[str, ...]) -> bool:
    """Whether every cell has words, as the lines above a table need not, and nearly every one its own."""
    has_words = all(re.search(r"[^\W\d_]", cell) and not is_number(cell.strip()) for cell in column)
    return has_words and len(set(column)) > 0.9 * len(column) and not re.search(r"\d:\d", column[0])  # not a clock
