"""What `summary.json` holds. New keys go last."""

import warnings
from collections import Counter
from typing import Any

import numpy as np

from ..._version import VERSION
from .._measuring import QTC_FORMULA
from .._reading import Record
from .._result import BeatAverage
from .folders import FORMAT_VERSION, SUMMARY
from .jobs import Job
from .measures import group_measures, slope_measures
from .rhythm import summarise_labels, summarise_rate
from .tables import readable


def summarise(job: Job, record: Record, average: BeatAverage, files: dict[str, str]) -> dict[str, Any]:
    """The summary of a result that has these files besides, by name and checksum."""
    options = job.options
    return {
        "format_version": FORMAT_VERSION,
        "torchfrechet_version": VERSION,
        "record": readable(record.name),
        "source": job.source,
        "fs": record.fs,
        "leads": list(record.leads),
        "units": list(record.units),
        "leads_without_signal": [record.leads[i] for i in np.flatnonzero(~average.support.any(axis=(0, 2)))],
        "start_s": record.first / record.fs,
        "duration_s": record.signal.shape[1] / record.fs,
        "window_s": [-float(average.time[0]), float(average.time[-1])],
        "settings": {name: options[name] for name in ("warp", "method", "smoothing")}
        | {"peaks": job.corrections.beats_file or options["annotator"] or "detected"},
        "beats": len(average.peaks),
        "left_out": dict(Counter(average.reason[average.group < 0].tolist()).most_common()),
        "groups": _groups(job, record, average),
        "converged": average.converged,
        "time_scale": float(average.time_scale),
        "qtc_formula": QTC_FORMULA,
        "warnings": [readable(text) for text in job.warnings],
        "folder": job.folder.name,
        "files": [*files, SUMMARY],
        "options": options,
        **job.digests,
        "files_sha256": files,
        "lead_flags": _flagged(record, average),
        "arms_swapped": bool(average.arms_swapped(record.leads)),
        "labels": summarise_labels(average, record.first, job.credits(average.peaks + record.first)),
        **summarise_rate(average, record.first),
    }


def warn_of_leads(record: Record, average: BeatAverage) -> None:
    """Say what is wrong with the electrodes."""
    for flag, leads in _flagged(record, average).items():
        if leads:
            names = f"lead {leads[0]} is" if len(leads) == 1 else f"leads {', '.join(leads)} are"
            warnings.warn(f"{names} {flag}{' for a part of the record' * (flag == 'detached')}", stacklevel=2)
    if average.arms_swapped(record.leads):
        warnings.warn("the arm electrodes seem swapped, so the limb leads and the axes would be wrong", stacklevel=2)


def _flagged(record: Record, average: BeatAverage) -> dict[str, list[str]]:
    return {flag: [record.leads[i] for i in np.flatnonzero(flags)] for flag, flags in average.lead_flags.items()}


def _groups(job: Job, record: Record, average: BeatAverage) -> list[dict[str, Any]]:
    counts, labels, paced = average.counts.tolist(), average.group_labels.tolist(), average.paced.tolist()
    samples = average.peaks + record.first
    by_user = {
        "labels": job.corrections.by_user(samples, "label"),
        "rhythm": job.corrections.by_user(samples, "rhythm"),
    }
    return [
        {
            "group": group,
            "beats": counts[group],
            **measures,
            "qt_rr": slope_measures(average, group),
            "label": labels[group],
            **_corrections(job, average, group, by_user),
            "paced": paced[group],
        }
        for group, measures in enumerate(group_measures(average, record.leads))
    ]


def _corrections(job: Job, average: BeatAverage, group: int, by_user: dict[str, np.ndarray]) -> dict[str, Any]:
    """What the user called a group, and what of it is the user's."""
    beats, given = job.corrections.beats, average.given_groups
    name = "" if beats is None or given is None else dict(enumerate(beats.names)).get(given[group], "")
    parts = {"group": name != ""} | {part: own[average.group == group].any() for part, own in by_user.items()}
    return {
        "given_group": name,
        "corrections": [*job.corrections.waves.get(group, ()), *(part for part, given in parts.items() if given)],
    }
