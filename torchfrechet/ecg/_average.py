"""From a signal to its mean beats."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike

from ..warps import Warp
from ._cutting import Beats, cut_beats
from ._labelling import load_network
from ._result import BeatAverage
from ._signal import Progress, stage
from ._solving import align_beats, check_method


def average_beats(
    signal: ArrayLike,
    fs: float,
    peaks: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    window: tuple[float, float] | None = None,
    warp: Warp | None = None,
    method: str = "gauss-newton",
    smoothing: str | None = "auto",
    progress: Callable[[float], None] | None = None,
    weights: str | os.PathLike[str] | None = None,
) -> BeatAverage:
    """Find an ECG's beats, group them by shape and label, and align and average each group.

    Args:
        signal: `(samples,)` or `(leads, samples)`, in any units and of either polarity, with NaN in gaps.
        fs: The sampling rate in Hz.
        peaks: The sample index of each beat to average. By default, those that `detect_beats` finds.
        groups: Your own group for each of `peaks`: whole numbers, where -1 leaves a beat out, or names, where `""`
            does. The means come in the sorted order of these labels, as `given_groups` lists them. Only a beat in a
            gap, and a group of under three beats, are left out against your word.
        window: The seconds `(before, after)` the peak to average. By default it holds the P and T waves at the
            record's heart rate.
        warp: As for `frechet_mean`. For `"gauss-newton"` the default is `SplineWarp(18)`.
        method: `"gauss-newton"` or `"descent"` as for `frechet_mean`, or `"procrustes"` for `procrustes_mean`.
        smoothing: For `"descent"` only: `"wavelet"`, `"fourier"` or None. `"auto"` is the method's default.
        progress: Called with the fraction of the work done, which rises to 1.
        weights: The `weights.npz` of a classifier that you have trained, which then finds the `labels` and
            `fibrillation` in place of the shipped one.

    Raises:
        ValueError: The signal is flat, is no ECG or holds fewer than three beats of one shape. The message says which.

    Warns:
        SignalWarning: If the signal may be no ECG.
    """
    check_method(method, smoothing)
    network = None if weights is None else load_network(Path(weights))
    beats = cut_beats(
        signal, fs, peaks, groups=groups, window=window, network=network, progress=stage(progress, 0, 0.4)
    )
    return solve_beats([beats], progress=stage(progress, 0.4, 1), warp=warp, method=method, smoothing=smoothing)[0]


def solve_beats(
    records: Sequence[Beats],
    *,
    device: torch.device | str = "cpu",
    progress: Progress = None,
    **solver: Any,
) -> list[BeatAverage]:
    """The average of each record whose beats have been cut. `solver` is the `warp`, `method` and `smoothing`."""
    return [
        BeatAverage(**vars(one), solver=solver)
        for one in align_beats(records, device=device, progress=progress, **solver)
    ]
