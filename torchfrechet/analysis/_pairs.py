"""The best warp between two curves, for many pairs at once: the core's start and steps, on the cost of `_cost`."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import check_number
from .._core import (
    COARSEST,
    COLUMNS,
    Basis,
    Level,
    Match,
    PairTable,
    adapted,
    follow_path,
    newton_step,
    still_moving,
    trusted,
)
from ..warps import DiffeomorphicWarp, Warp, check_warp
from ._cost import ROUGH, STIFFNESS, Cost, Expansion, cost_of
from ._curves import CHUNK_SAMPLES, CurveSet, sizes

LEFT = 0.1
"""The share of a pair's squared difference that its path expects to leave, and so takes for noise."""

BLURRED_STEPS, REACH = 2, 0.1
"""So many steps on blurred curves tell which start is the better. No step moves a point by more windows."""

STEEPEST = 5.0
"""Slopes of e^±5 hide nothing that a steeper warp would find, and the flow's cost grows with this."""

LEAST_CURVATURE = 0.2
"""Powell's bound on how far one step may lower the curvature along it."""

RIGID = 1e20
"""A price of timing that allows no warp at all, and still fits in float32."""

LEAST_SAMPLES = 1024
"""The start needs as much memory for a short curve as the steps do for one of this length."""


class Effort(NamedTuple):
    steps: int  # the most that a pair takes
    samples: float  # its cost is resolved as finely as a mean square of so many independent samples is known


USUAL = Effort(6, 300.0)
POLISHED = Effort(200, 1e9)


class Found(NamedTuple):
    theta: Tensor  # (n, p), which warps the first of a pair onto the second
    distances: Tensor  # (n,), the roots of the costs. NaN where the two were nowhere both observed
    steps: int
    converged: bool


class PairSolver:
    """Pairs come as a `CurveSet` in which row j and row n + j are partners. A pair does not depend on the others."""

    def __init__(self, warp: Warp | None, timing: float) -> None:
        self.warp = DiffeomorphicWarp(8, integrator="fast", stretch_ends=True) if warp is None else warp
        check_warp(self.warp)
        check_number("timing", timing, 0, inclusive=True)
        self.timing = float(timing)

    def chunk(self, *sets: CurveSet) -> int:
        """How many pairs of these curves to solve at once."""
        width = max(LEAST_SAMPLES, *(one.values.shape[-1] for one in sets))
        return max(CHUNK_SAMPLES // (sets[0].values.shape[1] * width), 1)

    @torch.inference_mode()  # its many small operations then skip autograd's bookkeeping
    def solve(self, curves: CurveSet, effort: Effort = USUAL, *, skip_gaps: bool = True) -> Found:
        """Each pair is solved in a unit of its own size. The caller's could overflow when squared."""
        unit = sizes(curves.values).view(2, -1).amax(0)
        units = unit.repeat(2)[:, None, None]
        timing = (self.timing / unit / unit).clamp(max=RIGID) if self.timing else None
        theta = self._start(curves.level._replace(values=curves.level.values / units), timing, skip_gaps)
        cost = cost_of(self.warp, unit.dtype, unit.device)
        table = PairTable.of(
            curves.values / units, curves.lengths, curves.mask, self.warp.sampling, skip_gaps=skip_gaps
        )
        found = self._descend(cost, table, timing, theta, effort)
        return found._replace(distances=found.distances * unit)

    def _start(self, level: Level, timing: Tensor | None, skip_gaps: bool) -> Tensor:
        """The path finds distant waves, but knows no price of timing and can mistake a cycle: try no warp too."""
        cost = cost_of(self.warp, level.values.dtype, level.values.device, ROUGH)
        values = level.values[..., ::COLUMNS]
        seen = None if level.seen is None else level.seen[..., ::COLUMNS]
        lengths = torch.full((len(values),), COARSEST, device=values.device)
        table = PairTable.of(values, lengths, seen, self.warp.sampling, skip_gaps=skip_gaps)
        pairs = torch.arange(len(values) // 2, device=values.device)
        far = self._limit(_along_path(cost.basis, level))
        theta = torch.cat([torch.zeros_like(far), far])
        for _ in range(BLURRED_STEPS):  # taken on trust: blurred curves are nearly linear in the warp
            here = cost.expand(table, timing, pairs.repeat(2), theta)
            theta = self._limit(theta + _step(cost, here)[0])
        return _cheaper(theta, here.cost)

    def _descend(self, cost: Cost, table: PairTable, timing: Tensor | None, theta: Tensor, effort: Effort) -> Found:
        """Only steps that lower the cost are kept. Pairs leave as they converge."""
        pairs = torch.arange(len(theta), device=theta.device)
        here = cost.expand(table, timing, pairs, theta)
        costs = here.cost.clone()
        step_size = torch.ones_like(theta[:, :1])
        for count in range(effort.steps + 1):
            step, gain = _step(cost, here)
            going = still_moving(effort.samples * step_size[:, 0] * gain / here.cost).nonzero()[:, 0]
            if not len(going) or count == effort.steps:
                break
            if len(going) < len(pairs):
                pairs, step, step_size = pairs[going], step[going], step_size[going]
                here = Expansion._make(part[going] for part in here)
            start = theta[pairs]
            trial = self._limit(start + step_size * step)
            there = cost.expand(table, timing, pairs, trial, here.curvature)
            better = (there.cost < here.cost)[:, None]
            curvature = _learn(here.curvature, trial - start, here.force - there.force)
            here = Expansion(there.cost.fmin(here.cost), there.force.where(better, here.force), curvature)
            step_size = adapted(step_size, ~better)
            theta[pairs] = trial.where(better, start)
            costs[pairs] = here.cost

        # With no warp as a candidate, the cost never exceeds the mean squared difference
        plain = cost.unwarped(table, torch.arange(len(theta), device=theta.device))
        theta = _cheaper(torch.cat([torch.zeros_like(theta), theta]), torch.cat([plain, costs]))
        return Found(theta, costs.fmin(plain).sqrt(), count, not len(going))

    def _limit(self, theta: Tensor) -> Tensor:
        return theta * (STEEPEST / self.warp.steepness(theta)).clamp_(max=1)[:, None]


def _along_path(basis: Basis, level: Level) -> Tensor:
    """θ of the best path. A path treats its two curves unalike, so their values decide which is the template."""
    first, second = level.values.chunk(2)
    gaps = (first - second).flatten(1)
    swapped = gaps.gather(1, gaps.abs().argmax(1, keepdim=True)) < 0
    rows = torch.arange(len(gaps), device=gaps.device)
    templates = level.take(rows + len(rows) * swapped[:, 0])
    curves = level.take(rows + len(rows) * ~swapped[:, 0])

    # At this noise the path's price for a bend is the cost's
    noise = (STIFFNESS * LEFT * gaps.square().sum(1) / first.shape[-1] + 1e-14)[:, None, None]
    variance, centre = torch.var_mean(curves.values, -1, correction=0, keepdim=True)
    theta = basis.theta(follow_path(basis, Match(curves, templates, noise, centre, variance), None)[0])
    return theta.where(~swapped, -theta).nan_to_num(0, 0, 0)


def _cheaper(theta: Tensor, costs: Tensor) -> Tensor:
    """Of each pair's two candidates, one in each half of `theta`; the first if they are equal."""
    first, second = theta.chunk(2)
    return second.where(torch.gt(*costs.nan_to_num(torch.inf).chunk(2))[:, None], first)


def _step(cost: Cost, here: Expansion) -> tuple[Tensor, Tensor]:
    """The step, and how much a full one promises to gain."""
    full = newton_step(here.force, here.curvature).nan_to_num_(0, 0, 0)
    return full * trusted(full, cost.effects, REACH), (full * here.force).sum(1)


def _learn(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update for a `step` that brought this `change` of the gradient, damped to stay positive.

    Gauss-Newton takes the slopes of noise for curvature, and alone would creep towards the minimum of noisy curves.
    """
    expected = (curvature * step[:, None]).sum(2)
    modelled = (expected * step).sum(1, keepdim=True)
    seen = (change * step).sum(1, keepdim=True)
    kept = seen.maximum(LEAST_CURVATURE * modelled)
    change = change.lerp(expected, ((kept - seen) / (modelled - seen)).nan_to_num_(0, 0, 0))
    gained = change * kept.rsqrt()
    lost = expected * modelled.rsqrt()
    return curvature.addcmul(gained[:, None], gained[..., None]).addcmul_(lost[:, None], lost[..., None], value=-1)
