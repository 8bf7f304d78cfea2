"""One table over a folder of results, with a row for each record and group."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .._result_files import OVERVIEW_COLUMNS, has_columns
from .folders import FORMAT_VERSION, OVERVIEW, find_results, numbered, read_summary
from .jobs import Job
from .measures import GROUP_MEASURES, in_one_cell
from .provenance import has_changed, is_gone
from .tables import as_text, write_table

_COLUMNS = (*OVERVIEW_COLUMNS, *GROUP_MEASURES, "warnings", "error", "format_version")
_COLUMNS += ("torchfrechet_version", "given_group", "corrections")


def write_overview(out: Path, jobs: Iterable[Job]) -> Path:
    """Tabulate every result in `out` and each failure among `jobs`, by source, and return the table's path.

    It is made from the results' summaries, so it is the same however many runs and processes wrote those.
    """
    results, failures = find_results(out), {job.source: job for job in jobs if job.status == "failed"}
    rows = (
        row
        for source in sorted(results.keys() | failures.keys())
        for row in ([_failure(failures[source])] if source in failures else _groups(results[source]))
    )
    path = _path(out)
    write_table(path, _COLUMNS, map(_cells, rows))
    return path


def has_overview(out: Path) -> bool:
    """Whether `out` has a table, which a new result would outdate."""
    return _path(out).exists()


def _path(out: Path) -> Path:
    """The table's name, numbered if a file of the user's has it."""
    paths = (out / name for name in numbered(Path(OVERVIEW).stem, Path(OVERVIEW).suffix))
    return next(path for path in paths if not os.path.lexists(path) or has_columns(path, OVERVIEW_COLUMNS))


def _groups(folder: Path) -> Iterator[dict[str, Any]]:
    summary = read_summary(folder) or {}
    notes = list(summary.get("warnings", ()))
    marks = summary.get("options", {}).get("waves") or {}  # release 0.2.0 lists them nowhere else
    if summary and is_gone(summary["source"]):
        notes.append("the record is no longer at its source")
    elif summary and has_changed(summary):
        error = "the record has changed since this result was made: run it again"
        yield {"record": summary["record"], "source": summary["source"], "folder": folder.name, "error": error}
        return
    for group in summary.get("groups", ()):
        reasons = group.get("unmeasured", {"all": "made by a version that measured nothing"})
        yield group | {
            "record": summary["record"],
            "source": summary["source"],
            "folder": folder.name,
            "unmeasured": in_one_cell(reasons),
            "warnings": " | ".join(notes),
            "torchfrechet_version": summary["torchfrechet_version"],
            "corrections": " ".join(group.get("corrections", marks.get(str(group["group"]), ()))),
        }


def _failure(job: Job) -> dict[str, Any]:
    notes = {"warnings": " | ".join(job.warnings), "error": job.error}
    return {"record": Path(job.source).stem, "source": job.source} | notes


def _cells(row: dict[str, Any]) -> list[Any]:
    cells = map((row | {"format_version": FORMAT_VERSION}).get, _COLUMNS)
    return [as_text(cell) if isinstance(cell, str) else cell for cell in cells]
