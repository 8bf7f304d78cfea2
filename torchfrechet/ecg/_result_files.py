"""How the tables of results begin, so that a search for recordings can tell them from the user's files."""

import re
from contextlib import suppress
from pathlib import Path

MEAN_COLUMNS = ("group", "lead", "unit", "time_s", "mean", "lower", "upper", "euclidean", "support")
BEAT_COLUMNS = ("beat", "sample", "time_s", "group", "reason")
GIVEN_COLUMNS = ("sample", "group", "label", "format_version")
OVERVIEW_COLUMNS = ("record", "source", "folder", "group", "beats")
TREND_COLUMNS = ("by", "bin", "start", "stop", "beats")
TREND_MEAN_COLUMNS = ("by", "bin", *MEAN_COLUMNS[1:])
_TABLES = (MEAN_COLUMNS, BEAT_COLUMNS, GIVEN_COLUMNS, OVERVIEW_COLUMNS, TREND_COLUMNS, TREND_MEAN_COLUMNS)
_MARK = re.compile(r"(p|qrs|t)_(onset|peak|end)_ms")  # a column of a table of corrections
_HEADER = 1000  # bytes, which hold the columns that matter


def is_result_table(path: Path) -> bool:
    """Whether `path` is a table that we wrote, as it was or as a spreadsheet saved it, or a table of corrections."""
    names = tuple(re.split(r"[,;\t]", _first_line(path).replace('"', "")))
    return any(names[: len(columns)] == columns for columns in _TABLES) or any(map(_MARK.fullmatch, names))


def has_columns(path: Path, columns: tuple[str, ...]) -> bool:
    """Whether `path` is a CSV file whose first columns are these, just as we write them."""
    return _first_line(path).startswith(",".join(columns))


def _first_line(path: Path) -> str:
    with suppress(OSError):
        if path.suffix.lower() == ".csv" and path.is_file():
            with path.open("rb") as file:
                return file.readline(_HEADER).decode("utf-8-sig", "replace").strip()
    return ""
