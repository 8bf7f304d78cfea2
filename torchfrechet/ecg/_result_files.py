"""How the tables of results begin, so that a search for recordings can tell them from the user's files."""

from contextlib import suppress
from pathlib import Path

MEAN_COLUMNS = ("group", "lead", "unit", "time_s", "mean", "lower", "upper", "euclidean", "support")
BEAT_COLUMNS = ("beat", "sample", "time_s", "group", "reason")
GIVEN_COLUMNS = ("sample", "group", "label", "format_version")
OVERVIEW_COLUMNS = ("record", "source", "folder", "group", "beats")
TREND_COLUMNS = ("by", "bin", "start", "stop", "beats")
TREND_MEAN_COLUMNS = ("by", "bin", *MEAN_COLUMNS[1:])
_TABLES = (MEAN_COLUMNS, BEAT_COLUMNS, GIVEN_COLUMNS, OVERVIEW_COLUMNS, TREND_COLUMNS, TREND_MEAN_COLUMNS)


def is_result_table(path: Path) -> bool:
    """Whether `path` is a table that we wrote, or a copy of one."""
    return any(has_columns(path, columns) for columns in _TABLES)


def has_columns(path: Path, columns: tuple[str, ...]) -> bool:
    """Whether `path` is a CSV file whose first columns are these."""
    start = ",".join(columns).encode()
    with suppress(OSError):
        if path.suffix.lower() == ".csv" and path.is_file():
            with path.open("rb") as file:
                return file.read(len(start) + 3).removeprefix(b"\xef\xbb\xbf").startswith(start)
    return False
