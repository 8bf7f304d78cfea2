"""Which bytes a result was made from, and where they are now."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..._archive import replacing_file
from .._reading import record_files
from .folders import DEMO, SUMMARY, checksum, find_results, read_summary, source_of, write_summary


def combined(checksums: Iterable[str]) -> str:
    """One SHA-256 over several."""
    return hashlib.sha256(bytes.fromhex("".join(checksums))).hexdigest()


def files_of(source: str, annotator: str | None = None) -> list[Path]:
    """The existing files of a record, and of its annotator."""
    path = Path(source)
    files = [] if source == DEMO else record_files(path)
    if annotator:
        files += [Path(f"{name}.{annotator.removeprefix('.')}") for name in (path.with_suffix(""), path)]
    return list(filter(Path.is_file, dict.fromkeys(files)))


def stamp(source: str) -> str:
    """A hash of the sizes and times of a record's files, which shows cheaply whether they may have changed."""
    states = [(state.st_size, state.st_mtime_ns, state.st_ctime_ns) for state in map(Path.stat, files_of(source))]
    return hashlib.sha256(repr(states).encode()).hexdigest()


def is_gone(source: str) -> bool:
    """Whether the record is no longer where it was. A link that was left in its folder's place leads elsewhere."""
    with suppress(OSError):
        return source != DEMO and not (Path(source).is_file() and source_of(source) == source)
    return True


def has_changed(summary: dict[str, Any]) -> bool:
    """Whether a result's record is known to hold other bytes than it was made from."""
    source, (annotator, digest) = summary["source"], _made_from(summary)
    with suppress(OSError, ValueError):
        return bool(digest) and summary.get("record_stamp") != stamp(source) and _digest(source, annotator) != digest
    return False


def follow_moves(out: Path, sources: Collection[str]) -> None:
    """Give each result whose record is gone to the one among `sources` that has the same name and bytes."""
    results = find_results(out)
    newcomers = defaultdict(list)
    for source in sorted(set(sources) - results.keys()):
        newcomers[Path(source).name].append(source)
    orphans: dict[tuple[str, str | None], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for old in sorted(results):
        if Path(old).name in newcomers and is_gone(old):
            annotator, digest = _made_from(read_summary(results[old]) or {})
            orphans[Path(old).name, annotator][digest].append(old)
    for (name, annotator), by_digest in orphans.items():
        for source in list(newcomers[name]):
            with suppress(OSError, ValueError):  # reading the record will say what is wrong
                if matches := by_digest[_digest(source, annotator)]:
                    old = matches.pop(0)
                    _move(results[old], old, source)
                    newcomers[name].remove(source)


def _move(folder: Path, old: str, new: str) -> None:
    summary = read_summary(folder)
    if summary and summary["source"] == old:  # another process of the run may have been faster
        with replacing_file(folder / SUMMARY) as file:
            write_summary(file, summary | {"source": new})


def _made_from(summary: dict[str, Any]) -> tuple[str | None, str]:
    """The annotator whose file a result's digest covers besides the record's, and that digest, or "" if it has none."""
    if "record_sha256" in summary:
        return None, summary["record_sha256"]
    options = summary.get("options", {})  # release 0.2.0 has one digest over all inputs, and 0.1.0 none
    return options.get("annotator"), "" if options.get("peaks") else summary.get("input_sha256", "")


def _digest(source: str, annotator: str | None) -> str:
    return combined(map(checksum, files_of(source, annotator)))
