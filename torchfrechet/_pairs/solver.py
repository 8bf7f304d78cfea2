"""The best warps of many pairs of curves, in any family: what the loss, the distances and `FrechetNorm` call."""

from typing import Any

import torch
from torch import Tensor

from .._checks import check_number
from .._curves import CurveSet
from .._derivatives import first_order_only
from ..warps import SplineWarp, Warp, check_solvable, check_warp
from .cost import BothWays, Midway, stacked
from .launch import Arguments
from .operator import search
from .other_families import refine
from .problem import GENTLE, POLISHED, USUAL, Effort, Found, Options, Stiffness

START_SPLINES = 8, 32
"""Another family starts from a spline with as many parameters as it has, within these bounds."""

STRAIGHT = Stiffness(slope=1e3)
"""The stiffness of that spline, if the family can only shift."""


def default_warp() -> SplineWarp:
    """Of the loss and the distances. More B-splines fit closer, but then tell classes apart less well."""
    return SplineWarp(8, fixed_ends=True)


def effort_for(curves: Tensor) -> Effort:
    """For a result that is to be differentiated."""
    return POLISHED if curves.dtype == torch.float64 else USUAL


def make_options(warp: Warp | None, timing: float) -> Options:
    """From the arguments of a public function."""
    warp = default_warp() if warp is None else warp
    check_warp(warp)
    check_number("timing", timing, 0, inclusive=True)
    return Options(warp, float(timing), USUAL, True, GENTLE)


def solve_pairs(
    options: Options, x: CurveSet, y: CurveSet, pairs: Tensor | None = None, *, with_delays: bool = False
) -> Found:
    """Warp curves of `x` onto curves of `y`. A pair's result does not depend on the other pairs.

    `pairs`, `(2, pairs)`, numbers a curve of each; by default they meet row by row. The distances and the delays are
    differentiable in both curves. Delays need curves of one length, no padding and no price of timing.
    """
    if pairs is None:
        pairs = torch.arange(x.values.shape[0], device=x.values.device).expand(2, -1)
    warp = options.warp
    if warp.is_spline:
        check_solvable(warp.n_params)
        curves = x.values, y.values, x.mask, y.mask, x.lengths, y.lengths
        family = warp.n_params, bool(warp.periodic), not warp.straight_modes, list(options.stiffness)
        rules = float(options.timing), options.skip_gaps, options.effort.steps, options.effort.tolerance, with_delays
        arguments: list[Any] = [*curves, pairs, *family, *rules]
        return Found(*search(Arguments(*arguments)))
    # The loop for other families reads values to know when to stop, so a compiled model runs it as it stands
    other = torch.compiler.disable(_solve_in_torch) if torch.compiler.is_compiling() else _solve_in_torch
    return other(options, x, y, pairs, with_delays)


def delays_in_torch(options: Options, x: CurveSet, y: CurveSet, pairs: Tensor) -> Tensor:
    """The delays of `solve_pairs`, more slowly, for the derivatives that it lacks: the second, and forward mode."""
    theta = solve_pairs(options, x.detached(), y.detached(), pairs).theta
    cost = (Midway if options.warp.is_spline else BothWays)(options, *stacked(x.take(pairs[0]), y.take(pairs[1])))
    theta = theta + cost.change_of(theta, *cost.linearize(theta), 2)
    return options.warp.linearize(cost.times[: len(theta)], theta)[0] - cost.times[: len(theta)]


def spline_options(options: Options) -> Options:
    """`options` with the spline family that is most like theirs."""
    warp = options.warp
    if warp.is_spline:
        return options
    count = min(max(warp.n_params, START_SPLINES[0]), START_SPLINES[1])
    spline = SplineWarp(count, periodic=warp.periodic, fixed_ends=not (warp.straight_modes or warp.periodic))
    stiffness = options.stiffness if warp.n_params > warp.straight_modes else STRAIGHT
    return Options(spline, options.timing, USUAL, options.skip_gaps, stiffness)


def _solve_in_torch(options: Options, x: CurveSet, y: CurveSet, pairs: Tensor, with_delays: bool) -> Found:
    start = spline_options(options)
    theta = solve_pairs(start, x.detached(), y.detached(), pairs).theta
    x, y = (one._replace(values=first_order_only(one.values)) for one in (x, y))
    return refine(options, x, y, pairs, start.warp, theta, with_delays)
