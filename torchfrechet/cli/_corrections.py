"""Hand the marks in a file of corrections to the records that they belong to."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from ..ecg._internal import Job, as_text, overlaid, read_marks, record_name
from ._console import say

_NAMED = 5  # records in a message


def hand_out_marks(file: Path, jobs: list[Job], encoding: str | None) -> None:
    """Add to each job's settings its marks in `file`. Those of `--waves` have the last word."""
    records, unread = read_marks(file, encoding)
    named = defaultdict(list)
    for job in jobs:  # as the cohort's table spells them
        named["folder", as_text(job.folder.name)].append(job)
        named["record", as_text(record_name(job.source))].append(job)
    strangers = []
    for (column, name), marks in records.items():
        owners = named[column, as_text(name)]
        if len(owners) > 1:
            folders = ", ".join(job.folder.name for job in owners[:_NAMED])
            raise ValueError(f"--corrections {file}: several records are named {name}; add a column folder ({folders})")
        for job in owners:
            job.settings = replace(job.settings, waves=overlaid(marks, job.settings.waves))
        if not owners:
            strangers.append(repr(name))
    if unread:
        say(f"torchfrechet: warning: {file}: only marks are read, and not {', '.join(unread)}")
    if strangers:
        names = ", ".join(strangers[:_NAMED]) + ", ..." * (len(strangers) > _NAMED)
        say(f"torchfrechet: warning: {file}: {len(strangers):,} of its records are not in this run: {names}")
