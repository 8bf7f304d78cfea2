"""One table over a folder of results, with a row for each record and group."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .._result_files import OVERVIEW_COLUMNS, has_columns
from .folders import FORMAT_VERSION, OVERVIEW, find_results, numbered, read_summary
from .jobs import Job
from .measures import GROUP_MEASURES, MORE_MEASURES, SLOPE_COLUMNS, as_cells, lead_cells
from .provenance import has_changed, is_gone
from .rhythm import LABEL_COLUMNS, RATE_COLUMNS, label_cells, rate_cells
from .tables import as_text, write_table

_COLUMNS = (
    *(*OVERVIEW_COLUMNS, *GROUP_MEASURES, "warnings", "error", "format_version"),  # those of release 0.2.0
    *("torchfrechet_version", "given_group", "corrections", "label", *MORE_MEASURES, *SLOPE_COLUMNS),
    *("noisy_leads", "clipped_leads", "detached_leads", "arms_swapped", *LABEL_COLUMNS),
)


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
    columns = [*_COLUMNS, *_lead_columns(results[source] for source in sorted(results)), *RATE_COLUMNS, "paced"]
    write_table(path, columns, (_cells(row, columns) for row in rows))
    return path


def has_overview(out: Path) -> bool:
    """Whether `out` has a table, which a new result would outdate."""
    return _path(out).exists()


def _path(out: Path) -> Path:
    """The table's name, numbered if a file of the user's has it."""
    paths = (out / name for name in numbered(Path(OVERVIEW).stem, Path(OVERVIEW).suffix))
    return next(path for path in paths if not os.path.lexists(path) or has_columns(path, OVERVIEW_COLUMNS))


def _lead_columns(folders: Iterable[Path]) -> list[str]:
    """Those of every lead that any record has. The summaries are read twice, so that memory does not grow with them."""
    columns: dict[str, Any] = {}
    for summary in filter(None, map(read_summary, folders)):
        for group in summary.get("groups", [])[:1]:
            columns |= lead_cells(group, summary["leads"], summary["units"])
    return list(columns)


def _groups(folder: Path) -> Iterator[dict[str, Any]]:
    if not (summary := read_summary(folder)):
        return
    shared = {key: summary.get(key) for key in ("record", "source", "torchfrechet_version")} | {"folder": folder.name}
    notes = list(summary.get("warnings", ()))
    if is_gone(summary["source"]):
        notes.append("the record is no longer at its source")
    elif has_changed(summary):
        yield shared | {"error": "the record has changed since this result was made: run it again"}
        return
    shared |= {"warnings": " | ".join(notes), "arms_swapped": summary.get("arms_swapped")}
    shared |= {f"{flag}_leads": " | ".join(leads) for flag, leads in summary.get("lead_flags", {}).items()}
    shared |= label_cells(summary["labels"]) if "labels" in summary else {}
    shared |= rate_cells(summary) if "pauses" in summary else {}
    marks = summary.get("options", {}).get("waves") or {}  # release 0.2.0 lists them nowhere else
    for group in summary.get("groups", ()):
        corrections = " ".join(group.get("corrections", marks.get(str(group["group"]), ())))
        leads = lead_cells(group, summary["leads"], summary["units"])
        yield as_cells(group) | leads | shared | {"corrections": corrections}


def _failure(job: Job) -> dict[str, Any]:
    notes = {"warnings": " | ".join(job.warnings), "error": job.error}
    return {"record": Path(job.source).stem, "source": job.source} | notes


def _cells(row: dict[str, Any], columns: list[str]) -> list[Any]:
    cells = map((row | {"format_version": FORMAT_VERSION}).get, columns)
    return [as_text(cell) if isinstance(cell, str) else cell for cell in cells]
