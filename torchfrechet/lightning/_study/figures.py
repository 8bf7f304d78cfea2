"""The figure of the study's mean."""

import numpy as np
from matplotlib.figure import Figure

from ...ecg._internal import spread_over
from .._figures import BEATS, EUCLIDEAN, FRECHET, new_figure


def draw_descent(time: np.ndarray, beats: np.ndarray, euclidean: np.ndarray, mean: np.ndarray) -> Figure:
    figure, [[axes]] = new_figure(1, 1, (7, 4))
    lines = axes.plot(1000 * time, beats[spread_over(np.arange(len(beats)), 30)].T, **BEATS)
    lines[0].set_label(f"{len(lines)} of {len(beats)} beats")
    axes.plot(1000 * time, euclidean, label="Euclidean mean", **EUCLIDEAN)
    axes.plot(1000 * time, mean, label="Fréchet mean", **FRECHET)
    axes.set(xlabel="ms from the R peak", ylabel="amplitude")
    axes.legend(frameon=False)
    return figure
