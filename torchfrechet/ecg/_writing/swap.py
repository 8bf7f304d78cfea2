"""Replace a result all at once, and finish what an interrupted replacement left.

A writer holds the lock `.lock-TOKEN`, fills `.new-TOKEN`, renames the earlier result to `.old-TOKEN` and the new one
into its place. Of the earlier result it then deletes only the files that are still as we wrote them, and moves all the
others across. From any state on that way, `_settle` leads to a whole result.
"""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .folders import FIRST_FILES, SUMMARY, choose_folders, is_available, may_be_edited, numbered, read_summary

_LEFTOVER = re.compile(r"\.(?:new|old|lock)-([0-9a-f]{12})")

SetAside = dict[Path, str]
"""Where each edited file of a replaced result now is, and the name that it had."""


@contextmanager
def replacing_folder(folder: Path, source: str, aside: SetAside) -> Iterator[Path]:
    """An empty folder for the result of `source`, which takes the place of `folder` only if the writing ends well."""
    with _staging(folder, aside) as (new, old):
        new.mkdir()
        yield new
        if not is_available(folder, source):
            raise FileExistsError(f"something else has taken {folder} since the run began; run this record again")
        if folder.exists():
            folder.rename(old)
        new.rename(folder)


def recover(out: Path) -> SetAside:
    """Finish or undo the swaps that killed processes left in `out`. Those of living processes are not touched."""
    names = [entry.name for entry in out.iterdir()] if out.is_dir() else []
    aside: SetAside = {}
    for token in sorted({match[1] for name in names if (match := _LEFTOVER.fullmatch(name))}):
        with suppress(Timeout), _locked(out, token, wait=False):
            _settle(out, token, _home(out / f".old-{token}"), aside)
    return aside


@contextmanager
def _staging(target: Path, aside: SetAside) -> Iterator[tuple[Path, Path]]:
    out, token = target.parent, uuid.uuid4().hex[:12]
    out.mkdir(parents=True, exist_ok=True)
    with naming_failure(target), _locked(out, token, wait=True):
        try:
            yield out / f".new-{token}", out / f".old-{token}"
            _settle(out, token, target, aside)
        except BaseException:  # Ctrl-C can strike while settling, too
            _settle(out, token, target, aside)
            raise


@contextmanager
def naming_failure(target: Path) -> Iterator[None]:
    """Make an OSError name `target`. By itself it names no path when a disk is full, or else a temporary one."""
    try:
        yield
    except OSError as error:
        if not error.strerror:
            raise
        raise type(error)(f"cannot write {target}: {error.strerror}") from error


@contextmanager
def _locked(out: Path, token: str, *, wait: bool) -> Iterator[None]:
    """Hold the token's lock, which shows that its writer is alive: the system releases it when a process dies."""
    lock = FileLock(out / f".lock-{token}")
    with suppress(NotImplementedError):  # some network file systems have no locks
        lock.acquire(blocking=wait)
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            Path(lock.lock_file).unlink()


def _home(old: Path) -> Path | None:
    """Where a stranded result belongs, or None if it does not say, or something else has taken its place."""
    if not (summary := read_summary(old)):
        return None
    source = summary["source"]
    recorded = Path(str(summary.get("folder", ""))).name
    folder = old.with_name(recorded) if recorded else choose_folders(old.parent, [source])[source]
    return folder if is_available(folder, source) else None


def _settle(out: Path, token: str, folder: Path | None, aside: SetAside) -> None:
    """Undo a swap if the new result is not yet in `folder`, or finish it if it is. Repeating this does no harm."""
    new, old = out / f".new-{token}", out / f".old-{token}"
    if old.is_dir():
        if folder and not folder.exists():
            old.rename(folder)
        else:
            _dissolve(old, folder or out / f"recovered-{token}", aside)
    if new.is_dir():
        shutil.rmtree(new, ignore_errors=True)
    else:
        new.unlink(missing_ok=True)


def _dissolve(old: Path, folder: Path, aside: SetAside) -> None:
    """Delete the files of a result that are as we wrote them, and move the rest into `folder` under free names."""
    summary = read_summary(old) or {}
    for entry in sorted(old.iterdir(), key=lambda entry: entry.name == SUMMARY):  # last, as it lists the others
        listed = bool(summary) and entry.name in summary.get("files", FIRST_FILES) and entry.is_file()
        if listed and not may_be_edited(entry, summary):
            entry.unlink()
            continue
        folder.mkdir(exist_ok=True)
        places = (folder / name for name in numbered(entry.stem + "-edited" * listed, entry.suffix))
        place = entry.rename(next(place for place in places if not os.path.lexists(place)))
        if listed:
            aside[place] = entry.name
    old.rmdir()
