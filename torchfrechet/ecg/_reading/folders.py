"""From a folder to the records in it."""

import csv
import errno
import os
import re
import stat
from collections import deque
from contextlib import suppress
from itertools import islice
from pathlib import Path

from .._result_files import is_result_table
from .decoding import decode
from .formats import SUFFIXES, TEXT, is_text, shows_recording
from .names import is_ecg
from .packing import head_of
from .paths import local_path, record_name, warn
from .source import MAX_CHANNELS
from .text_format import is_number
from .wfdb_format import is_header, parts_of
from .xml_formats import root_of

_NOT_RECORDINGS = re.compile(r"readme.*|licen[cs]e|records|annotators|(sha\d+|md5)sums", re.IGNORECASE)
_LIKE_RECORDINGS = {".dat", ".ecg", ".scp", ".mwf", ".gdf", ".atc", ".h5", ".hdf5"}  # suffixes that no reader claims
# An index is recognised from its first rows: at least the first number of them, and at most the second.
_MIN_ROWS, _MAX_ROWS = 10, 1000


def find_records(folder: str | os.PathLike[str]) -> list[Path]:
    """Find the recordings in a folder and below it, through links too.

    Args:
        folder: A local folder.

    Returns:
        The sorted paths, one for each record.

    Warns:
        UserWarning: Once for each thing that may be or hold a recording and is passed over, such as a link that
            leads nowhere or a folder that cannot be listed.
    """
    root = local_path(folder)
    if not root.is_dir():
        raise FileNotFoundError(f"{root}: no such folder")
    files, faults = _walk(root)
    parts = {part for path in files if is_header(path) for part in parts_of(path)}
    records = sorted(filter(_is_recording, files - parts))
    faults |= {path: why for path in files - parts - set(records) if (why := _why_unread(path))}
    for path, why in sorted(faults.items()):
        if not _NOT_RECORDINGS.fullmatch(record_name(path)):
            warn(path, [f"not read: {why}"])
    return records


def _walk(root: Path) -> tuple[set[Path], dict[Path, str]]:
    """The files below `root` that are not hidden, and the paths that could not be searched, each with the reason."""
    files: set[Path] = set()
    faults: dict[Path, str] = {}
    seen: set[Path] = set()
    above = root.resolve().parents
    waiting = deque([root])
    while waiting:
        path = waiting.popleft()
        try:
            mode = path.stat().st_mode
            if stat.S_ISREG(mode):
                files.add(path)
            elif not stat.S_ISDIR(mode):
                faults |= {path: "it is no regular file"} if _suffix(path) in SUFFIXES else {}
            elif (real := path.resolve()) in above:
                faults[path] = "it links to a folder above the one searched"
            elif real not in seen:
                seen.add(real)
                # Links come last, so that a folder which is also linked keeps its own name.
                for entry in sorted(entry for entry in path.iterdir() if not entry.name.startswith(".")):
                    (waiting.append if entry.is_symlink() else waiting.appendleft)(entry)
        except OSError as error:
            is_dangling = error.errno in (errno.ENOENT, errno.ELOOP)
            faults[path] = "the link leads nowhere" if is_dangling else str(error.strerror).lower()
    return files, faults


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _is_recording(path: Path) -> bool:
    """Whether a file is a recording by its suffix, even if it is damaged, or by its content under any other."""
    if _NOT_RECORDINGS.fullmatch(record_name(path)):
        return False
    suffix = _suffix(path)
    if suffix in SUFFIXES and suffix not in TEXT.suffixes:
        return True
    try:
        head = head_of(path)
    except (OSError, ValueError):
        return suffix in SUFFIXES  # reading it will say what is wrong
    if shows_recording(head):
        return True
    if suffix not in SUFFIXES:
        return False
    text = decode(head)
    return not is_result_table(text) and not _is_index(text) and not (suffix == ".txt" and _is_prose(text))


def _why_unread(path: Path) -> str:
    """Why a file whose name suggests a recording was not taken for one. It is "" if the file needs no warning."""
    if (suffix := _suffix(path)) not in (".xml", "", *_LIKE_RECORDINGS):  # DICOM files often have no suffix
        return ""
    try:
        head = head_of(path)
    except (OSError, ValueError) as error:
        return str(getattr(error, "strerror", error)).lower()
    if not head:
        return "the file is empty"
    if suffix == ".xml" and not root_of(decode(head)):
        return "the file is not XML"
    return "no WFDB header names it, and its first bytes show no format that is read" * (suffix in _LIKE_RECORDINGS)


def _is_prose(text: str) -> bool:
    """Whether a file that begins with `text` is mostly words, and so not even a damaged table."""
    return is_text(text) and sum(map(str.isalpha, text)) > 3 * sum(map(str.isdigit, text))


def _is_index(text: str) -> bool:
    """Whether a table is a database's index, not a recording: it has no lead, and one column names its rows."""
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
    """Whether a column names its rows: every cell holds words, and nearly all the cells differ."""
    has_words = all(re.search(r"[^\W\d_]", cell) and not is_number(cell.strip()) for cell in column)
    return has_words and len(set(column)) > 0.9 * len(column) and not re.search(r"\d:\d", column[0])  # not a clock
