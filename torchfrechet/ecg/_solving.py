"""Align the beats of one or several records, in as few batches as fit in memory."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from .._checks import check_choice
from ..averaging import Alignment, Solution, find_warps, frechet_mean, procrustes_mean
from ..warps import SplineWarp, Warp
from ._aligned import AlignedBeats
from ._beats import observed_mean, spread_over
from ._cutting import Beats
from ._detail import blurred_times, holding_gain
from ._pooling import Pool, reduced, reduced_shape, without_neighbours
from ._signal import Progress, stage

_BATCH = 1_000_000  # samples solved at once: half an hour of two leads fits
_RUNS = 200  # a part of a large group is so many runs of consecutive beats, which are quick to read from disk
_LEAST_SLOPE = 0.25  # a warp that is held still at some times keeps this slope elsewhere, or it could fold
_SAMPLE = 300  # beats in which fine detail is sought
_SPLINES = 18  # about 50 ms apart. With 14, SDQT changes by a third with where the window puts the knots
_KNOTS = 69  # times at which a beat's timing has its covariance: four to each piece of the default spline


def check_method(method: str, smoothing: str | None) -> None:
    """Refuse a bad choice before any work is done."""
    check_choice("method", method, ("gauss-newton", "descent", "procrustes"))
    check_choice("smoothing", smoothing, ("auto", "wavelet", "fourier", None))
    if smoothing not in ("auto", None) and method != "descent":
        raise ValueError(f"smoothing {smoothing!r} needs method 'descent', got method {method!r}")


def align_beats(
    records: Sequence[Beats],
    *,
    warp: Warp | None = None,
    method: str = "gauss-newton",
    smoothing: str | None = "auto",
    device: torch.device | str = "cpu",
    progress: Progress = None,
) -> list[AlignedBeats]:
    """Align and average the beats of each record. Records whose curves have one shape share batches."""
    check_method(method, smoothing)
    solve = procrustes_mean if method == "procrustes" else partial(frechet_mean, method=method, smoothing=smoothing)
    if method == "gauss-newton" and warp is None:
        # Not chosen from the curves, or a record's warps would depend on the others in its batch.
        warp = SplineWarp(_SPLINES)
    # The paper's estimators are defined on the curves as they are, and so is a warp that wraps round.
    whole = method != "gauss-newton" or (warp is not None and warp.sampling.periodic)
    effects = _effects(warp, _KNOTS) if warp is not None and method == "gauss-newton" else None
    pools = [Pool(beats) for beats in records]
    parts = [part for pool in pools for part in _parts(pool, whole)]
    total, done = sum(len(part.members) for part in parts), 0
    for batch in _batches(parts):
        sizes = [len(part.members) for part in batch]
        curves = torch.from_numpy(np.concatenate([part.curves() for part in batch])).to(device)
        groups = torch.from_numpy(np.repeat(np.arange(len(batch)), sizes)).to(device)
        report = stage(progress, done / total, (done + len(curves)) / total)
        found: Alignment | Solution
        if whole or warp is None:
            result = solve(curves, warp=warp, mask=~curves.isnan(), groups=groups, progress=report)
            found, positions, aligned = result, result.positions, result.aligned.numpy(force=True)
        else:
            (found, positions), aligned = find_warps(curves, warp, ~curves.isnan(), groups, report), None
        theta, places = found.theta.numpy(force=True), positions.numpy(force=True)
        covariance = None if found.covariance is None else found.covariance.numpy(force=True)
        for part, ends in zip(batch, pairwise(np.cumsum([0, *sizes])), strict=True):
            rows = slice(*ends)
            if not whole and warp is not None and covariance is not None:
                _keep_detail(part, warp, theta[rows], places[rows], covariance[rows])
            part.pool.add(
                part.members, theta[rows], places[rows], None if aligned is None else aligned[rows], found.converged
            )
            if effects is not None and covariance is not None:
                part.pool.add_errors(part.members, covariance[rows], effects)
        done += len(curves)
    return [pool.average() for pool in pools]


def _keep_detail(part: "_Part", warp: Warp, theta: np.ndarray, positions: np.ndarray, covariance: np.ndarray) -> None:
    """Hold the warps still, in place, at the times where they blur fine detail."""
    time = part.pool.beats.time / part.pool.beats.time_scale
    sample = spread_over(np.arange(len(part.members)), _SAMPLE)
    curves = part.pool.curves(part.members[sample])
    blurred = blurred_times(curves, positions[sample], time)
    if blurred.any():
        effects = _effects(warp, len(blurred)).astype(float)
        gain = holding_gain(observed_mean(reduced(curves, curves.shape[1], len(blurred))), effects, blurred)
        grid = np.linspace(0, 1, len(blurred))
        change = (positions - grid)[:, blurred] @ gain
        left = np.eye(len(effects)) - effects[:, blurred] @ gain  # of an error in θ
        covariance[:] = left.T @ covariance @ left
        theta += change
        positions[:] = _LEAST_SLOPE * grid + np.maximum.accumulate(
            positions - change @ effects - _LEAST_SLOPE * grid, axis=1
        )


def _effects(warp: Warp, times: int) -> np.ndarray:
    """How far each θ moves even times of the window, `(p, times)`."""
    return warp.velocities(torch.linspace(0, 1, times, device="cpu")[None])[0].numpy()


@dataclass(frozen=True)
class _Part:
    """Beats of one group that are solved as one problem."""

    pool: Pool
    members: np.ndarray
    shape: tuple[int, int]  # of each curve that the solver sees
    whole: bool  # whether it sees the beats as they are

    def curves(self) -> np.ndarray:
        curves = reduced(self.pool.curves(self.members), *self.shape)
        return curves if self.whole else without_neighbours(curves, self.pool.beats, self.members)


def _parts(pool: Pool, whole: bool) -> Iterator[_Part]:
    """A record's groups. One that is too large for a batch is split into interleaved parts, whose means agree."""
    beats = pool.beats
    shape = beats.curves.shape[1:] if whole else reduced_shape(beats)
    # A part's own beats, with all their samples, must fit in memory too.
    most = max(_BATCH // max(math.prod(shape), beats.curves[0].size // 4), 32)
    for label in range(beats.group.max() + 1):
        members = np.flatnonzero(beats.group == label)
        count = 1 if len(members) <= most else math.ceil(2 * len(members) / most)  # two in a batch keep two cores busy
        turns = np.arange(len(members)) // max(len(members) // (count * _RUNS), 1) % count
        for turn in range(count):
            yield _Part(pool, members[turns == turn], shape, whole)


def _batches(parts: list[_Part]) -> Iterator[list[_Part]]:
    waiting: dict[tuple[int, int], list[_Part]] = defaultdict(list)
    for part in parts:
        batch = waiting[part.shape]
        if batch and sum(len(one.members) for one in (*batch, part)) * math.prod(part.shape) > _BATCH:
            yield waiting.pop(part.shape)
        waiting[part.shape].append(part)
    yield from waiting.values()
