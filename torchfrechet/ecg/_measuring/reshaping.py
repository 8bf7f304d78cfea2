"""The part of a beat's QT that its warp misses, because the T wave changes its shape with the heart rate.

A warp matches each beat to one mean. Where a fast rate has flattened or split the T wave, the best match no longer
joins end to end. So at such a rate the beats are averaged without warping, and take the QT of that mean. Elsewhere the
warps stand: where a T end has two readings, the marks of two like means can lie 50 ms apart.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._aligned import AlignedBeats
from .._arrays import take_rows
from .._beats import observed_mean, spread_over
from .._signal import divide
from .amplitudes import wave_spans
from .carrying import lead_precision
from .intervals import preceding_intervals
from .marker import mark_mean
from .marks import Marks

_MEMORY = 30  # beats over which the rate is averaged: repolarisation follows it slowly
_BAND = 0.1  # of the logarithm of RR, over which QT changes by about the marker's uncertainty
_FEWEST, _MOST = 25, 200  # beats in the mean of a band
_ALIKE = 0.9  # the correlation from which two T waves have one shape, as for two QRS complexes
_UNSURE = 0.025  # s of uncertainty in a T end, past which its correction is as doubtful as the warps' QT


def rate_corrections(
    average: AlignedBeats, marks: Marks, qt: np.ndarray, faint: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """`(beats,)` seconds to add to each `qt`; NaN at rates where neither the warps nor the marker can time the T wave.

    Where most beats' T wave is `faint`, the odd one that seems to have it owes that to noise. A T end that the user
    gave is left alone.
    """
    corrections = np.zeros(len(qt))
    rr = preceding_intervals(average)
    known = np.flatnonzero(np.isfinite(rr))
    if len(known) < 2 * _FEWEST:
        return corrections
    pace = np.log(np.interp(np.arange(len(rr)), known, uniform_filter1d(rr[known], _MEMORY, mode="mirror")))
    for group in np.flatnonzero(np.isfinite(marks.spreads["t_end"])).tolist():
        members = np.flatnonzero((average.group == group) & np.isfinite(qt))
        bands = _bands(members, pace)
        if len(bands) < 2:
            continue
        shifts = np.full(len(bands), np.nan)
        for place, beats in enumerate(bands):
            if faint[beats].mean() < 0.5:
                shifts[place] = _shift(average, marks, group, beats[~faint[beats]], qt, variance[group])
        timed = np.isfinite(shifts)
        if timed.any():
            paces = np.array([pace[beats].mean() for beats in bands])
            corrections[members] = np.interp(pace[members], paces[timed], shifts[timed])
        for place in np.flatnonzero(~timed).tolist():
            corrections[bands[place]] = np.nan
    return corrections


def _bands(members: np.ndarray, pace: np.ndarray) -> list[np.ndarray]:
    """The beats of each band of rate that has enough, the fastest first."""
    if not len(members):
        return []
    band = np.rint((pace[members] - np.median(pace[members])) / _BAND)
    found, counts = np.unique(band, return_counts=True)
    return [members[band == one] for one in found[counts >= _FEWEST]]


def _shift(
    average: AlignedBeats, marks: Marks, group: int, beats: np.ndarray, qt: np.ndarray, variance: np.ndarray
) -> float:
    """How much longer QT is in the plain mean of these beats than their warps say, if their T wave is another."""
    beats = spread_over(beats, _MOST)
    start, stop = wave_spans(marks.values, group)["t"]
    during = (start <= average.time) & (average.time <= stop)
    means = np.stack([observed_mean(take_rows(average.aligned, beats)), average.means[group]])
    if not during.any() or _likeness(means[..., during] * np.sqrt(lead_precision(variance, during))) >= _ALIKE:
        return 0.0
    mean = observed_mean(take_rows(average.beats, beats))
    found, spreads = mark_mean(mean, average.upper[group] - average.lower[group], average.time)
    if isinstance(end := found["t_end"], str) or spreads["t_end"] > _UNSURE:
        return np.nan
    return float(end - marks.values["qrs_onset"][group] - np.median(qt[beats]))


def _likeness(waves: np.ndarray) -> float:
    """The correlation of two waves, `(2, leads, length)`, where both are observed and about each lead's own level."""
    waves = np.where(np.isfinite(waves).all(0), waves, np.nan)
    one, other = np.nan_to_num(waves - observed_mean(waves, axis=2)[..., None]).reshape(2, -1)
    return float(divide(one @ other, np.linalg.norm(one) * np.linalg.norm(other)))
