"""A record's beats as the package detects them, with the classes and rhythms that its annotators marked."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...ecg import read_record
from ...ecg._internal import BEAT_SYMBOLS, LABELS, Tracing, locate_beats, read_annotations, read_rhythms
from .labelled import CLASSES

N, S, V, ARTEFACT = range(len(LABELS))
UNSCORED = -1  # a fusion, paced or unclassifiable beat; or a rhythm that is neither fibrillation nor surely not

_TOLERANCE = 0.15  # s between a detection and its mark, as in ANSI/AAMI EC57


@dataclass(frozen=True, eq=False)
class DetectedRecord:
    """The arrays are `(beats,)` unless said otherwise."""

    name: str
    tracing: Tracing
    peaks: np.ndarray
    labels: (
        np.ndarray
    )  # an index into `LABELS`, or `UNSCORED`. An unmarked one, as in ventricular flutter, is `ARTEFACT`
    rhythms: np.ndarray  # as WFDB names them, such as "(N" and "(AFIB"; "" if the record has no rhythm marks
    missed: np.ndarray  # (len(LABELS),): the marked beats of each class that were not detected

    @property
    def fibrillation(self) -> np.ndarray:
        """1, 0 or `UNSCORED`. Without rhythm marks, only an S beat tells that there is none around it."""
        known = np.where(self.rhythms == "", maximum_filter1d(self.labels == S, 9), self.rhythms != "(AFL")
        return np.where(known, self.rhythms == "(AFIB", UNSCORED)


def read_detected(header: Path) -> DetectedRecord:
    """Cross-validation asks for a record again and again, so it is kept until its files change."""
    files = sorted(file for file in header.parent.iterdir() if file.stem == header.stem)
    return _read(header.resolve(), tuple(file.stat().st_mtime_ns for file in files))


@lru_cache(maxsize=128)
def _read(header: Path, changed: tuple[int, ...]) -> DetectedRecord:
    record = read_record(header)
    samples, symbols = read_annotations(header, "atr", record.fs)
    is_beat = np.isin(symbols, BEAT_SYMBOLS)
    if not is_beat.any():
        raise ValueError(f"{header.with_suffix('.atr')}: the file marks no beats")
    marks = samples[is_beat]
    classes = np.select([np.isin(symbols[is_beat], list(CLASSES[name])) for name in "NSV"], [N, S, V], UNSCORED)
    try:
        beats = locate_beats(record.signal, record.fs)
    except ValueError as error:
        raise ValueError(f"{header}: {error}") from error

    matches = match_marks(beats.peaks / record.fs, marks / record.fs)
    labels = np.r_[classes, ARTEFACT][matches]
    missed = np.bincount(np.delete(classes, matches[matches >= 0]) + 1, minlength=len(LABELS) + 1)[1:]

    starts, names = read_rhythms(header, "atr", record.fs)
    rhythms = np.r_[["(N" if len(names) else ""], names][np.searchsorted(starts, beats.peaks, "right")]
    return DetectedRecord(record.name, beats.tracing, beats.peaks, labels, rhythms, missed)


def match_marks(times: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """For each of `times`, the index of its mark, or -1 for none. Both are increasing seconds; a mark serves once."""
    nearest = np.searchsorted((marks[1:] + marks[:-1]) / 2, times)
    close = np.flatnonzero(np.abs(marks[nearest] - times) <= _TOLERANCE)
    found, first = np.unique(nearest[close], return_index=True)
    matches = np.full(len(times), -1)
    matches[close[first]] = found
    return matches
