"""Give each record a folder of its own, and tell our results from what belongs to the user."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from .._reading import main_file

FORMAT_VERSION = 1
DEMO = "demo"  # the source of the demo record, which is no file of the user's
SUMMARY = "summary.json"
OVERVIEW = "intervals.csv"
MEANS, BEATS, WARPS = TABLES = "mean.csv", "beats.csv", "warps.npz"
GIVEN_BEATS = "given_beats.csv"
FIRST_FILES = (*TABLES, "figure.png", SUMMARY)  # the files of release 0.1.0, whose summary does not list them
_SEAL = "summary_sha256"
_LONGEST_NAME = 200  # bytes: file systems allow 255, and a number may follow


def source_of(path: str | Path) -> str:
    """What identifies a record however it was named: the absolute path of its main file."""
    file = Path(path).expanduser()
    with suppress(OSError, ValueError):  # reading it will say what is wrong
        file = main_file(file)
    return str(file.parent.resolve() / file.name)


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The summary of the result in `folder`, or None if it holds none of ours."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        summary = json.loads((folder / SUMMARY).read_bytes())
        ours = "torchfrechet_version" in summary and summary["format_version"] == FORMAT_VERSION
        return summary if ours and isinstance(summary["source"], str) else None
    return None


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    """Write it in place, with a checksum of the rest of itself."""
    path.write_text(_sealed(summary), encoding="utf-8")


def _sealed(summary: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(summary | {_SEAL: ""}).encode()).hexdigest()
    return json.dumps(summary | {_SEAL: digest}, indent=2, allow_nan=False) + "\n"


def checksum(path: Path) -> str:
    """A file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_intact(file: Path, summary: dict[str, Any]) -> bool:
    """Whether a file of the result with this summary is known to be there as it was written."""
    known = summary.get("files_sha256", {}).get(file.name)
    return bool(known) and file.is_file() and known == checksum(file)


def may_be_edited(file: Path, summary: dict[str, Any]) -> bool:
    """Whether a file that a result lists could hold something that we did not write."""
    with suppress(OSError, ValueError):
        if file.name == SUMMARY:
            return _SEAL in summary and file.read_text("utf-8") != _sealed(summary)
        if "files_sha256" in summary:
            return not is_intact(file, summary)
        return file.name == BEATS  # release 0.1.0 kept no checksums, and this is the table that readers edit
    return True


def find_results(out: Path) -> dict[str, Path]:
    """The folder inside `out` that holds each source's result. A copied or renamed result is the user's."""
    entries = _entries(out)
    names = {entry.name.casefold() for entry in entries}
    results: dict[str, Path] = {}
    for entry in entries:
        summary = None if entry.is_symlink() else read_summary(entry)
        if summary and _is_original(entry.name, summary, names):
            results.setdefault(summary["source"], entry)
    return results


def choose_folders(out: Path, sources: Iterable[str]) -> dict[str, Path]:
    """A folder inside `out` for each source: the one that holds its earlier result, or else one that is free.

    The choice is the same whichever of the results have been written meanwhile, so processes agree on it.
    """
    earlier = find_results(out)
    taken = {OVERVIEW} | {entry.name.casefold() for entry in _entries(out) if not _is_empty_folder(entry)}
    names: dict[str, Iterator[str]] = {}  # thousands of namesakes must not each count from 1
    folders = {}
    for source in dict.fromkeys(sources):
        offered = names.setdefault(folder_stem(source), numbered(folder_stem(source)))
        folders[source] = earlier.get(source) or out / next(name for name in offered if name.casefold() not in taken)
        taken.add(folders[source].name.casefold())
    return folders


def is_available(folder: Path, source: str) -> bool:
    """Whether a result for `source` may take the place of `folder`: nothing is there, or its earlier result."""
    if summary := read_summary(folder):
        return summary["source"] == source and summary.get("folder", folder.name) == folder.name
    return not os.path.lexists(folder) or _is_empty_folder(folder)


def numbered(stem: str, suffix: str = "") -> Iterator[str]:
    """`stem`, `stem-2`, `stem-3` and so on."""
    return (f"{stem}-{number}{suffix}" if number > 1 else f"{stem}{suffix}" for number in count(1))


def folder_stem(source: str) -> str:
    """The record's name, made safe for any file system."""
    stem = re.sub(r"[^\w.+ -]", "_", Path(re.sub(r"(?i)\.gz$", "", source)).stem).strip(". ")
    return stem.encode()[:_LONGEST_NAME].decode(errors="ignore") or "record"


def _is_original(name: str, summary: dict[str, Any], names: set[str]) -> bool:
    if "folder" in summary:
        return name == summary["folder"]
    # An early summary does not name its folder. It was written under the first of the record's names that was free.
    offered = numbered(folder_stem(summary["source"]))
    return name == next(other for other in offered if other == name or other.casefold() not in names)


def _entries(out: Path) -> list[Path]:
    """The entries of `out` that are not hidden, with `a` before `a-2` before `a-10`."""
    entries = [entry for entry in out.iterdir() if not entry.name.startswith(".")] if out.is_dir() else []
    return sorted(entries, key=lambda entry: (len(entry.name), entry.name))


def _is_empty_folder(path: Path) -> bool:
    with suppress(OSError):
        return not path.is_symlink() and not any(path.iterdir())
    return False
