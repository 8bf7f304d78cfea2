"""Write a record's average as the files that docs/output.md describes."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import save_arrays
from .._reading import Record
from .._result import BeatAverage
from .._result_files import BEAT_COLUMNS, MEAN_COLUMNS
from .folders import BEATS, FORMAT_VERSION, GIVEN_BEATS, MEANS, SUMMARY, TABLES, WARPS, write_summary
from .jobs import Job
from .measures import BEAT_MEASURES, beat_measures
from .provenance import checksum
from .summary import summarise
from .swap import replacing_folder
from .tables import as_text, write_csv


def write_report(
    job: Job, record: Record, average: BeatAverage, figures: Mapping[str, Callable[[Record, BeatAverage], Any]]
) -> None:
    """Write all of a result's files into the job's folder, or none, and mark the job as averaged.

    `figures` gives the file name of each figure, and the function that draws it. The job's corrections are applied.
    """
    average, beats = job.corrections.apply(average, record.first), job.corrections.beats
    files = [*TABLES, *figures]
    with replacing_folder(job.folder, job.source) as new:
        write_csv(new / MEANS, MEAN_COLUMNS, _mean_rows(record, average))
        write_csv(new / BEATS, [*BEAT_COLUMNS, *BEAT_MEASURES], _beat_rows(average, record.first))
        _write_warps(new / WARPS, average, record.first)
        if beats and beats.is_edited:
            beats.write(new / GIVEN_BEATS)
            files.append(GIVEN_BEATS)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is no fault
            for name, draw in figures.items():
                draw(record, average).savefig(new / name, dpi="figure")
        checksums = {name: checksum(new / name) for name in files}
        write_summary(new / SUMMARY, summarise(job, record, average, checksums))
    job.status = "averaged"


def _mean_rows(record: Record, average: BeatAverage) -> Iterator[list[Any]]:
    times = [f"{time:.6f}" for time in average.time.tolist()]
    for at in np.ndindex(average.means.shape[:2]):
        curves = [values[at].tolist() for values in (average.means, average.lower, average.upper, average.euclidean)]
        start = [at[0], as_text(record.leads[at[1]]), as_text(record.units[at[1]])]
        for time, support, *values in zip(times, average.support[at].tolist(), *curves, strict=True):
            yield [*start, time, *(f"{value:.7g}" if value == value else "" for value in values), support]


def _beat_rows(average: BeatAverage, first: int) -> Iterator[list[Any]]:
    columns = average.peaks + first, average.group, average.reason
    beats = zip(*(column.tolist() for column in columns), beat_measures(average), strict=True)
    for beat, (sample, group, reason, measures) in enumerate(beats):
        yield [beat, sample, f"{sample / average.fs:.4f}", group, reason, *measures]


def _write_warps(path: Path, average: BeatAverage, first: int) -> None:
    save_arrays(
        path,
        format_version=FORMAT_VERSION,
        theta=average.theta,
        positions=average.positions,
        time=average.time,
        peaks=average.peaks + first,
        origins=average.origins + first,
        group=average.group,
        fs=average.fs,
    )
