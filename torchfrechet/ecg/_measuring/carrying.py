"""How a beat's warp carries the marks of its group's mean to it.

A P wave starts and a T wave ends where the trace is level, and a level trace says nothing about time: there a warp
follows its prior, the window's end, or a drift of the baseline. So those marks move with the slope that leads to them.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._aligned import AlignedBeats
from .._arrays import chunks, release
from .._beats import observed_mean
from .._signal import divide
from .amplitudes import wave_spans

_SMOOTHING = 0.008  # s of the heart's time, over which slopes are taken: well under the width of a P wave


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
    """A group and some of its beats, until all have come. Those of a long record lie on disk, and are read in order."""
    for rows in chunks(average.aligned):
        labels = average.group[rows]
        for group in np.unique(labels[labels >= 0]):
            yield group, rows.start + np.flatnonzero(labels == group)
