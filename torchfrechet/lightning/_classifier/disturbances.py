"""Excerpts of a record under made-up artefact or ventricular flutter, with the beats that are then detected."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from ...ecg._internal import locate_beats
from .detected import ARTEFACT, UNSCORED, DetectedRecord, match_marks
from .rhythms import Composed

_SECONDS = 70.0


def disturb(rng: np.random.Generator, record: DetectedRecord, flutter: bool) -> Composed | None:
    """An excerpt with a disturbed middle, where false detections are labelled artefact; None if it has no beats."""
    source, fs = record.tracing, record.tracing.fs
    length = min(round(_SECONDS * fs), source.signal.shape[1])
    start = rng.integers(source.signal.shape[1] - length + 1)
    leads = rng.permutation(len(source.signal))[: rng.integers(1, 3)]
    signal, clock = source.signal[leads, start : start + length].astype(float), np.arange(length) / fs
    heights = np.median(np.ptp(np.nan_to_num(signal[:, : length // 160 * 160]).reshape(len(leads), -1, 160), axis=2), 1)
    middle, reach = clock[-1] * rng.uniform(0.3, 0.7), rng.uniform(1.5, 8 if flutter else 20)
    during = (4 * (reach - np.abs(clock - middle))).clip(0, 1)
    if flutter:
        signal += during * (np.nanmedian(signal, 1, keepdims=True) - signal)
    signal += during * heights[:, None] * (_flutter if flutter else _artefact)(rng, signal.shape, fs)
    try:
        found = locate_beats(signal, fs)
    except ValueError:
        return None
    if found.time_scale != 1:
        return None
    matches = match_marks(found.tracing.times + start / fs, source.times)
    if flutter:
        matches[np.abs(found.tracing.times - middle) < reach] = -1
    return Composed(
        found.tracing, np.r_[record.labels, ARTEFACT][matches], np.r_[record.fibrillation, UNSCORED][matches]
    )


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """Noise of unit variance that changes over about `width` samples."""
    noise = gaussian_filter1d(rng.standard_normal(shape), width)
    return np.asarray(noise / noise.std())


def _artefact(rng: np.random.Generator, shape: tuple[int, ...], fs: float) -> np.ndarray:
    """Electrode motion and muscle noise, in heights of the QRS. Jolts come at random, or in step as from walking."""
    leads, length = shape
    noise = np.zeros(shape)
    for _ in range(rng.integers(1, 4)):
        steps = fs * rng.uniform(0.4, 2) * rng.gamma(order := rng.choice([1, 100]), 1 / order, length // 20)
        places = np.cumsum(steps).astype(int)
        places = places[places < length]
        jolts = np.zeros(length)
        jolts[places] = rng.normal(rng.choice([0, 1]), rng.uniform(0.2, 0.7), len(places))
        decays = lfilter([1], [1, -np.exp(-1 / (fs * np.exp(rng.uniform(-3.5, -0.7))))], jolts)
        jolts = gaussian_filter1d(decays, fs * rng.uniform(0.006, 0.035))
        noise += rng.uniform(-1.5, 1.5, (leads, 1)) * jolts / max(np.quantile(np.abs(jolts), 0.99), 1e-6)
    for width, most in ((0.004, 0.12), (0.02, 0.15), (0.06, 0.3)):
        noise += most * rng.random((leads, 1)) * _smooth_noise(rng, shape, width * fs)
    return np.asarray(noise * np.exp(rng.uniform(-0.4, 1.1)))


def _flutter(rng: np.random.Generator, shape: tuple[int, ...], fs: float) -> np.ndarray:
    """Ventricular flutter or fibrillation, in heights of the QRS: waves of 3.3 to 6 Hz that wax, wane and drift."""
    disorder = rng.uniform(0.08, 0.25)
    hertz = rng.uniform(3.3, 6) * (1 + disorder * _smooth_noise(rng, shape[1:], 0.3 * fs))
    phase = 2 * np.pi * (np.cumsum(hertz) / fs + rng.random((shape[0], 1)))
    waves = np.sin(phase) + rng.uniform(0, 0.35) * np.sin(2 * phase + rng.uniform(0, 2 * np.pi))
    heights = rng.uniform(0.25, 1, (shape[0], 1)) * (1 + 2 * disorder * _smooth_noise(rng, shape, 0.4 * fs))
    return np.asarray(heights * waves + 0.02 * _smooth_noise(rng, shape, 0.01 * fs))
