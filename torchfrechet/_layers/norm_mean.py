"""How `FrechetNorm` starts its mean, and lets each batch join it."""

from typing import Any

import torch
from torch import Tensor

from .._core import ratio
from .._curves import CurveSet
from .._pairs import Options, Stiffness, solve_pairs
from ..averaging import (
    agree,
    bridged,
    check_none_has_joined,
    check_not_broadcast,
    has_other_processes,
    sum_over_processes,
    warn_of_wild,
    wild_curves,
)
from ..warps import SplineWarp, Warp
from .norm_aligning import Batch, align, standardized

EXAMPLES, FIRST_ROUNDS = 16, 3
"""The first mean starts as the medoid of `EXAMPLES` curves. Then `FIRST_ROUNDS` rounds align and average the batch."""


def absorb(
    state: dict[str, Tensor],
    warp: Warp,
    half_life: float | None,
    is_shared: bool,
    batch: Batch,
    template: Tensor,
    weights: Tensor,
    aligned: Tensor,
    delays: Tensor,
) -> dict[str, Tensor]:
    """The layer's `state` once the `aligned` curves have joined its mean, `template`, with these `weights`."""
    new = _sums(warp, batch, weights, aligned, delays)
    if is_shared:
        new = sum_over_processes(new)
    kept = 1.0 if half_life is None else torch.exp2(new["weight"] / -half_life)
    earlier, timed_weight = state["weight"] * kept, state["timed_weight"] * kept + new["timed_weight"]
    weight, coverage = earlier + new["weight"], torch.addcmul(new["coverage"], state["coverage"], earlier)
    total = torch.addcmul(new["total"], state["total"], earlier)
    mean = (total / coverage).where(coverage > 0, template)  # which bridges the gaps
    mean, coverage = _recentred(warp, mean, ratio(coverage, weight)[None], ratio(new["delays"], timed_weight))
    return {"total": (mean * coverage)[0], "coverage": coverage[0], "weight": weight, "timed_weight": timed_weight}


def _sums(warp: Warp, batch: Batch, weights: Tensor, aligned: Tensor, delays: Tensor) -> dict[str, Tensor]:
    """The weighted sums over the batch. Flat curves have no timing, and do not count in `timed_weight`."""
    shares, timed = weights[:, None, None], weights * batch.live.any(1)[:, 0]
    if batch.seen is not None:
        shares = shares * warp.sampling.read_mask(batch.seen, warp.sampling.grid(delays.shape[1], delays) + delays)
    return {
        "total": (aligned * shares).nan_to_num(0, 0, 0).sum(0),  # a fill value may overflow when it is read
        "coverage": shares.sum(0).expand(aligned.shape[1:]),
        "weight": weights.sum(),
        "timed_weight": timed.sum(),
        "delays": (delays * timed[:, None]).sum(0),
    }


def _recentred(warp: Warp, mean: Tensor, coverage: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
    """`mean` and `coverage`, moved to the average timing of curves that run later than `mean` by `drift`.

    The move is exact to first order in `drift`, and later batches correct the rest.
    """
    positions = (warp.sampling.grid(mean.shape[-1], mean) - drift.to(mean.dtype))[None]
    return warp.sample(mean, positions), warp.sampling.read_mask(coverage, positions)


def prepare(options: Options, batch: Batch, state: dict[str, Tensor], is_shared: bool) -> tuple[Tensor, Tensor]:
    """The template for a training batch, and the weight of each curve in the mean. `options` hold a `SplineWarp`.

    These are the layer's only decisions on values, and its one read by the host. Within an operator they do not break
    a compiled graph.
    """
    warp = options.warp
    family = warp.n_params, bool(warp.periodic), not warp.straight_modes, list(options.stiffness)
    curves, *others = batch
    given = curves.detach(), *others, state["total"], state["coverage"], state["timed_weight"]
    return torch.ops.torchfrechet.prepare_norm(*given, *family, is_shared)


def _prepare(*arguments: Any) -> tuple[Tensor, Tensor]:
    *parts, total, coverage, timed_weight, n_basis, periodic, fixed_ends, stiffness, is_shared = arguments
    if is_shared:
        check_none_has_joined(total.device)
    elif has_other_processes():
        check_not_broadcast(total)
    batch, mean = Batch(*parts), ratio(total, coverage)[None]
    peaks = batch.peaks.amax((1, 2))
    wild = wild_curves(peaks, mean)
    weights = (batch.finite & ~wild).to(peaks.dtype)
    has_mean, has_wild, is_whole = torch.stack([timed_weight > 0, wild.any(), coverage.all()]).tolist()
    if has_wild:
        warn_of_wild(wild, peaks, "they stay out of the mean")
    if has_mean:
        return (mean if is_whole else bridged(total, coverage)).to(peaks.dtype), weights
    warp = SplineWarp(n_basis, periodic=periodic, fixed_ends=fixed_ends)
    first = _first_mean(Options(warp, stiffness=Stiffness(*stiffness)), batch, weights)
    if is_shared:
        first = agree({"mean": first}, (weights * batch.live.any(1)[:, 0]).sum())["mean"]
    return first, weights


def _first_mean(options: Options, batch: Batch, weights: Tensor) -> Tensor:
    """The mean of the first batch, started from a medoid: a plain average of distant curves would be too blurred."""
    rows = (weights * batch.live.any(1)[:, 0]).nonzero()[:EXAMPLES, 0]
    if not len(rows):
        return torch.zeros_like(batch.curves[:1])
    examples = CurveSet(standardized(batch.curves[rows], batch.peaks[rows], batch.live[rows]))
    every = torch.arange(len(rows), device=rows.device)
    distances = solve_pairs(options, examples, examples, torch.cartesian_prod(every, every).T).distances
    mean = batch.curves[rows[distances.view(len(rows), -1).sum(1).argmin()]][None]
    for _ in range(FIRST_ROUNDS):
        sums = _sums(options.warp, batch, weights, *align(options, batch, mean, batch.curves, in_torch=False))
        mean = (sums["total"] / sums["coverage"]).where(sums["coverage"] > 0, mean)
        mean = _recentred(options.warp, mean, mean, sums["delays"] / sums["timed_weight"])[0]
    return mean


_library = torch.library.Library("torchfrechet", "FRAGMENT")
_library.define(
    "prepare_norm(Tensor curves, Tensor? seen, Tensor peaks, Tensor live, Tensor finite, Tensor total, "
    "Tensor coverage, Tensor timed_weight, int n_basis, bool periodic, bool fixed_ends, float[] stiffness, "
    "bool is_shared) -> (Tensor, Tensor)",
    tags=[tag for name, tag in torch.Tag.__members__.items() if name == "cudagraph_unsafe"],
)
_library.impl("prepare_norm", _prepare, "CompositeExplicitAutograd")
torch.library.register_fake(
    "torchfrechet::prepare_norm",
    lambda curves, *_: (curves.new_empty(1, *curves.shape[1:]), curves.new_empty(curves.shape[0])),
    lib=_library,
)
