"""What `summary.json` holds. New keys go last."""

from collections import Counter
from typing import Any

import numpy as np

from ..._version import VERSION
from .._measuring import QTC_FORMULA
from .._reading import Record
from .._result import BeatAverage
from .folders import FORMAT_VERSION, SUMMARY
from .jobs import Job
from .measures import group_measures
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
        "groups": [
            {"group": group, "beats": int(count)} | group_measures(average, group) | _corrections(job, average, group)
            for group, count in enumerate(average.counts)
        ],
        "converged": average.converged,
        "time_scale": float(average.time_scale),
        "qtc_formula": QTC_FORMULA,
        "warnings": [readable(text) for text in job.warnings],
        "folder": job.folder.name,
        "files": [*files, SUMMARY],
        "options": options,
        **job.digests,
        "files_sha256": files,
    }


def _corrections(job: Job, average: BeatAverage, group: int) -> dict[str, Any]:
    """What the user called a group, and what of it is the user's."""
    beats, given = job.corrections.beats, average.given_groups
    name = "" if beats is None or given is None else beats.names[given[group]]
    parts = {"group": name != "", "labels": beats and any(beats.labels)}
    return {
        "given_group": name,
        "corrections": [*job.corrections.waves.get(group, ()), *(part for part, given in parts.items() if given)],
    }
