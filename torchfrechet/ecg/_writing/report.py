"""Write a record's average as the files that docs/output.md describes."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import save_arrays
from .._labelling import RHYTHMS
from .._reading import Record
from .._result import BeatAverage
from .._result_files import MEAN_COLUMNS
from .folders import (
    BEATS,
    FORMAT_VERSION,
    GIVEN_BEATS,
    MEANS,
    SUMMARY,
    TABLES,
    WARPS,
    checksum,
    folder_stem,
    write_summary,
)
from .given_beats import Span
from .jobs import Job
from .mean_tables import mean_rows, write_trends
from .measures import BEAT_TABLE, beat_measures
from .rhythm import ANNOTATOR, rhythms, warn_of_dangers, write_annotations
from .summary import summarise, warn_of_leads
from .swap import SetAside, replacing_folder
from .tables import write_csv


def write_report(
    job: Job, record: Record, average: BeatAverage, figures: Mapping[str, Callable[[Record, BeatAverage], Any]]
) -> None:
    """Write all of a result's files into the job's folder, or none, and mark the job as averaged.

    `figures` gives the file name of each figure, and the function that draws it. The job's corrections are applied.
    """
    model_fibrillation, corrections = average.fibrillation, job.corrections
    average = corrections.apply(average, record.first, job.annotated)
    warn_of_leads(record, average)
    warn_of_dangers(average, record.first)
    annotations = f"{folder_stem(job.source)}.{ANNOTATOR}"
    files = [*TABLES, *figures, annotations]
    aside: SetAside = {}
    with replacing_folder(job.folder, job.source, aside) as new:
        write_csv(new / MEANS, MEAN_COLUMNS, mean_rows(record, average))
        write_csv(new / BEATS, BEAT_TABLE, _beat_rows(average, record.first, model_fibrillation, job.settings.span))
        _write_warps(new / WARPS, average, record.first)
        write_annotations(new / annotations, record, average)
        files += write_trends(new, record, average, job.settings.every or {})
        if corrections.beats and corrections.keeps_beats:
            corrections.beats.write(new / GIVEN_BEATS)
            files.append(GIVEN_BEATS)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is no fault
            for name, draw in figures.items():
                draw(record, average).savefig(new / name, dpi="figure")
        checksums = {name: checksum(new / name) for name in files}
        write_summary(new / SUMMARY, summarise(job, record, average, checksums))
    job.finish(aside)


def _beat_rows(average: BeatAverage, first: int, model_fibrillation: np.ndarray, span: Span) -> Iterator[list[Any]]:
    columns = [average.peaks + first, average.group, average.reason]
    model_rhythms = np.select([model_fibrillation, average.model_labels != "Q"], RHYTHMS, "")
    columns += [average.labels, rhythms(average), average.unlabelled, average.model_labels, model_rhythms]
    beats = zip(beat_measures(average), *(column.tolist() for column in columns), strict=True)
    for beat, (measures, sample, group, reason, *labels) in enumerate(beats):
        yield [beat, sample, f"{sample / average.fs:.4f}", group, reason, *measures, *labels, *span.cells()]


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
        label=average.labels,
        fibrillation=average.fibrillation,
    )
