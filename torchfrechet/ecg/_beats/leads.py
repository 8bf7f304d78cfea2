"""Tell, by the signals alone, which channels are leads of one ECG. Times and frequencies are on the heart's own clock.

The beats are found on a channel that is surely an ECG. A lead shows a QRS at those moments, however noisy it is.
Each limit lies just beyond what real leads reach, and `experiments/ecg_channels.py` counts the errors either way.
"""

from typing import NamedTuple

import numpy as np

from .._signal import MIN_BEATS, Block, divide
from .detection import Detection, find_beats
from .plausibility import CLEAR_STROKE
from .trace import Trace

_SLOW = "a slow wave, such as pressure, pulse or breathing"
_UNRELATED = "no QRS at the heart's beats"
_SHARP = "spikes without slow waves, as from a catheter"

_BEAT = (-0.3, 0.5)  # s around the peak, from the P wave to the T wave
_QRS = 0.1  # s to either side of the peak
# Bands in Hz
_BODY = (0.5, 30.0)  # the whole beat
_EDGES = (5.0, 30.0)  # its QRS
_WAVES = (0.5, 10.0)  # what a catheter's amplifier filters out
_SPIKES = 40.0  # and above: what it keeps
# The slower of the QRS's rise and fall, in heights of the beat a second. A pulse has under 5 and a paced beat over 6.
_SLOWEST_STROKE = 5.5
_BURST = 2.0  # times the power of the slope elsewhere in the beat: noise has 1, and a clean lead 100
_CHANCE = 0.8  # over the root of the number of beats: the likeness that noise seldom reaches
_FAINTEST = 0.15  # likeness below which a QRS is a mere trace, such as the heart leaves on an EEG
_SHARPEST = 4.0  # height of the spikes over that of the waves: the most splintered QRS has 3, and a catheter over 5


class Screening(NamedTuple):
    """What the rows of a signal are. One that is flat or a gap is in neither field, nor is any if no heart is found."""

    hearts: list[list[int]]  # the rows that show each train of beats: there is one, if they were recorded together
    others: dict[int, str]  # what each of the other rows shows


def screen_channels(signal: np.ndarray, fs: float) -> Screening:
    """Judge the rows of `signal`, `(channels, samples)`, which lasts a few minutes at most."""
    hearts: list[list[int]] = []
    others: dict[int, str] = {}
    leads: set[int] = set()
    for row in range(len(signal)):
        if row in leads or not (found := _sure_beats(signal[row], fs)):
            continue
        verdicts = _judge(next(Trace(signal, fs).blocks()), found.peaks, found.sketch.scale)
        verdicts |= {i: why for i, why in others.items() if why == _SHARP}  # a catheter may pass at its own beats
        if verdicts.get(row) == "":
            hearts.append([i for i, why in verdicts.items() if not why and i not in leads])
            leads.update(hearts[-1])
            others |= {i: why for i, why in verdicts.items() if why}
    return Screening(hearts, {row: why for row, why in others.items() if row not in leads})


def _sure_beats(channel: np.ndarray, fs: float) -> Detection | None:
    try:
        found = find_beats(Trace(channel[None], fs))
    except ValueError:
        return None
    return None if found.doubt or found.sketch.scale > 1 else found  # on a slower clock, breaths pass for beats


def _judge(block: Block, peaks: np.ndarray, scale: float) -> dict[int, str]:
    fs = block.fs * scale
    steps = np.arange(round(_BEAT[0] * fs), round(_BEAT[1] * fs))
    in_qrs = np.abs(steps[1:]) <= _QRS * fs
    body, observed = block.cut(block.band(*np.divide(_BODY, scale)), peaks, steps)
    edges, _ = block.cut(block.band(*np.divide(_EDGES, scale)), peaks, steps)
    waves, _ = block.cut(block.band(*np.divide(_WAVES, scale), order=4), peaks, steps)
    spikes, _ = block.cut(block.above(min(_SPIKES / scale, 0.45 * block.fs)), peaks, steps)

    verdicts = {}
    for row in range(body.shape[1]):
        whole = np.all(observed[:, row], axis=1)
        if whole.sum() < MIN_BEATS:
            continue
        slopes = np.diff(body[whole, row])
        typical = np.median(slopes, 0)
        height = np.ptp(typical.cumsum())
        stroke = divide(min(typical[in_qrs].max(), -typical[in_qrs].min()) * fs, height)
        burst = np.median(divide(np.mean(slopes[:, in_qrs] ** 2, 1), np.mean(slopes[:, ~in_qrs] ** 2, 1)))
        recurs = _likeness(np.diff(edges[whole, row])[:, in_qrs]) > max(_CHANCE / np.sqrt(whole.sum()), _FAINTEST)
        if burst < _BURST and not recurs:
            verdicts[row] = _UNRELATED
        elif stroke < (CLEAR_STROKE if burst < 1 else _SLOWEST_STROKE):
            verdicts[row] = _SLOW
        else:
            fast, slow = (np.ptp(np.median(band[whole, row], 0)) for band in (spikes, waves))
            verdicts[row] = _SHARP if fast > _SHARPEST * slow else ""
    return verdicts


def _likeness(beats: np.ndarray) -> float:
    """The mean cosine between each of `beats`, `(beats, samples)`, and the sum of the others."""
    units = divide(beats, np.linalg.norm(beats, axis=1, keepdims=True))
    others = units.sum(0) - units
    return float(divide((units * others).sum(1), np.linalg.norm(others, axis=1)).mean())
