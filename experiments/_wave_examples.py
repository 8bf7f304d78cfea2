"""Training examples for the wave marker: real and drawn beats, altered at random, with their marks carried along."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from _marked import SINUS, WITHOUT_P, Marked, Printed, over_beats, over_leads
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchfrechet.ecg._internal import WAVES, Beats, cut_beats, wave_network

STEP, TIME = wave_network.STEP, wave_network.TIME
ABSENT = np.inf  # as a mark; NaN is a mark of which nothing is known
SOMEWHERE = -np.inf  # a mark that is present, at an unknown time
_WINDOW = (0.55, 0.85)  # s: wider than the network's grid, and cropped at random
_MOST_BEATS = 30
_FREQUENCIES = np.fft.rfftfreq(len(TIME), STEP)


@dataclass(frozen=True)
class Source:
    """The beats of one group of one record."""

    patient: str
    beats: np.ndarray  # (beats, leads, samples) on TIME; 0 where unobserved
    seen: np.ndarray
    marks: np.ndarray  # as in Marked, in seconds from the peak
    durations: np.ndarray | None = None  # QRS and QT in seconds, where a machine gave these and no marks


@dataclass(frozen=True)
class Example:
    patient: str
    inputs: Tensor  # (leads, channels, samples)
    joint: np.ndarray  # (waves,) seconds: the marks of all leads together
    each: np.ndarray  # (leads, waves): those of each lead alone
    durations: np.ndarray | None = None  # as in Source


def marked_sources(record: Marked) -> Iterator[Source]:
    """The beats are cut and not warped, so the weights do not depend on the solver."""
    beats = cut_beats(record.signal, record.fs, window=_WINDOW)
    nearest = np.abs(record.peaks[:, None] - beats.origins).argmin(1)
    marks = (record.marks - beats.origins[nearest, None, None]) / record.fs
    found = np.abs(record.peaks - beats.origins[nearest]) < 0.15 * record.fs
    for group in range(beats.group.max() + 1):
        marked = found & (beats.group[nearest] == group)
        if marked.sum() >= 3:
            members = np.flatnonzero(beats.group == group)
            members = members[np.abs(members[:, None] - nearest[marked]).min(1).argsort(kind="stable")]
            yield Source(record.patient, *_on_grid(beats, members), marks[marked])


def printed_source(record: Printed) -> Source:
    """The largest group, with the machine's QRS and QT. The rhythm says whether it has a P wave."""
    beats = cut_beats(record.signal, record.fs, window=_WINDOW)
    marks = np.full((1, 1, len(WAVES)), np.nan)
    marks[..., :2] = SOMEWHERE if record.rhythm in SINUS else ABSENT if record.rhythm in WITHOUT_P else np.nan
    durations = np.array([record.intervals["qrs"], record.intervals["qt"]])
    return Source(record.patient, *_on_grid(beats, np.flatnonzero(beats.group == 0)), marks, durations)


def drawn_source(leads: int, rng: np.random.Generator) -> Source:
    """A beat of straight lines and arches, like a calibration signal. Its corners leave no doubt where a mark is."""
    p, segment, qrs, st, t = rng.uniform((0.07, 0.02, 0.05, 0.04, 0.12), (0.13, 0.1, 0.16, 0.18, 0.24))
    onset = -rng.uniform(0.3, 0.7) * qrs
    p_onset, p_end, end, t_onset, t_end = onset + np.array([-p - segment, -segment, qrs, qrs + st, qrs + st + t])
    values = np.empty((leads, len(TIME)))
    for lead in values:
        spans = rng.uniform(0.5, 1.5, rng.integers(2, 6)).cumsum()
        heights = np.exp(rng.uniform(-2.3, 0.7, len(spans) - 1)) * (-1) ** np.arange(len(spans) - 1)
        heights *= rng.uniform(0.5, 2) / np.abs(heights).max()
        level = rng.normal(0, 0.08)
        lead[:] = np.interp(
            TIME, [onset, *(onset + qrs * spans / spans[-1]), t_onset, t_end], [0, *heights, level, level, 0]
        )
        for start, stop, height in (
            (p_onset, p_end, rng.uniform(0.05, 0.25)),
            (t_onset, t_end, rng.uniform(0.15, 0.7)),
        ):
            lead += rng.choice([-1, 1]) * height * np.sin(np.pi * _ramp(start, stop))
    marks = np.broadcast_to([p_onset, p_end, onset, end, (t_onset + t_end) / 2, t_end], (1, leads, 6))
    return Source("drawn", values[None], np.ones((1, *values.shape), bool), marks)


def _on_grid(beats: Beats, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of these beats on TIME, and where they are observed."""
    curves = beats.curves[members[:_MOST_BEATS]]
    values, seen = wave_network.resampled(curves.reshape(-1, len(beats.time)), beats.time)
    shape = (*curves.shape[:2], len(TIME))
    return np.float32(values * seen).reshape(shape), seen.reshape(shape)


def example(source: Source, leads: np.ndarray, rng: np.random.Generator) -> Example:
    """A mean of some of the source's beats, on these of its leads."""
    beats = rng.permutation(len(source.beats))[: rng.choice([3, 5, 8, _MOST_BEATS, _MOST_BEATS])]
    support = source.seen[beats][:, leads].sum(0)
    values, seen = source.beats[beats][:, leads].sum(0) / support.clip(1), support > 0
    values /= values.std(1, keepdims=True) + 1e-9
    if source.durations is not None:
        return _printed_example(source, source.durations, values, seen, rng)
    together = source.marks.shape[1] == 1
    marks = _marks(source.marks if together else source.marks[:, leads], len(leads))
    if together and rng.random() < 0.6:  # other views of the same heart
        values = (np.eye(2) + 0.6 * rng.standard_normal((2, 2))) @ values

    anchors = _anchors(marks[0])
    values, marks = _reshaped(values, marks, anchors, rng)
    knots, moved = _retiming(anchors, rng)
    values, seen = _read_at(values, seen, np.interp(TIME, moved, knots))
    marks = np.where(np.isfinite(marks), np.interp(marks, knots, moved), marks)
    if rng.random() < 0.25 and np.isfinite(marks[0, -1]):
        values, seen = _crowded(values, seen, moved[1], moved[-2], rng)
    # The window mostly holds the waves, with any amount of room
    before, after = moved[1] - rng.uniform(-0.02, 0.3), moved[-2] + rng.uniform(-0.03, 0.35)
    seen &= (min(before, -0.1) < TIME) & (max(after, 0.1) > TIME)
    seen[:, np.abs(TIME) < 0.05] = True
    return Example(source.patient, wave_network.as_input(_spoilt(values, rng), seen), marks[0], marks[1:])


def _printed_example(
    source: Source, durations: np.ndarray, values: np.ndarray, seen: np.ndarray, rng: np.random.Generator
) -> Example:
    """With no marks to go by, the beat can only be stretched and moved as a whole."""
    pace = rng.uniform(0.88, 1.12)
    values, seen = _read_at(values, seen, TIME / pace + rng.normal(0, 0.006))
    seen &= (-rng.uniform(0.3, 0.55) < TIME) & (pace * durations[1] + rng.uniform(0, 0.3) > TIME)
    seen[:, np.abs(TIME) < 0.05] = True
    marks = np.broadcast_to(source.marks[0], (len(values), len(WAVES)))
    return Example(source.patient, wave_network.as_input(_spoilt(values, rng), seen), marks[0], marks, pace * durations)


def _read_at(values: np.ndarray, seen: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leads at these times, and where they are observed."""
    nearest = np.searchsorted(np.r_[TIME, TIME[-1] + STEP] - STEP / 2, times)
    values = CubicSpline(TIME, values, axis=1)(times.clip(TIME[0], TIME[-1]))
    return values, np.pad(seen, ((0, 0), (1, 1)))[:, nearest]


def _crowded(
    values: np.ndarray, seen: np.ndarray, start: float, stop: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The beat that lasts from `start` to `stop`, repeated so fast that each P wave follows hard on a T wave.

    The marked records have few such rhythms other than fibrillation, so a near T wave would speak against a P wave.
    """
    ends = np.searchsorted(TIME[:-1], (start - 0.015, stop + 0.03))
    first, last = values[:, ends].T[..., None]
    alone = (values - first - (last - first) * _ramp(*TIME[ends])) * ((TIME[ends[0]] <= TIME) & (TIME[ends[1]] >= TIME))
    period = round((stop - start + rng.uniform(-0.04, 0.1)) / STEP)
    padded = np.pad(alone, ((0, 0), (period, period)))
    clear = np.abs(TIME) < period * STEP - 0.12  # of the neighbours' QRS, which is masked
    return alone + padded[:, : len(TIME)] + padded[:, -len(TIME) :], seen & clear


def _marks(marks: np.ndarray, leads: int) -> np.ndarray:
    """`(1 + leads, waves)`: over all leads, then on each. A P or T wave that most beats have no mark for is absent."""
    each = np.broadcast_to(over_beats(marks), (leads, marks.shape[2]))
    marks = np.vstack([over_beats(over_leads(marks)), each])
    for wave in (slice(0, 2), slice(4, 6)):
        marks[np.isnan(marks[:, wave]).all(1) & np.isfinite(marks[:, 2]), wave] = ABSENT
    return marks


def _anchors(marks: np.ndarray) -> np.ndarray:
    """Six increasing times about which to alter a beat: its marks, or the usual ones where it has none."""
    onset, end = np.where(np.isfinite(marks[2:4]), marks[2:4], (-0.05, 0.05))
    usual = np.array([onset - 0.16, onset - 0.05, onset, end, end + 0.2, end + 0.3])
    return np.maximum.accumulate(np.where(np.isfinite(marks), marks, usual)) + 1e-4 * np.arange(6)


def _reshaped(
    values: np.ndarray, marks: np.ndarray, anchors: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """With P and T waves of other heights or none, and at times a T wave of two phases, a U wave or fibrillation."""
    p_onset, p_end, onset, end, t_peak, t_end = anchors
    p_gains, t_gains = np.exp(0.3 * rng.standard_normal((2, 1, 1)) + 0.2 * rng.standard_normal((2, len(values), 1)))
    if rng.random() < 0.02:
        t_gains, marks[:, 4:] = 0 * t_gains, ABSENT
    values = values * (1 + (p_gains - 1) * _ramp(onset, p_end - 0.01) + (t_gains - 1) * _ramp(end, end + 0.06))
    if rng.random() < 0.1:
        first, last = np.searchsorted(TIME, (p_onset - 0.025, min(p_end + 0.025, onset - 0.008)))
        values[:, first:last], marks[:, :2] = (
            np.linspace(values[:, first], values[:, last], last - first, axis=1),
            ABSENT,
        )
    if np.isinf(marks[0, 0]) and rng.random() < 0.7:
        values += _noise(len(values), np.exp(-(((_FREQUENCIES - rng.uniform(4, 8)) / 2) ** 2)), 0.04, rng)
    t_height = values[:, [np.abs(TIME - t_peak).argmin()]]
    if rng.random() < 0.12:  # a second phase, or a notch
        phase = np.sin(np.pi * _ramp(min(t_peak, t_end - 0.06), t_end + 0.01)) ** 2
        values += t_height * rng.uniform(-0.9, 0.3, (len(values), 1)) * phase
    if rng.random() < 0.15:
        height = t_height * rng.uniform(0, 0.3, (len(values), 1))
        values += height * np.exp(-0.5 * ((TIME - t_end - rng.uniform(0.06, 0.11)) / rng.uniform(0.025, 0.04)) ** 2)
    return values, marks


def _ramp(zero: float, one: float) -> np.ndarray:
    return ((TIME - zero) / (one - zero)).clip(0, 1)


def _retiming(anchors: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Knots, and where they move: each wave and segment lasts longer or shorter, and the peak lies elsewhere."""
    knots = np.r_[-2, anchors, 2]
    pace = rng.uniform(0.55, 0.85) if rng.random() < 0.1 else rng.uniform(0.88, 1.12)  # the fast ones stand for infants
    spans = np.diff(knots) * pace * np.exp(rng.standard_normal(7) * (0.15, 0.1, 0.25, 0.12, 0.17, 0.15, 0.15))
    spans[2] *= rng.uniform(0.05, 0.5) if rng.random() < 0.08 else 1  # pre-excitation, or fusion
    spans[2] += rng.uniform(0, 0.18) * (rng.random() < 0.15)  # first-degree block
    spans[3] *= rng.uniform(1.2, 1.6) if rng.random() < 0.15 and spans[3] < 0.13 else 1  # slow conduction
    moved = np.r_[0, spans.cumsum()]
    peak = rng.uniform(*moved[3:5]) if rng.random() < 0.25 else np.interp(rng.normal(0, 0.005), knots, moved)
    return knots, moved - peak


def _spoilt(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With wander, muscle noise and hum, and at times the bandwidth of a low sampling rate."""
    values = values + _noise(len(values), 1 / (1 + (_FREQUENCIES / 0.8) ** 2), 0.03, rng)
    values += _noise(len(values), 1 / np.sqrt(1 + (_FREQUENCIES / rng.uniform(10, 100)) ** 2), 0.006, rng)
    if rng.random() < 0.1:
        values += _noise(len(values), np.abs(_FREQUENCIES - rng.choice([50, 60])) < 0.5, 0.02, rng)
    if rng.random() < 0.2:
        mirrored = np.fft.rfft(np.hstack([values, values[:, ::-1]]))
        gain = 1 / (1 + (np.fft.rfftfreq(2 * len(TIME), STEP) / rng.uniform(25, 60)) ** rng.choice([4, 16]))
        values = np.fft.irfft(mirrored * gain)[:, : len(TIME)]
    return values


def _noise(leads: int, spectrum: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    """Typically of this size, and often several times more or less."""
    noise = np.fft.irfft(spectrum * np.fft.rfft(rng.standard_normal((leads, len(TIME)))))
    return noise / noise.std() * size * np.exp(0.7 * rng.standard_normal() + 0.5 * rng.standard_normal((leads, 1)))
