"""The rate, the labels and the rhythm, as the summary, the table of beats and a WFDB annotation file have them."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._labelling import LABELS, RHYTHMS
from .._measuring import preceding_intervals
from .._reading import Record
from .._result import BeatAverage
from .._trends import ECTOPIC, FIBRILLATION, RUN, Event, find_events
from .measures import rounded

ANNOTATOR = "model"  # the annotation file's suffix, by which PhysioNet's tools say whose labels they read
RATE_COLUMNS = (
    *(f"{name}_heart_rate_bpm" for name in ("mean", "least", "greatest")),
    *("pauses", "longest_pause_s", "unanalysed_s", "longest_unanalysed_s"),
)

_LONG_PAUSE, _LONG_UNANALYSED = 3.0, 5.0  # s from which they are warned of, besides being listed


def summarise_rate(average: BeatAverage, first: int) -> dict[str, Any]:
    """The record's rate, its pauses and its unanalysed stretches. The signal starts at sample `first` of its file."""
    rates = dict(zip(RATE_COLUMNS, map(rounded, (average.heart_rate, *average.heart_rate_range)), strict=False))
    return rates | {
        name: [
            {"start_s": rounded(first / average.fs + start), "duration_s": rounded(stop - start)}
            for start, stop in spans
        ]
        for name, spans in (("pauses", average.pauses), ("unanalysed", average.unanalysed))
    }


def rate_cells(summary: dict[str, Any]) -> dict[str, Any]:
    """The cohort table's `RATE_COLUMNS`, from a summary that has what `summarise_rate` gave."""
    pauses, hidden = ([span["duration_s"] for span in summary[name]] for name in ("pauses", "unanalysed"))
    values = len(pauses), max(pauses, default=0), rounded(sum(hidden)), max(hidden, default=0)
    return {name: summary[name] for name in RATE_COLUMNS[:3]} | dict(zip(RATE_COLUMNS[3:], values, strict=True))


def warn_of_dangers(average: BeatAverage, first: int) -> None:
    """Point the reader to the longest pause and the longest unanalysed stretch, if they are long."""
    hidden = "beats cannot be told for {:.0f} s from {}: look there, since that may be a gap, artefact, or ventricular "
    for spans, least, text in (
        (average.pauses, _LONG_PAUSE, "there is no beat for {:.1f} s from {}"),
        (average.unanalysed, _LONG_UNANALYSED, hidden + "flutter or fibrillation"),
    ):
        if long := [(stop - start, start) for start, stop in spans.tolist() if stop - start >= least]:
            duration, start = max(long)
            others = f" (the longest of {len(long):,} such stretches of {least:g} s or more)" * (len(long) > 1)
            warnings.warn(text.format(duration, clock(first / average.fs + start) + others), stacklevel=2)


def clock(seconds: float) -> str:
    """Such as 0:25:40."""
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def summarise_labels(average: BeatAverage, first: int, credits: dict[str, Any]) -> dict[str, Any]:
    """Counts, burdens and events. Where no beat has a label, nothing is known of them, and they are None.

    `credits` are the keys that say whose the labels are.
    """
    labels = average.labels
    # An annotator's Q is a true beat, such as a paced one, whereas the model's may be an artefact.
    labelled = len(labels) if credits["labelled_by"] == "annotator" else int((labels != "Q").sum())
    summary: dict[str, Any] = {
        **credits,
        "counts": {label: int((labels == label).sum()) for label in LABELS},
        "unlabelled": dict(Counter(average.unlabelled[labels == "Q"].tolist()).most_common()),
    }
    if not labelled:
        return summary | dict.fromkeys([*ECTOPIC, FIBRILLATION])
    for label in ECTOPIC:
        events = find_events(average, label)
        summary[label] = {
            "burden_percent": rounded(100 * summary["counts"][label] / labelled),
            "couplets": sum(event.beats == 2 for event in events),
            "runs": [_described(event, average, first) for event in events if event.beats >= RUN],
        }
    rr = np.nan_to_num(preceding_intervals(average))
    summary[FIBRILLATION] = {
        "burden_percent": rounded(100 * rr[average.fibrillation].sum() / rr.sum()) if rr.any() else None,
        "episodes": [_described(event, average, first) for event in find_events(average, FIBRILLATION)],
    }
    return summary


def _described(event: Event, average: BeatAverage, first: int) -> dict[str, Any]:
    start, end = (first + average.peaks[[event.first, event.stop - 1]]) / average.fs
    rr = preceding_intervals(average)[event.first + 1 : event.stop]
    rr = rr[np.isfinite(rr)]
    return {
        "start_s": rounded(start),
        "duration_s": rounded(end - start),
        "beats": event.beats,
        "heart_rate_bpm": rounded(60 / rr.mean()) if len(rr) else None,
    }


def label_cells(summary: dict[str, Any]) -> dict[str, Any]:
    """The cohort table's cells, from what `summarise_labels` gave."""
    corrected = summary["given"] or summary.get("given_rhythms")
    cells: dict[str, Any] = {"labelled_by": summary["labelled_by"] + " and user" * bool(corrected)}
    cells |= {f"{label.lower()}_beats": count for label, count in summary["counts"].items()}
    for label in filter(summary.get, ECTOPIC):
        found, name = summary[label], label.lower()
        cells[f"{name}_burden_percent"] = found["burden_percent"]
        cells[f"{name}_couplets"] = found["couplets"]
        cells[f"{name}_runs"] = len(found["runs"])
        cells[f"{name}_longest_run_beats"] = max((run["beats"] for run in found["runs"]), default=0)
    if found := summary[FIBRILLATION]:
        cells["fibrillation_burden_percent"] = found["burden_percent"]
        cells["fibrillation_episodes"] = len(found["episodes"])
        cells["fibrillation_longest_s"] = max((one["duration_s"] for one in found["episodes"]), default=0)
    return cells


LABEL_COLUMNS = (
    "labelled_by",
    *(f"{label.lower()}_beats" for label in LABELS),
    *(
        f"{label.lower()}_{name}"
        for label in ECTOPIC
        for name in ("burden_percent", "couplets", "runs", "longest_run_beats")
    ),
    *(f"fibrillation_{name}" for name in ("burden_percent", "episodes", "longest_s")),
)


def rhythms(average: BeatAverage) -> np.ndarray:
    """`(beats,)` "fibrillation" or "other", and "" where a beat that has no label leaves it open."""
    given = "" if average.given_rhythms is None else average.given_rhythms
    labelled = (average.labels != "Q") & (average.model_labels != "Q")
    return np.select([average.fibrillation, labelled | (given != "")], RHYTHMS, "")


def write_annotations(path: Path, record: Record, average: BeatAverage) -> None:
    """Each beat's label, or `/` if it is paced; and a rhythm mark before the first beat and at each change."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The inplace keyword")  # wfdb's use of pandas
        import wfdb  # it takes a second

        fibrillation, paced = average.fibrillation, np.r_[average.paced, False][average.group]
        changes = np.flatnonzero(np.r_[True, fibrillation[1:] != fibrillation[:-1]])
        samples = average.peaks + record.first
        notes = np.where(fibrillation[changes], "(AFIB", "(N")
        wfdb.wrann(
            "labels",  # wfdb refuses most names
            ANNOTATOR,
            np.insert(samples, changes, samples[changes]),
            np.insert(np.where(paced & (average.labels == "N"), "/", average.labels), changes, "+").tolist(),
            aux_note=np.insert(np.zeros(len(samples), notes.dtype), changes, notes).tolist(),
            fs=record.stated_fs or record.fs,  # that of the record's own header, which --fs does not move
            write_dir=str(path.parent),
        )
    path.with_name(f"labels.{ANNOTATOR}").replace(path)
