"""A record's labelled beats, as the classifier sees them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import median_filter, uniform_filter1d

from ..._layers import RandomWarp
from ...ecg import read_record
from ...ecg._internal import BEAT_SYMBOLS, CLASSES, MIN_BEATS, as_leads, blocks, read_annotations

# Stored weights depend on these
TIME = (np.arange(96) - 36) / 120  # s from the peak
BAND = (0.5, 40.0)  # Hz
N_INTERVALS = 6  # RR features of each beat

JITTER = 0.04  # s by which a disturbed peak may move
STRENGTH = 0.02  # of the `RandomWarp` that disturbs a beat


@dataclass(frozen=True, eq=False)
class LabelledRecord:
    name: str
    signal: np.ndarray  # (samples,), filtered, in units of a typical beat's height
    fs: float
    peaks: np.ndarray
    labels: np.ndarray

    def view(self, disturbance: float) -> tuple[torch.Tensor, np.ndarray]:
        """The beats, `(beats, 1, len(TIME))`, and their times in seconds, drawing on torch's generator.

        A `disturbance` of 1 moves every peak by up to `JITTER` and warps every beat. The times are those of the moved
        peaks, as a detector's would be.
        """
        peaks = self.peaks + disturbance * JITTER * self.fs * (2 * torch.rand(len(self.peaks)).numpy() - 1)
        beats = torch.from_numpy(_cut(self.signal, self.fs, peaks))[:, None]
        return RandomWarp(disturbance * STRENGTH)(beats), peaks / self.fs


def read_labelled(header: Path, lead: str) -> LabelledRecord:
    record = read_record(header, leads=lead)
    samples, symbols = read_annotations(header, "atr", record.fs)
    is_beat = np.isin(symbols, BEAT_SYMBOLS)
    peaks, symbols = samples[is_beat], symbols[is_beat]
    if len(peaks) < MIN_BEATS or peaks.max() >= record.signal.shape[1]:
        raise ValueError(
            f"{header.with_suffix('.atr')}: it must mark at least {MIN_BEATS} beats, all inside the record"
        )
    try:
        pieces = blocks(as_leads(record.signal, record.fs), record.fs)
        signal = np.concatenate([one.band(*BAND)[0, one.start - one.offset : one.stop - one.offset] for one in pieces])
    except ValueError as error:
        raise ValueError(f"{header}: {error}") from error
    labels = np.select([np.isin(symbols, list(members)) for members in CLASSES.values()], range(len(CLASSES)), -1)
    height = np.median(np.ptp(_cut(signal, record.fs, peaks), axis=1))
    if not height > 0:
        raise ValueError(f"{header}: lead {lead} is flat at most of the marked beats")
    return LabelledRecord(record.name, (signal / height).astype(np.float32), record.fs, peaks, labels)


def _cut(signal: np.ndarray, fs: float, peaks: np.ndarray) -> np.ndarray:
    beats = signal[np.rint(peaks[:, None] + TIME * fs).astype(int).clip(0, len(signal) - 1)]
    return beats - np.median(beats, axis=1, keepdims=True)


def interval_features(times: np.ndarray) -> np.ndarray:
    """`(beats, N_INTERVALS)`: logarithms of ratios of RR intervals, so that the patient's heart rate cancels."""
    gaps = np.pad(np.diff(times).clip(0.15, 3), (2, 1), "edge")
    earlier, before, after = np.log([gaps[:-2], gaps[1:-1], gaps[2:]])
    local, overall = np.log(uniform_filter1d(gaps[1:-1], 11)), np.log(gaps.mean())
    irregularity = 2 * median_filter(np.abs(before - earlier), 31)
    ratios = [before - local, after - local, earlier - local, before - overall, after - overall, irregularity]
    return 4 * np.stack(ratios, 1).clip(-1, 1).astype(np.float32)
