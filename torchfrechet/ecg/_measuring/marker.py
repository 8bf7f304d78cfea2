"""Mark the waves on each group's mean, or say why a mark cannot be set."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtr

from .._aligned import AlignedBeats
from .._signal import MIN_BEATS
from .intervals import preceding_intervals
from .marks import WAVES, Marks, Measured, in_order
from .wave_network import TIME, Weights, as_input, describe_leads, load, quantile, resampled, score_times

_P, _QRS, _T = WAVES[:2], WAVES[2:4], WAVES[4:]
_AT_QRS = np.abs(TIME) <= 0.03  # a lead that is hidden here is of no use
_LEAST_SIGNAL = 4.0  # a lead's range over its band's width, below which its mean is only noise
_ROOM = 0.008  # s that must be seen beyond a boundary, to know that it is one
_SHORTEST_PR = 0.2  # s before the QRS that must be seen, to say that there is no P wave
_DOUBT = 2 / 3  # a P wave is dropped at these odds against it, since inventing one is worse than missing one
_IRREGULAR = 0.1  # the irregularity that doubles those odds
# s between the quartiles of a mark's probability, beyond which the mark would be a guess
_VAGUEST = dict(zip(WAVES, (0.08, 0.08, 0.05, 0.08, np.inf, 0.13), strict=True))

_Marked = tuple[dict[str, float | str], dict[str, float]]  # each mark or the reason in its place, and its uncertainty


def mark_waves(average: AlignedBeats, networks: Sequence[Weights] | None = None) -> Marks:
    """Each group's marks, in seconds from the peak, by the shipped networks or by these."""
    groups, spreads = zip(*(_mark_group(average, group, networks) for group in range(len(average.means))), strict=True)
    found = Measured.from_groups(groups)
    return Marks(found.values, found.reasons, {name: np.array([one[name] for one in spreads]) for name in WAVES})


def _mark_group(average: AlignedBeats, group: int, networks: Sequence[Weights] | None) -> _Marked:
    if average.time_scale != 1:
        return _unmarked("not a human heart")
    members = average.group == group
    rr = preceding_intervals(average)[members & ~average.fibrillation]
    mean = np.where(average.support[group] > 0, average.means[group], np.nan)
    band = average.upper[group] - average.lower[group]
    marks, spreads = mark_mean(mean, band, average.time, networks, _irregularity(rr[np.isfinite(rr)]))
    if len(rr) < min(members.sum(), MIN_BEATS):
        marks |= dict.fromkeys(_P, "fibrillation")
    return marks, spreads


def mark_mean(
    mean: np.ndarray,
    band: np.ndarray,
    time: np.ndarray,
    networks: Sequence[Weights] | None = None,
    irregularity: float = 0.0,
) -> _Marked:
    """Mark one mean, `(leads, length)` with NaN where unobserved. `band` is the width of its confidence band."""
    leads, seen = resampled(mean, time)
    spans = np.ptp(leads, axis=1)
    usable = seen[:, _AT_QRS].all(1) & (spans > 0)
    clear = usable & (spans > _LEAST_SIGNAL * np.median(np.nan_to_num(band), axis=1))
    if not usable.any():
        return _unmarked("no signal")
    chosen = clear if clear.any() else usable
    with torch.inference_mode(), torch.autocast("cpu", enabled=False):
        inputs = as_input(leads[chosen], seen[chosen])
        scores = [score_times(one, describe_leads(one, inputs)[None])[0] for one in networks or load()]
        chances = torch.stack(scores).exp().mean(0).numpy()
    spreads = (quantile(chances, ndtr(1)) - quantile(chances, ndtr(-1))) / 2
    marks = _read_marks(chances, TIME[seen[chosen].any(0)][[0, -1]], irregularity)
    return marks, dict(zip(WAVES, spreads, strict=True))


def _unmarked(reason: str) -> _Marked:
    return dict.fromkeys(WAVES, reason), dict.fromkeys(WAVES, np.nan)


def _irregularity(rr: np.ndarray) -> float:
    """The usual change from one RR to the next, as a fraction: about 0.02 in sinus rhythm and 0.2 in fibrillation."""
    return float(np.median(np.abs(np.diff(rr))) / np.median(rr)) if len(rr) > 1 else 0.0


def _read_marks(chances: np.ndarray, window: np.ndarray, irregularity: float) -> dict[str, float | str]:
    """The median of each mark's probability, which makes the expected absolute error least."""
    early, marks, late = (dict(zip(WAVES, quantile(chances, q).tolist(), strict=True)) for q in (0.25, 0.5, 0.75))
    marks["p_end"] = min(marks["p_end"], marks["qrs_onset"])
    reasons = {}
    for names, wave in ((_P, "P wave"), (_QRS, "QRS"), (_T, "T wave")):
        for name in names:
            if not window[0] + _ROOM <= marks[name] <= window[1] - _ROOM:
                reasons[name] = "outside the window"
            elif late[name] - early[name] > _VAGUEST[name]:
                reasons[name] = f"unclear {wave}"
        if not in_order({name: marks[name] for name in (*names, *_QRS)}):
            reasons = dict.fromkeys(names, f"unclear {wave}") | reasons
    # The network sees no rhythm, and takes what a short mean leaves of fibrillation for a faint P wave.
    if chances[0, -1] * (1 + (irregularity / _IRREGULAR) ** 2) > _DOUBT * (1 - chances[0, -1]):
        has_room = marks["qrs_onset"] - window[0] >= _SHORTEST_PR
        reasons |= dict.fromkeys(_P, "no P wave" if has_room else "outside the window")
    if chances[-1, -1] > 0.5:
        reasons |= dict.fromkeys(_T, "flat T wave")
    return {name: reasons.get(name, mark) for name, mark in marks.items()}
