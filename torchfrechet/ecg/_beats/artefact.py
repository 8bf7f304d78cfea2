"""Where beats cannot be seen: on one lead while it is artefact, and on all leads in a gap or in turmoil.

Both judgements compare the signal, a tenth of a second at a time, with the lead's usual QRS. Times are on the heart's
own clock.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .._arrays import release, slices
from .._signal import divide
from .cleaning import observed_median, spread_over
from .trace import Sketch

PAUSE = 2.0  # s without a beat

_CELL = 0.1  # s: long enough for the stroke of a QRS, and too short for drift
_BEAT = 15  # cells, most stretches of which hold a beat
_LONE = 8.0  # how many times its usual QRS a lead must move, for each usual QRS by which the others do, to be alone
_STEEP = 1.5  # times a lead's usual QRS: its ordinary beats are no artefact, even if the other leads have failed
_STILL = 0.25  # of a lead's usual QRS: the most that it moves while it shows no beat
_BEATING = 0.5  # of a lead's usual QRS: the least that it moves at a beat
_AROUND = 21  # cells around a lone deflection, in which others may coincide with beats and go unnoticed

_SHORTEST_GAP = 0.06  # s: a shorter one cannot hide a QRS
_CLEAR_OF_BEATS = (0.5, 0.2)  # s after a beat and before the next, which hold their T and P waves
_QUIET = 0.3  # of the usual QRS, which three quarters of a pause stay under. Ventricular flutter has over 0.7
_DRIFT = 5  # cells of a pause, a second in all, over which the level must mostly stay within that too
_SAMPLE = 200  # beats that give the usual QRS


def pass_over_artefact(signal: np.ndarray, fs: float) -> None:
    """Set a lead of `signal`, `(leads, samples)`, to NaN in place around steep deflections that only it shows.

    The heart moves all leads at once, even if some of them little. A loose electrode moves one and not the rest.
    """
    cell = round(_CELL * fs)
    count = signal.shape[1] // cell
    if len(signal) < 2 or count < _AROUND:
        return
    steepness, movement = np.empty((2, len(signal), count), np.float32)
    for part in slices(count, len(signal) * cell):
        cells = np.moveaxis(signal[:, : count * cell].reshape(-1, count, cell)[:, part], 2, 0).copy()
        steepness[:, part], movement[:, part] = np.abs(cells[2:] - cells[:-2]).max(0), np.ptp(cells, axis=0)
        release(signal)
    steepness, movement = _in_usual_beats(steepness), _in_usual_beats(movement)
    before, after = (maximum_filter1d(movement, _BEAT, origin=side * (_BEAT // 2)) for side in (1, -1))
    beating = np.minimum(before, after) > _BEATING
    # The witness is the middle one of the leads that show beats, or the stiller of two.
    nearby = np.sort(np.where(beating, maximum_filter1d(movement, 3), np.inf), axis=0)
    witness = nearby[(beating.sum(0) - 1) // 2, np.arange(count)]
    lone = (witness < _STILL) & (steepness > np.maximum(_LONE * witness, _STEEP))
    artefact = maximum_filter1d(lone, _AROUND)
    artefact &= (beating & ~artefact).any(0)
    for lead in np.flatnonzero(artefact.any(1)).tolist():
        signal[lead, np.flatnonzero(artefact[lead])[:, None] * cell + np.arange(cell)] = np.nan
        release(signal)


def _in_usual_beats(sizes: np.ndarray) -> np.ndarray:
    """The size of each cell, `(leads, cells)`, as a multiple of that of the lead's usual QRS; 0 in a gap."""
    known, sizes = ~np.isnan(sizes), np.nan_to_num(sizes)
    usual = observed_median(np.where(known, maximum_filter1d(sizes, _BEAT), np.nan).T)
    return divide(sizes, usual.astype(sizes.dtype)[:, None])


def hidden_intervals(sketch: Sketch, beats: np.ndarray, rejected: np.ndarray) -> np.ndarray:
    """`(beats + 1,)` bool: whether beats may lie unseen before the first of `beats`, between two, and after the last.

    That is so across a gap, and across humps that were `rejected` as noise. A long interval is a pause only if some
    lead is quiet through it. The times are in seconds of the sketch, and increase.
    """
    edges = np.r_[0, beats, len(sketch.shown) / sketch.fs]
    gaps = np.flatnonzero(np.diff(sketch.shown, prepend=True, append=True)).reshape(-1, 2) / sketch.fs
    gaps = gaps[gaps[:, 1] - gaps[:, 0] >= _SHORTEST_GAP]
    hidden = np.searchsorted(gaps[:, 0], edges[1:]) > np.searchsorted(gaps[:, 1], edges[:-1], "right")
    noisy = np.diff(np.searchsorted(rejected, edges)) > 0
    long = np.flatnonzero(~hidden & (np.diff(edges) > PAUSE * min(1 / sketch.scale, 1)))
    if len(long):
        width = round(2 * _CELL * sketch.fs)
        qrs = np.rint(spread_over(beats, _SAMPLE) * sketch.fs).astype(int)[:, None] + np.arange(width) - width // 2
        usual = observed_median(np.ptp(sketch.signal[:, qrs.clip(0, len(sketch.shown) - 1)], axis=2).T)
        for index in long:
            start, stop = (sketch.fs * (edges[index : index + 2] + np.multiply(_CLEAR_OF_BEATS, [1, -1]))).astype(int)
            leads = zip(sketch.signal[:, start : max(stop, start + width)], usual, strict=True)
            noisy[index] = not any(_is_quiet(lead, width, height) for lead, height in leads)
        release(sketch.signal)
    return np.asarray(hidden | noisy)


def _is_quiet(samples: np.ndarray, width: int, qrs: float) -> bool:
    """Whether a lead whose QRS has this height keeps still, in cells of this `width`, and keeps its level.

    An amplifier that a jolt has blocked shows no beats either, while it drifts back.
    """
    cells = samples[: len(samples) // width * width].reshape(-1, width)
    still = np.ptp(uniform_filter1d(cells, 3), axis=1) < _QUIET * qrs
    drifting = np.abs(cells[_DRIFT:, 0] - cells[:-_DRIFT, 0]) > _QUIET * qrs
    return bool(still.mean() >= 0.75 and 2 * drifting.sum() <= len(drifting))
