"""`torchfrechet average` over all of its inputs."""

import warnings
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Generator
from contextlib import closing
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

from .. import ecg
from ..averaging import solver_is_compiled
from ..ecg._internal import (
    DEMO,
    Job,
    Settings,
    as_text,
    check_encoding,
    check_marks,
    check_window,
    has_overview,
    labelling,
    overlaid,
    plan_jobs,
    read_marks,
    read_summary,
    record_name,
    recover,
    write_overview,
)
from ..warps import flow_is_compiled
from ._console import Progress, say
from ._messages import describe, describe_problems
from ._record import average_record, is_folder
from ._workers import in_processes

_NAMED = 5  # records that one message names, at most


def run(options: Namespace) -> int:
    """Average every input, even if some fail, and return the exit status."""
    out, settings = options.out, _settings(options)
    paths = [path for given in options.inputs for path in _records(given)]
    for place, name in recover(out).items():
        say(f"torchfrechet: warning: {name} is not as we wrote it, and is set aside as {place}")
    jobs = plan_jobs(out, None if options.demo else paths, settings)
    if len(jobs) > 1 and (settings.peaks or settings.waves):
        option, advice = (
            ("--peaks", "; use --annotator for several")
            if settings.peaks
            else ("--waves", "; use --corrections for several")
        )
        raise ValueError(f"{option} belongs to one record, got {len(jobs)}{advice}")
    for job in jobs:
        job.keeps_corrections = not options.drop_corrections
    if options.corrections:
        _hand_out_marks(options.corrections, jobs, settings.encoding)
    if not options.quiet and _will_compile(jobs, settings):
        say("Compiling the kernels, which only the first run has to wait for.")

    finished: list[Job] = []
    try:
        with Progress(jobs, quiet=options.quiet) as progress, closing(_work(jobs, options, progress)) as results:
            for job in results:
                finished.append(job)
                _tell(job, quiet=options.quiet)
                progress.finish_record()
    finally:  # after an interruption too, so that the table never lags behind the results
        recover(out)
        wanted = len(jobs) > 1 or paths != options.inputs or has_overview(out)
        table = write_overview(out, finished) if wanted and finished else None
    return _conclude(finished, table, quiet=options.quiet)


def _settings(options: Namespace) -> Settings:
    check_window(options.window)
    check_encoding(options.encoding)
    if options.weights:
        if not options.weights.is_file():
            raise FileNotFoundError(f"--weights {options.weights}: no such file; training writes it as weights.npz")
        labelling.load_network(options.weights)  # a bad file is one error, and not one for each record
    for marks in (options.waves or {}).values():
        check_marks(marks)
    return Settings(**{field.name: getattr(options, field.name) for field in fields(Settings)})


def _records(given: str) -> list[str]:
    """The records that an input names. A folder with none is kept, so that it is reported as a failure."""
    if not is_folder(given):
        return [given]
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as passed_over:
        records = ecg.find_records(given)
    for warning in passed_over:
        say(f"torchfrechet: warning: {warning.message}")
    return [str(path) for path in records] or [given]


def _hand_out_marks(file: Path, jobs: list[Job], encoding: str | None) -> None:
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
    if not records:
        say(f"torchfrechet: warning: {file} holds no marks")
    if unread:
        say(f"torchfrechet: warning: {file}: only marks are read, and not {', '.join(unread)}")
    if strangers:
        names = ", ".join(strangers[:_NAMED]) + ", ..." * (len(strangers) > _NAMED)
        say(f"torchfrechet: warning: {file}: {len(strangers):,} of its records are not in this run: {names}")


def _will_compile(jobs: list[Job], settings: Settings) -> bool:
    if not any(job.source == DEMO or Path(job.source).is_file() for job in jobs):
        return False
    solver, flow = settings.method == "gauss-newton", settings.warp == "diffeomorphic"
    return (solver and not solver_is_compiled()) or (flow and not flow_is_compiled())


def _work(jobs: list[Job], options: Namespace, progress: Progress) -> Generator[Job, None, None]:
    """The jobs as they end. Each record is solved alone, so that its result does not depend on what else runs."""
    work = partial(average_record, with_figures=options.figures, resume=options.resume)
    if min(options.jobs, len(jobs)) > 1:
        return in_processes(work, jobs, options.jobs)
    return (work(job, progress=progress.within_record) for job in jobs)


def _tell(job: Job, *, quiet: bool) -> None:
    if job.status == "averaged" and not quiet and (summary := read_summary(job.folder)):
        say(describe(summary, job.folder), stdout=True)
    for line in describe_problems(job):
        say(line)


def _conclude(jobs: list[Job], table: Path | None, *, quiet: bool) -> int:
    counts = Counter(job.status for job in jobs)
    if counts["skipped"] and not quiet:
        say(f"skipped {counts['skipped']:,} of {len(jobs):,} records, which were done already", stdout=True)
    if table and not quiet:
        say(f"wrote {table}", stdout=True)
    if counts["failed"] and len(jobs) > 1:
        say(f"torchfrechet: {counts['failed']:,} of {len(jobs):,} records failed")
    return int(counts["failed"] > 0)
