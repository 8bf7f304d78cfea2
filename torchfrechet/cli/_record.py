"""The command's work on one record."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from .. import ecg
from ..ecg import Record
from ..ecg._internal import DEMO, Job, Settings, write_report
from ..warps import DiffeomorphicWarp, SplineWarp, TranslationWarp, Warp


def average_record(
    job: Job, *, with_figures: bool, resume: bool, progress: Callable[[float], None] | None = None
) -> Job:
    """Write the job's result, and return the job with its status, warnings and error."""
    figures, settings = {}, job.settings
    if with_figures:
        from ..plot import RESULT_FIGURES  # matplotlib takes a second to import

        figures = RESULT_FIGURES
    with job.attempt():
        if resume and job.is_done(figures):
            job.status = "skipped"
            return job
        record = _read(job)
        average = ecg.average_beats(
            record.signal,
            record.fs,
            **job.given_beats(record),
            window=settings.window,
            warp=_warp(settings),
            method=settings.method,
            smoothing=settings.smoothing,
            progress=progress,
            weights=settings.weights,
        )
        write_report(job, record, average, figures)
    return job


def is_folder(path: str) -> bool:
    """Whether `path` names a folder, and not a WFDB record of the same name."""
    return Path(path).expanduser().is_dir() and not Path(f"{path}.hea").expanduser().is_file()


def _warp(settings: Settings) -> Warp | None:
    if settings.warp == "spline":
        return None if settings.method == "gauss-newton" else SplineWarp()  # None is the spline made for beats
    if settings.warp == "translation":
        return TranslationWarp(periodic=False)
    # The paper's methods default to the paper's basis, which barely moves the window's ends, where T waves lie
    return DiffeomorphicWarp(12, integrator="fast", stretch_ends=True) if settings.method == "gauss-newton" else None


def _read(job: Job) -> Record:
    if job.source == DEMO:
        return _read_demo(job.settings)
    if is_folder(job.path):
        raise FileNotFoundError("the folder holds no recordings")
    return job.read()


def _read_demo(settings: Settings) -> Record:
    record, leads = ecg.demo_record(), settings.leads or []
    if any(lead.casefold() != record.leads[0].casefold() for lead in leads):
        raise ValueError(f"the demo's only lead is {record.leads[0]}, got --leads {' '.join(leads)}")
    duration = record.signal.shape[1] / record.fs
    start, stop = settings.start or 0, min(math.inf if settings.stop is None else settings.stop, duration)
    if not 0 <= start < stop:
        raise ValueError(
            f"--start and --stop must keep 0 <= start < stop <= {duration:g} s, got {start:g} and {stop:g}"
        )
    first = round(start * record.fs)
    return replace(record, signal=record.signal[:, first : round(stop * record.fs)], first=first)
