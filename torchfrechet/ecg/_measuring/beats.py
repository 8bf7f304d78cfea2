"""The intervals of every beat, to which its warp carries the marks of its group's mean."""

from collections.abc import Mapping

import numpy as np
from scipy.signal import detrend

from .._aligned import AlignedBeats
from .._signal import divide
from .amplitudes import wave_spans
from .carrying import carry, grouped_chunks, lead_precision
from .intervals import SPANS, corrected_qt, preceding_intervals
from .marks import Marks, Measured
from .reshaping import rate_corrections

_SMALL_WAVES = ("p", "t")  # a beat always has its group's QRS, and may lack these
_FAINTEST = 1 / 3  # of a wave's height in the mean. A warp has nothing to hold on to in less, and follows its prior


def measure_beats(
    average: AlignedBeats,
    marks: Marks,
    weights: Mapping[str, np.ndarray],
    intervals: Measured,
    variance: np.ndarray,
) -> Measured:
    """RR, PR, QRS, QT and QTc, `(beats,)`, from the groups' marks, timing weights, intervals and variance."""
    names = sorted({name for span in SPANS.values() for name in span})
    stacked = (np.stack([each[name] for name in names], axis=1) for each in (marks.values, weights))
    carried = dict(zip(names, carry(average, *stacked).T, strict=True))
    values = {"rr": preceding_intervals(average)}
    reasons = {"rr": _texts(np.isnan(values["rr"]), "no beat is seen before it")}
    faint = {wave: heights < _FAINTEST for wave, heights in _heights(average, marks.values, variance).items()}
    durations = {name: carried[end] - carried[start] for name, (start, end) in SPANS.items()}
    corrections = rate_corrections(average, marks, durations["qt"], faint["t"], variance)
    causes = {
        "pr": [_texts(average.fibrillation, "fibrillation"), _texts(faint["p"], "no such P wave in this beat")],
        "qrs": [],
        "qt": [
            _texts(faint["t"], "no such T wave in this beat"),
            _texts(np.isnan(corrections), "no such T wave at this rate"),
        ],
    }
    durations["qt"] += np.nan_to_num(corrections)
    for name, duration in durations.items():
        of_group = np.r_[intervals.reasons[name], ["left out"]].astype(object)[average.group]
        reasons[name] = _first(of_group, *causes[name], _texts(np.isnan(duration), "a mark is hidden in this beat"))
        values[name] = np.where(reasons[name] == "", duration, np.nan)
    values["qtc"] = corrected_qt(values["qt"], values["rr"])["fridericia"]
    reasons["qtc"] = _first(reasons["qt"], reasons["rr"])
    return Measured(values, reasons)


def _texts(where: np.ndarray, text: str) -> np.ndarray:
    """As objects, so that a day's beats share one string."""
    return np.array(["", text], object)[where.astype(int)]


def _first(*reasons: np.ndarray) -> np.ndarray:
    return np.select([one != "" for one in reasons], reasons, "")


def _heights(average: AlignedBeats, waves: Mapping[str, np.ndarray], variance: np.ndarray) -> dict[str, np.ndarray]:
    """`(beats,)` for the P and T waves: each beat's as a multiple of its mean's, by least squares; 1 if unknown."""
    means = np.nan_to_num(average.means)
    filters = np.zeros((len(means), len(_SMALL_WAVES), *means.shape[1:]), np.float32)
    for group, mean in enumerate(means):
        spans = wave_spans(waves, group)
        for row, wave in enumerate(_SMALL_WAVES):
            inside = (spans[wave][0] <= average.time) & (average.time <= spans[wave][1])
            if inside.sum() > 2:
                shape = detrend(mean[:, inside])  # so that a sloping baseline is no evidence
                weighted = shape * lead_precision(variance[group], inside)
                filters[group, row][:, inside] = divide(weighted, (weighted * shape).sum())
    heights = np.ones((len(average.group), len(_SMALL_WAVES)))
    for group, beats in grouped_chunks(average):
        residuals = average.aligned[beats] - means[group].astype(np.float32)
        residuals[np.isnan(residuals)] = 0
        heights[beats] += np.tensordot(residuals, filters[group], axes=((1, 2), (1, 2)))
    return dict(zip(_SMALL_WAVES, heights.T, strict=True))
