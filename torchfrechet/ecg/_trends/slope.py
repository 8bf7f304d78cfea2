"""How QT follows RR.

QT answers a change of rate partly at the next beat, and partly over minutes. The model is

    QT = a + b RR + c RR_τ,

where RR_τ is the mean of the past RR under weights that fall off as exp(−t / τ). The settled slope is b + c.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from .._measuring import steady_beats
from .._result import BeatAverage
from .means import check_group

_LAGS = np.geomspace(2, 240, 50)  # s, in steps of a tenth: from a few beats to twice what QT takes to settle
_STEP = 0.25  # s between the times at which RR_τ is worked out: less than any human RR
_SHORTEST = 120.0  # s of beats, in which QT can do most of its settling
_BLOCKS = 10  # stretches that are left out in turn: neighbouring beats share their errors
_FEWEST = 10 * _BLOCKS  # beats
_WILD = 5.0  # robust standard deviations beyond which a beat's QT is a failed measurement
_VAGUEST = 0.05  # standard error beyond which a healthy slope of 0.15 cannot be told from a steep one of 0.25


@dataclass(frozen=True)
class QTSlope:
    """What `qt_slope` returns. What cannot be told is NaN.

    Attributes:
        slope: The change of QT for a change of RR, once QT has settled at the new rate.
        error: Its standard error.
        lag: The time constant of that settling, in seconds. NaN too if the record shows no lag.
        reason: Why `slope` or `lag` is NaN, or `""`.
    """

    slope: float = math.nan
    error: float = math.nan
    lag: float = math.nan
    reason: str = ""


def qt_slope(average: BeatAverage, group: int = 0) -> QTSlope:
    """The slope of a group's QT on RR, allowing for QT's lag behind a change of rate.

    Each beat's QT is fitted by least squares from its own RR and from a running mean of the RR before, whose time
    constant is fitted too. Ectopic beats, pauses and their neighbours are passed over. It needs two minutes of beats,
    and a heart rate that changes.

    Args:
        average: What `average_beats` returned.
        group: The group whose QT is taken. All beats count for the heart rate.
    """
    check_group(average, group)
    if reason := str(average.unmeasured["qt"][group]):
        return QTSlope(reason=reason)
    beats = average.beat_intervals
    qt = np.where((average.group == group) & steady_beats(average, beats["rr"]), beats["qt"], np.nan)
    return fit_slope(average.origins / average.fs / average.time_scale, beats["rr"], qt, average.time_scale)


def fit_slope(times: np.ndarray, rr: np.ndarray, qt: np.ndarray, time_scale: float = 1.0) -> QTSlope:
    """From each beat's time on the heart's own clock, its RR and its QT, either of which may be NaN."""
    used = np.flatnonzero(np.isfinite(rr) & np.isfinite(qt))
    if len(used) < _FEWEST or np.ptp(times[used]) < _SHORTEST:
        return QTSlope(reason="too few beats")
    past = _running_means(times, rr, used)
    rr, qt = rr[used], qt[used]
    lag, (intercept, at_once, later) = _best(_sums(rr, past, qt).sum(0))
    misses = np.abs(qt - intercept - at_once * rr - later * past[lag])
    tame = misses <= _WILD * 1.4826 * np.median(misses)

    blocks = _sums(rr[tame], past[:, tame], qt[tame])
    lag, (_, at_once, later) = _best(blocks.sum(0))
    others = np.array([_best(blocks.sum(0) - block)[1] for block in blocks])
    error, later_error = (math.sqrt((_BLOCKS - 1) * np.var(x)) for x in (others[:, 1] + others[:, 2], others[:, 2]))
    if not error <= _VAGUEST or np.ptp(rr) == 0:
        return QTSlope(reason="the heart rate changes too little")
    if later <= 2 * later_error or lag in (0, len(_LAGS) - 1):
        return QTSlope(float(at_once + later), error, reason="no lag is seen")
    return QTSlope(float(at_once + later), error, float(_LAGS[lag] * time_scale))


def _running_means(times: np.ndarray, rr: np.ndarray, used: np.ndarray) -> np.ndarray:
    """`(lags, used)`: RR_τ at these beats. Time that no RR covers, before the record or in a gap, has no weight."""
    clock = np.arange(times[0], times[-1] + _STEP, _STEP)
    held = rr[np.searchsorted(times, clock).clip(max=len(rr) - 1)]
    terms = np.stack([np.nan_to_num(held), np.isfinite(held)])
    at = ((times[used] - times[0]) / _STEP).astype(int)
    means = np.empty((len(_LAGS), len(used)), np.float32)
    for row, lag in zip(means, _LAGS, strict=True):
        total, weight = lfilter([1], [1, -math.exp(-_STEP / lag)], terms)[:, at]
        row[:] = np.divide(total, weight, out=rr[used], where=weight > 0)
    return means


def _sums(rr: np.ndarray, past: np.ndarray, qt: np.ndarray) -> np.ndarray:
    """`(blocks, lags, 4, 4)`: the sums of the products of 1, RR, RR_τ and QT."""
    sums = []
    for rows in np.array_split(np.arange(len(rr)), _BLOCKS):
        terms = np.stack(np.broadcast_arrays(1.0, rr[rows], past[:, rows], qt[rows]), axis=1)
        sums.append(terms @ terms.swapaxes(1, 2))
    return np.stack(sums)


def _best(sums: np.ndarray) -> tuple[int, np.ndarray]:
    """The lag that leaves the least squares, and its a, b and c."""
    coefficients = (np.linalg.pinv(sums[:, :3, :3], hermitian=True) @ sums[:, :3, 3:])[..., 0]
    lag = int((coefficients * sums[:, :3, 3]).sum(1).argmax())
    return lag, coefficients[lag]
