"""The intervals of every beat, to which its warp carries the marks of its group's mean.

A P wave starts and a T wave ends where the trace is level, and a level trace says nothing about time: there a warp
follows its prior, the window's end, or a drift of the baseline. So those two marks move with the slope next to them.

A warp matches each beat to one mean. Where a fast rate has flattened or split the T wave, the best match no longer
joins the two waves' ends. At such a rate the beats are averaged without warping, and take the QT of that mean.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import detrend

from .._aligned import AlignedBeats
from .._arrays import chunks, release, take_rows
from .._beats import observed_mean, spread_over
from .._signal import divide
from .amplitudes import wave_spans
from .intervals import SPANS, corrected_qt, preceding_intervals
from .marker import mark_mean
from .marks import Marks, Measured

_SMALL_WAVES = ("p", "t")  # a beat always has its group's QRS, and may lack these
# A beat's wave cannot be timed if it is under this share of its height in the mean: the warp then follows its prior.
_FAINTEST = 1 / 3
# A T end with this standard deviation, in seconds, has two readings, and means of like beats hop between them.
_AMBIGUOUS = 0.05

_SMOOTHING = 0.008  # s of the heart's time, over which slopes are taken: well under the width of a P wave

_MEMORY = 30  # beats over which the rate is averaged: repolarisation follows it slowly
_BAND = 0.1  # the width of a band of log RR. Across it, QT changes by about the uncertainty of a mark
_FEWEST, _MOST = 25, 200  # beats in the mean of a band
_ALIKE = 0.9  # the correlation from which two T waves have one shape, as for two QRS complexes
_UNSURE = 0.02  # s: a T end that is less certain than this is no better than the QT that the warps give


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
            _texts((marks.spreads["t_end"] > _AMBIGUOUS)[average.group], "unclear T wave"),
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
    """`text` where `where` is True, else `""`. The entries are objects, so that a day's beats share one string."""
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


def timing_weights(
    average: AlignedBeats, waves: Mapping[str, np.ndarray], variance: np.ndarray
) -> dict[str, np.ndarray]:
    """`(groups, length)` for each mark: it moves by this weighted mean of a warp's displacement."""
    time = average.time
    weights = {name: (1 - np.abs(time - marks[:, None]) / (time[1] - time[0])).clip(0) for name, marks in waves.items()}
    for group, mean in enumerate(np.nan_to_num(average.means)):
        spans = wave_spans(waves, group)
        peak = np.nan_to_num(waves["t_peak"][group], nan=sum(spans["t"]) / 2)
        slopes = gaussian_filter1d(mean, _SMOOTHING * average.time_scale * average.fs, order=1, mode="nearest")
        for name, crest in (("p_onset", np.mean(spans["p"])), ("t_end", peak)):
            # From 0 at the wave's crest to 1 at the mark: the nearer a slope is, the more it says of the mark.
            nearness = (time - crest) / (waves[name][group] - crest)
            limb = (nearness > 0) & (nearness <= 1)
            information = np.where(limb, nearness**4, 0) * (lead_precision(variance[group], limb) * slopes**2).sum(0)
            if information.any():
                weights[name][group] = information / information.sum()
    return weights


def lead_precision(variance: np.ndarray, during: np.ndarray) -> np.ndarray:
    """`(leads, 1)`: one over the beats' variance, `(leads, length)`, at these times; 0 for a lead that has none."""
    return divide(1, np.nan_to_num(observed_mean(variance[:, during], axis=1)))[:, None]


def carry(average: AlignedBeats, marks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`(beats, marks)` seconds from each beat's origin; NaN where no lead shows the beat at the mark.

    `marks` are `(groups, marks)`, and their `weights` `(groups, marks, length)`.
    """
    time = average.time
    carried = np.full((len(average.group), marks.shape[1]), np.nan)
    nearest = np.abs(time - np.nan_to_num(marks)[..., None]).argmin(-1)
    for group, beats in grouped_chunks(average):
        moves = (average.positions[beats] - np.linspace(0, 1, len(time))) * (time[-1] - time[0])
        seen = np.isfinite(average.aligned[beats[:, None], :, nearest[group]]).any(-1)
        carried[beats] = np.where(seen, marks[group] + moves @ weights[group].T, np.nan)
        release(average.positions)
    return carried


def grouped_chunks(average: AlignedBeats) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a group's number and some of its beats, in the order in which a long record's beats lie on disk."""
    for rows in chunks(average.aligned):
        labels = average.group[rows]
        for group in np.unique(labels[labels >= 0]):
            yield group, rows.start + np.flatnonzero(labels == group)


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
    """How much longer QT is in these beats' plain mean than their warps say; 0 if their T wave has the usual shape."""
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
