"""Find a record's beats."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._signal import MIN_BEATS, Progress
from .artefact import pass_over_artefact
from .candidates import likely_beats, stand_out
from .grouping import Grouping, group_beats
from .humps import Humps, find_humps
from .plausibility import NOISE, SignalWarning, judge, signs_of_noise
from .scale import find_pulse
from .trace import Sketch, Trace

_SETTLED = 0.003  # s of the heart's time. If no peak is further than this from its group's, none is moved


@dataclass(frozen=True)
class Detection:
    """What detection found, at increasing samples of the record."""

    sketch: Sketch
    peaks: np.ndarray
    rejected: np.ndarray  # humps in the stretches that are too noisy to have beats
    doubt: str = ""
    grouping: Grouping | None = None  # of `peaks`, if it is at hand


def detect_beats(signal: ArrayLike, fs: float) -> np.ndarray:
    """Find the beats of an ECG, once for all its leads.

    Args:
        signal: `(samples,)` or `(leads, samples)`, in any units and of either polarity, with NaN in gaps.
        fs: The sampling rate in Hz.

    Returns:
        The increasing sample index of each beat's peak: the largest deflection of its QRS, up or down.

    Raises:
        ValueError: The signal is flat, is no ECG or holds fewer than three beats. The message says which.

    Warns:
        SignalWarning: If the signal may be no ECG.
    """
    found = find_beats(Trace.checked(signal, fs))
    if found.doubt:
        warnings.warn(found.doubt, SignalWarning, stacklevel=2)
    return found.peaks


def find_beats(trace: Trace, progress: Progress = None) -> Detection:
    """`detect_beats` for a signal that has passed its checks."""
    sketch, candidates = _candidates(trace, progress)
    clear = stand_out(candidates)
    samples = sketch.to_record(candidates.times).clip(0, trace.length - 1)
    peaks = samples[clear]
    if len(peaks) < MIN_BEATS:
        raise ValueError(_why_none(trace, len(samples), len(peaks)))
    grouping = group_beats(sketch, peaks)
    doubt = judge(sketch, candidates, clear, grouping) if grouping.whole.sum() >= MIN_BEATS else ""
    if np.abs(grouping.lag).max() <= _SETTLED * trace.fs * sketch.scale:
        return Detection(sketch, peaks, samples[~clear], doubt, grouping)
    # Where R and S are of a size, the largest deflection hops between them. The group's template picks one.
    return Detection(sketch, np.unique((peaks + grouping.lag).clip(0, trace.length - 1)), samples[~clear], doubt)


def find_neighbours(trace: Trace, progress: Progress = None) -> Detection:
    """Find what beats there are, without judging the signal: a caller who gave the peaks knows it to be an ECG."""
    sketch, candidates = _candidates(trace, progress)
    return Detection(sketch, sketch.to_record(candidates.times[stand_out(candidates)]), np.empty(0, np.int64))


def noise_signs(signal: np.ndarray, fs: float) -> np.ndarray | None:
    """The signs by which a signal is judged to be noise, for fitting their weights. None if it has too few beats."""
    sketch, candidates = _candidates(Trace.checked(signal, fs), None)
    clear = stand_out(candidates)
    if clear.sum() < MIN_BEATS:
        return None
    grouping = group_beats(sketch, sketch.to_record(candidates.times[clear]))
    return signs_of_noise(sketch, candidates, clear, grouping) if grouping.whole.sum() >= MIN_BEATS else None


def _candidates(trace: Trace, progress: Progress) -> tuple[Sketch, Humps]:
    pulse = find_pulse(trace)
    sketch = trace.sketch(pulse.scale, progress)
    pass_over_artefact(sketch.signal, sketch.fs)
    return sketch, likely_beats(find_humps(sketch, pulse.interval))


def _why_none(trace: Trace, candidates: int, beats: int) -> str:
    if candidates - beats >= MIN_BEATS:
        return NOISE
    if not beats and max(block.observed.sum(1).max() for block in trace.blocks()) < trace.fs:
        return "the signal is flat, or a gap, nearly throughout"
    return f"too few beats: found {beats} in {trace.length / trace.fs:.1f} s, and a mean needs {MIN_BEATS}"
