"""The intervals of every beat, to which its warp carries the marks of its group's mean."""

from collections.abc import Mapping

import numpy as np
from scipy.signal import detrend

from .._aligned import AlignedBeats
from .._arrays import chunks, release
from .._beats import observed_mean
from .._signal import divide
from .amplitudes import wave_spans
from .intervals import SPANS, corrected_qt, preceding_intervals
from .marks import Measured

_WAVE_OF = {"pr": "p", "qt": "t"}  # the wave that each interval rests on, besides the QRS
_FAINTEST = 1 / 3  # of a wave's height in the mean. A warp has nothing to hold on to in less, and follows its prior


def measure_beats(
    average: AlignedBeats, waves: Mapping[str, np.ndarray], intervals: Measured, variance: np.ndarray
) -> Measured:
    """RR, PR, QRS, QT and QTc, `(beats,)`, from the groups' marks and intervals and the variance of their beats."""
    names = sorted({name for span in SPANS.values() for name in span})
    carried = dict(zip(names, _carry(average, np.stack([waves[name] for name in names], axis=1)).T, strict=True))
    values = {"rr": preceding_intervals(average)}
    reasons = {"rr": _texts(np.isnan(values["rr"]), "no beat is seen before it")}
    heights = _heights(average, waves, variance)
    for name, (start, end) in SPANS.items():
        duration = carried[end] - carried[start]
        causes = [
            np.r_[intervals.reasons[name], ["left out"]].astype(object)[average.group],
            _texts(average.fibrillation & (name == "pr"), "fibrillation"),
            _texts(np.isnan(duration), "a mark is hidden in this beat"),
        ]
        if wave := _WAVE_OF.get(name):
            causes.append(_texts(heights[wave] < _FAINTEST, f"no such {wave.upper()} wave in this beat"))
        reasons[name] = _first(*causes)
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
    filters = np.zeros((len(means), len(_WAVE_OF), *means.shape[1:]), np.float32)
    for group, mean in enumerate(means):
        spans = wave_spans(waves, group)
        for row, wave in enumerate(_WAVE_OF.values()):
            inside = (spans[wave][0] <= average.time) & (average.time <= spans[wave][1])
            if inside.sum() > 2:
                shape = detrend(mean[:, inside])  # so that a sloping baseline is no evidence
                weighted = divide(shape, np.nan_to_num(observed_mean(variance[group][:, inside], axis=1))[:, None])
                filters[group, row][:, inside] = divide(weighted, (weighted * shape).sum())
    heights = np.ones((len(average.group), len(_WAVE_OF)))
    for rows in chunks(average.aligned):
        for group in np.unique(average.group[rows][average.group[rows] >= 0]):
            beats = rows.start + np.flatnonzero(average.group[rows] == group)
            residuals = average.aligned[beats] - means[group].astype(np.float32)
            residuals[np.isnan(residuals)] = 0
            heights[beats] += np.tensordot(residuals, filters[group], axes=((1, 2), (1, 2)))
    return dict(zip(_WAVE_OF.values(), heights.T, strict=True))


def _carry(average: AlignedBeats, marks: np.ndarray) -> np.ndarray:
    """`(beats, marks)` seconds from each beat's origin, from `(groups, marks)`; NaN where no lead shows the beat."""
    time, carried = average.time, np.full((len(average.group), marks.shape[1]), np.nan)
    places = np.interp(np.nan_to_num(marks), time, np.arange(len(time)))
    for rows in chunks(average.aligned):  # those of a long record lie on disk
        beats = rows.start + np.flatnonzero(average.group[rows] >= 0)
        place, marked = places[average.group[beats]], np.isfinite(marks[average.group[beats]])
        left = place.astype(int).clip(max=len(time) - 2)
        before, after = (average.positions[beats[:, None], left + side].astype(float) for side in (0, 1))
        seen = np.isfinite(average.aligned[beats[:, None], :, np.rint(place).astype(int)]).any(-1)
        carried[beats] = np.where(seen & marked, before + (place - left) * (after - before), np.nan)
        release(average.positions)
    return time[0] + carried * (time[-1] - time[0])
