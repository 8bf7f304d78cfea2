"""How the tables of results begin, so that a search for recordings can tell them from the user's files."""

import re
from codecs import BOM_UTF8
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
_TITLE_LINES = 20  # that a user may have put above the header


def column_name(cell: str) -> str:
    """A cell of a header as we spell it: `T end (ms)` is `t_end_ms`."""
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def is_result_table(head: str) -> bool:
    """Whether a file that begins so is a table that we wrote, perhaps saved again by a user, or one of corrections."""
    for line in head.splitlines()[:_TITLE_LINES]:
        names = tuple(column_name(name) for name in re.split(r"[,;\t]", line))
        if any(names[: len(columns)] == columns for columns in _TABLES) or any(map(_MARK.fullmatch, names)):
            return True
    return False


def has_columns(path: Path, columns: tuple[str, ...]) -> bool:
    """Whether `path` is a file whose first columns are these, just as we write them."""
    header = ",".join(columns).encode()
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(BOM_UTF8 + header)).removeprefix(BOM_UTF8).startswith(header)
    return False
