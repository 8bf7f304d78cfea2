"""The pair search for a family that the kernel does not know: θ is fitted to its spline, then stepped in torch."""

from typing import Any

import torch
from torch import Tensor

from .._checks import has_values
from .._curves import CurveSet
from ..warps import Warp, needs_autograd
from .cost import BothWays, newton_step, project, project_twice, stacked
from .problem import Found, Options
from .search import RESOLUTION
from .steps import LEAST_SIZE, MOST_SIZE

CHUNK_ENTRIES = 2**23
"""Pairs are taken so many at a time that their samples, times the channels or the parameters, stay below this."""

FIT_STEPS, FLAT = 2, 0.02
"""The steps that fit θ to the spline. A place counts by its squared slope, plus this share of the mean of that."""

STEEPEST = 5.0
"""A limit on the field's steepness. Slopes of e^±5 suffice for any match, and a steeper flow needs more steps."""


def _limited(pairs: BothWays, theta: Tensor) -> Tensor:
    theta = theta.nan_to_num(0, 0, 0)
    return theta * (STEEPEST / pairs.options.warp.steepness(theta)).clamp(max=1)[:, None]


def _descend(pairs: BothWays, spline: Warp, start: Tensor) -> tuple[Tensor, Tensor]:
    """The best θ, and the steps taken. They follow the rules of `steps.descend`."""
    still = start.new_zeros(len(start), pairs.options.warp.n_params)
    wanted = spline.sketch(pairs.times, torch.cat([start, -start])) - pairs.times
    steep = pairs.compare(wanted, 1)[1][1].square().sum(1) * pairs.shares
    weights = steep + FLAT * steep.sum(1, keepdim=True) * pairs.shares
    theta = still
    for _ in range(FIT_STEPS):
        moves, jacobian = pairs.linearize(theta)
        step = newton_step(project(jacobian, weights * (moves - wanted)), project_twice(jacobian, weights))
        theta = _limited(pairs, theta + step)

    unwarped = pairs.expand(still, torch.zeros_like(wanted), jacobian, 0)[0]
    cost, gradient, curvature = pairs.expand(theta, *pairs.linearize(theta), 1)
    size, steps, (limit, tolerance) = (
        torch.ones_like(cost),
        torch.zeros_like(cost, dtype=torch.int32),
        pairs.options.effort,
    )
    for taken in range(limit + 1):
        step = newton_step(gradient, curvature)
        promise = -size * (step * gradient).sum(1)
        going = promise > tolerance * (cost + RESOLUTION * unwarped)
        steps += going
        if taken == limit or (has_values(going) and not going.any()):
            break
        trial = _limited(pairs, theta + size[:, None] * step)
        found = pairs.expand(trial, *pairs.linearize(trial), 1)
        overshoot = (2 - (cost - found[0]) / promise).nan_to_num(torch.inf).clamp(max=1 / LEAST_SIZE)
        size = (size / overshoot.maximum(size / MOST_SIZE)).where(going, size)
        better = going & (found[0] < cost)
        cost, gradient = found[0].where(better, cost), found[1].where(better[:, None], gradient)
        theta, curvature = trial.where(better[:, None], theta), found[2].where(better[:, None, None], curvature)
    return theta.where((cost < unwarped.nan_to_num(torch.inf))[:, None], still), steps


class _Descent(torch.autograd.Function):
    """`_descend`, and the moves and Jacobian where it ends. `torch.func` passes plain tensors into this."""

    @staticmethod
    def forward(options: Options, spline: Warp, start: Tensor, *curves: Tensor) -> tuple[Tensor, ...]:
        pairs = BothWays(options, curves[0].nan_to_num(0, 0, 0), *curves[1:])
        theta, steps = _descend(pairs, spline, start)
        return theta, steps, *pairs.linearize(theta)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise NotImplementedError("only a SplineWarp is searched under vmap: pass one as warp=, or pass a batch")


def refine(
    options: Options, x: CurveSet, y: CurveSet, pairs: Tensor, spline: Warp, start: Tensor, with_delays: bool
) -> Found:
    """What the kernel gives, for the family `options.warp`, from the θ, `start`, that it found for `spline`."""
    options.warp.modes(start)  # refuses a family whose equations would not fit in memory
    entries = max(x.values.shape[-1], y.values.shape[-1]) * max(4 * x.values.shape[1], options.warp.n_params)
    size, parts = max(1, CHUNK_ENTRIES // (2 * entries)), []
    for numbers, begin in zip(pairs.split(size, 1), start.split(size), strict=True):
        values, lengths, observed = stacked(x.take(numbers[0]), y.take(numbers[1]))
        theta, steps, moves, jacobian = _Descent.apply(options, spline, begin, values.detach(), lengths, observed)
        both = BothWays(options, values, lengths, observed)
        [cost] = both.expand(theta, moves, jacobian, 0)
        distances = both.unit * cost.where(cost != 0, 1).sqrt() * (cost != 0)  # with a gradient of 0 at 0
        if with_delays and needs_autograd(values):
            moves = moves + (jacobian * both.change_of(theta, moves, jacobian, 1).repeat(2, 1)[..., None]).sum(1)
        parts.append((distances, theta, steps, moves[: len(theta), : moves.shape[1] * with_delays]))
    return Found(*(torch.cat(one) for one in zip(*parts, strict=True)))
