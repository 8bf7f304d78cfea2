"""Atrial fibrillation: beats that keep no time, and share no P wave."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._signal import divide
from .stretch import TIME, Stretch, dot, running_mean, running_quantile, shifted, slopes, unit

N_SIGNS = 6

_BRIEF, _LASTING = 9, 21  # beats: about the shortest episode, and enough to be sure of a rhythm
_ADJACENT = 3  # beats whose P waves tell where an episode ends
_ECTOPIC = 0.45  # the change from one RR to the next, as a logarithm, that an early beat and its pause make
_LAGS = (1, 2, 3, 4)  # beats after which an ectopic pattern repeats: bigeminy, trigeminy and so on
_STEADY = 0.04  # the change from one RR to another, as a fraction, that is ordinary in sinus rhythm
_REGULAR = 0.4  # the irregularity below which there is no fibrillation, whatever the P waves
_FAST = 0.7  # s: at shorter intervals the last T wave passes for a shared P wave
_QT = 0.38  # s from the peak to the end of the T wave, at one beat a second
_LEAST_SAMPLES = 13  # before the QRS, that are compared even if they hold the last T wave
_HANDOVER = (-0.05, -0.01)  # s from the peak, after any P wave: where fibrillating beats join a mean
_SUREST = 4.0  # the largest log odds that one beat may contribute
_SWITCH = 12.0  # the log odds against a change of rhythm at any one beat


def signs(stretch: Stretch) -> np.ndarray:
    """`(beats, N_SIGNS)`, each about 0 to 1.

    They tell how irregular the rhythm is nearby, and further around; how much of that is the leaps of ectopic beats;
    how alike the P waves are around, and right here; and how fast the heart is.
    """
    normal = (stretch.normal / 0.2).clip(max=1)
    between = normal * shifted(normal, -1) * np.isfinite(stretch.rr)
    rows, log_rr = _underlying_rhythm(stretch, normal, between)
    unrest = _irregularity(log_rr, _BRIEF).mean(0), _irregularity(log_rr, _LASTING).min(0)
    nearby, around = (np.interp(np.arange(len(normal)), rows, one) for one in unrest)
    leaps = running_mean(np.tanh(((stretch.log_rr - shifted(stretch.log_rr, -1)) / _ECTOPIC) ** 2), between, 15)
    agreement, counted = _p_agreement(stretch), normal[:, None] * stretch.seen
    shared = np.stack([running_mean(agreement, counted, beats) for beats in (_LASTING, _ADJACENT)])
    clearest = np.exp(5 * shared[0])  # a soft maximum, since the best of twelve leads flatters noise
    fast = (np.log(_FAST) - running_quantile(stretch.log_rr, 0.5, 15)).clip(0, 0.5)
    columns = nearby, around, leaps, *(clearest * shared).sum(2) / clearest.sum(1), fast
    return np.stack(columns, 1, dtype=np.float32)


def is_regular(rr: np.ndarray) -> bool:
    """Whether these intervals, in seconds and NaN if unknown, are nowhere irregular enough for fibrillation."""
    log_rr = np.log(rr[np.isfinite(rr)])
    if len(log_rr) <= len(_LAGS):
        return True
    return bool(_irregularity(log_rr, _LASTING).min(0).max() < _REGULAR)


def _underlying_rhythm(stretch: Stretch, normal: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The beats that end an interval `between` normal ones, and its logarithm; or all, if there are too few of those.

    A lone ventricular beat hides one normal beat, so half the time across it counts too. InThat serves bigeminy.
    """
    known, log_rr = np.isfinite(stretch.rr), stretch.log_rr
    across = normal * (1 - shifted(normal, -1)) * shifted(normal, -2) * known * shifted(known, -1)
    rows = np.flatnonzero(between + across > 0.5)
    if len(rows) <= len(_LAGS) + 1:
        return np.arange(len(log_rr)), log_rr
    return rows, np.where(across > between, np.logaddexp(log_rr, shifted(log_rr, -1)) - np.log(2), log_rr)[rows]


def _irregularity(log_rr: np.ndarray, beats: int) -> np.ndarray:
    """`(lags, beats)`: roughly the share of the intervals around a beat that differ from the one a lag before."""
    changes = np.stack([log_rr - shifted(log_rr, -lag) for lag in _LAGS], 1)
    return running_mean(np.tanh((changes / _STEADY) ** 2), np.ones_like(changes), beats).T


def _p_agreement(stretch: Stretch) -> np.ndarray:
    """`(beats, leads)`: the correlation of what lies between T and QRS with the same in the normal beats around."""
    waves = slopes(stretch.curves[..., : stretch.qrs_onset])
    rr = np.exp(stretch.log_rr)[:, None, None]
    free = _QT * np.sqrt(rr) - rr < TIME[1 : stretch.qrs_onset]
    free[..., -_LEAST_SAMPLES:] = True
    mask = free.astype(np.float32)
    waves = unit((waves - divide(dot(waves, mask), mask.sum(-1))[..., None]) * mask)
    votes = waves * (stretch.normal[:, None, None] + 0.02)  # a long run of another shape is compared with itself
    others = _LASTING * uniform_filter1d(votes, _LASTING, axis=0, mode="constant") - votes
    return dot(waves, unit(others * mask))


def episodes(log_odds: np.ndarray) -> np.ndarray:
    """`(beats,)` bool: the most probable sequence of two rhythms, by Viterbi's algorithm, from each beat's log odds."""
    lead, leads = 0.0, []  # of the best sequence that ends in fibrillation over the best that does not
    for evidence in log_odds.clip(-_SUREST, _SUREST).tolist():
        lead = min(max(lead, -_SWITCH), _SWITCH) + evidence
        leads.append(lead)
    # The best sequence passes through a rhythm that leads by a whole switch. Elsewhere it has the one that follows.
    settled = np.flatnonzero(np.r_[np.abs(leads[:-1]) >= _SWITCH, True])
    return np.array(leads)[settled[np.searchsorted(settled, np.arange(len(leads)))]] > 0


def without_fibrillating_p(curves: np.ndarray, time: np.ndarray, fibrillating: np.ndarray) -> np.ndarray:
    """`(beats, leads, length)` at `time`, with NaN where the `fibrillating` beats would blur the others' P wave.

    They join one by one, since all at once would leave a step in the mean.
    """
    if not fibrillating.any():
        return curves
    starts = np.full(len(curves), -np.inf)
    starts[fibrillating] = np.linspace(*_HANDOVER, fibrillating.sum())
    return np.where(time < starts[:, None, None], np.float32("nan"), curves)
