"""Numbers and clock times as people write them."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

_MISSING = re.compile(r"|-?nan|[-+]?inf|n/?a|<na>|null|none|--?|#n/?[av]|#[a-z/0]+[!?]", re.IGNORECASE)
# This also matches forms that we do not convert, such as (1.5), 1.5- and 1.5 mV, so that their column is refused
# rather than skipped as text.
_NUMBER = re.compile(r"[-+−(]?(\d+([.,'’\xa0\u202f]\d+)*[.,]?|[.,]\d+)([eE][-+−]?\d+)?([-)]| ?[mµμu]?[Vs])?")
_HALF_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d(\d\d)?")
_CLOCK = re.compile(
    r"\[?(?P<date>(?:\S*\d[-/. ]\S+|(?:\d\d? \w+\.?|\w+\.? \d\d?,?) \d{4},?)[ T]+)?"
    r"(?:(?P<h>\d+):)?(?P<m>\d+):(?P<s>\d\d?)(?:[.,:](?P<fraction>\d+))?"
    r"(?P<half> ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?(?: [\d/]+)?\]?"
)
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = {mark: str.maketrans(f"−{mark}", "-.", f"'’\xa0\u202f{other}") for mark, other in _OTHER_MARK.items()}
_WELL_GROUPED = {m: re.compile(rf"\D?[1-9]\d?\d?([{other}]\d{{3}})+([{m}]\d*)?") for m, other in _OTHER_MARK.items()}


def trim(cell: str) -> str:
    """`cell` without padding and quotes, and with ASCII for full-width characters."""
    cell = cell if cell.isascii() else cell.translate(_HALF_WIDTH)
    return cell.strip().strip("'\"").strip()


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not _DATE.fullmatch(cell)


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def decimal_marks(columns: Sequence[Sequence[str]]) -> list[str]:
    """The decimal mark of each column, empty where it shows none. Times and values may differ in it."""
    marks = [next(filter(None, map(_certain_mark, cells)), "") for cells in columns]
    certain = set(marks)
    for i, cells in enumerate(columns):
        grouped = [cell for cell in cells if _GROUPED.fullmatch(cell)] if not marks[i] else []
        if grouped:
            # Two signs suggest that 1.002 means 1002: values such as 998 in its column, and decimal commas in another
            # column. With both it does, with neither it does not, and with one alone the table is ambiguous.
            mark = grouped[0][-4]
            near = any(re.fullmatch(r"-?[5-9]\d\d", cell) for cell in cells) and any(len(c) < 7 for c in grouped)
            if near != (_OTHER_MARK[mark] in certain):
                raise ValueError(f"{grouped[0]!r} may hold a decimal mark or a thousands separator; remove the latter")
            marks[i] = _OTHER_MARK[mark] if near else mark
    return marks


def _certain_mark(cell: str) -> str:
    """The decimal mark that `cell` proves, if any."""
    marks = [character for character in cell if character in ".,"]
    if not marks or _GROUPED.fullmatch(cell) or not is_number(cell):
        return ""
    return marks[-1] if marks.count(marks[-1]) == 1 else _OTHER_MARK[marks[-1]]


def to_number(cell: str, decimal: str) -> float:
    """The number in `cell`, NaN if it is missing. With no `decimal` mark given, it may be either."""
    if is_missing(cell := trim(cell)):
        return math.nan
    decimal = decimal or ("," if "," in cell else ".")
    if _OTHER_MARK[decimal] in cell and not _WELL_GROUPED[decimal].fullmatch(cell):
        raise ValueError(cell)
    return float(cell.translate(_PLAIN[decimal]))


def to_seconds(cell: str) -> float:
    """The time in `cell`, NaN if it is missing. Only an ISO date counts: 01/02/2024 could be either of two days."""
    if is_missing(cell := trim(cell)):
        return math.nan
    if not (match := _CLOCK.fullmatch(cell)):
        raise ValueError(cell)
    if re.match(r"\d{4}-\d\d-\d\d.\d\d:\d\d(:\d\d([.,]\d+)?)?(Z|[-+][\d:]+)?$", cell):
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    hours, minutes, whole = (int(match[part] or 0) for part in "hms")
    if match["h"] is None and not match["fraction"] and (match["date"] or match["half"]):
        hours, minutes, whole = minutes, whole, 0
    if match["half"]:
        hours = hours % 12 + 12 * ("p" in match["half"].lower())
    return 3600 * hours + 60 * minutes + whole + float(f"0.{match['fraction'] or 0}")


def unwrap_clock(times: np.ndarray) -> np.ndarray:
    """Let a clock run on past midnight, or past the hour if it shows only minutes and seconds."""
    known = np.isfinite(times)
    period = 3600 if times[known].max() < 3600 else 86400
    wraps = np.diff(times[known], prepend=-np.inf) < -period / 2
    times[known] += period * np.cumsum(wraps)
    return times
