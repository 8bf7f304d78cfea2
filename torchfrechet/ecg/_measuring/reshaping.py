"""The part of a beat's QT that its warp misses, because the T wave changes its shape with the heart rate.

A warp matches each beat to one mean. Where a fast rate has flattened or split the T wave, the best match no longer
joins end to end. So the beats of each rate are averaged without warping, and that mean's marks check the warps.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._aligned import AlignedBeats
from .._arrays import take_rows
from .._beats import observed_mean, spread_over
from .intervals import preceding_intervals
from .marker import mark_mean
from .marks import Marks

_MEMORY = 30  # beats over which the rate is averaged: repolarisation follows it slowly
_BAND = 0.1  # of the logarithm of RR, over which QT changes by about the marker's uncertainty
_FEWEST, _MOST = 25, 200  # beats in the mean of a band
_UNSHARED = 0.5  # of a mark's uncertainty: the rest is about a reader's habits, which two means of one heart share


def rate_corrections(average: AlignedBeats, marks: Marks, qt: np.ndarray, faint: np.ndarray) -> np.ndarray:
    """`(beats,)` seconds to add to each `qt`; NaN at rates where most beats' T wave is `faint`.

    There, the odd beat that seems to have one owes that to noise. A T end that the user gave is left alone.
    """
    corrections = np.zeros(len(qt))
    rr = preceding_intervals(average)
    known = np.flatnonzero(np.isfinite(rr))
    if len(known) < 2 * _FEWEST:
        return corrections
    pace = np.log(np.interp(np.arange(len(rr)), known, uniform_filter1d(rr[known], _MEMORY, mode="mirror")))
    for group in np.flatnonzero(np.isfinite(marks.spreads["t_end"])):
        members = np.flatnonzero((average.group == group) & np.isfinite(qt))
        bands = _bands(members, pace)
        if len(bands) < 2:
            continue
        timed = [beats[~faint[beats]] for beats in bands if faint[beats].mean() < 0.5]
        if timed:
            shifts = [_shift(average, marks, group, beats, qt) for beats in timed]
            corrections[members] = np.interp(pace[members], [pace[beats].mean() for beats in timed], shifts)
        for beats in bands:
            if faint[beats].mean() >= 0.5:
                corrections[beats] = np.nan
    return corrections


def _bands(members: np.ndarray, pace: np.ndarray) -> list[np.ndarray]:
    """The beats of each band of rate that has enough, the fastest first."""
    if not len(members):
        return []
    band = np.rint((pace[members] - np.median(pace[members])) / _BAND)
    found, counts = np.unique(band, return_counts=True)
    return [members[band == one] for one in found[counts >= _FEWEST]]


def _shift(average: AlignedBeats, marks: Marks, group: int, beats: np.ndarray, qt: np.ndarray) -> float:
    """How much longer QT is in the plain mean of these beats than their warps say."""
    beats = spread_over(beats, _MOST)
    mean = observed_mean(take_rows(average.beats, beats))
    found, spreads = mark_mean(mean, average.upper[group] - average.lower[group], average.time)
    if isinstance(end := found["t_end"], str):
        return 0.0
    shift = end - marks.values["qrs_onset"][group] - np.median(qt[beats])
    doubt = _UNSHARED * np.hypot(spreads["t_end"], marks.spreads["t_end"][group])
    # Breiman's garrote: a shift within the marker's doubt is dropped, since the warps time the beats far better.
    return float(shift - doubt**2 / shift) if abs(shift) > doubt else 0.0
