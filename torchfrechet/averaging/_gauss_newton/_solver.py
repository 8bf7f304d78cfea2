"""The outer loop: from coarse to fine, iterate at each scale until the steps are small."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._groups import Groups
from .._problem import Problem, Solution
from .._robust import reweight
from ._fit import Fit
from ._prior import Prior
from ._restarts import better_of, correlation_shifts
from ._scales import at_scale, scale_sizes, standardize

COARSE_ITERATIONS = 12


def average(problem: Problem, robust: bool, limit: int, progress: Callable[[float], None]) -> Solution:
    """Align each group's curves to a template that is estimated along with the warps."""
    wanted, labels = problem.needs_aligning(), problem.groups.labels
    if not wanted.any():
        return Solution(problem.zero_theta(), None, 0, "nothing to align")
    centre, spread = standardize(problem)
    problem = _rescaled(problem, centre[labels], spread[labels])
    return _solve(problem, None, wanted, robust, limit, progress)


def register(problem: Problem, template: Tensor, limit: int, progress: Callable[[float], None]) -> Solution:
    """Align each curve, as a group of its own, to `template`, `(1, channels, length)`."""
    ones = torch.ones_like(problem.groups.weights)
    apart = Groups(torch.arange(len(ones), device=ones.device), ones, len(ones))
    target = replace(problem, curves=template, mask=None, groups=Groups(apart.labels[:1], ones[:1], 1))
    problem = replace(problem, groups=apart)
    (centre, spread), (target_centre, unit) = standardize(problem), standardize(target)
    # A curve keeps the template's unit, unless that leaves it a gain too far from one to be fitted
    problem, target = (
        _rescaled(problem, centre, unit.clamp(spread / 2, 2 * spread)),
        _rescaled(target, target_centre, unit),
    )
    varies = (problem.curves.amax(-1) > problem.curves.amin(-1)).any(-1)
    return _solve(problem, target, varies, False, limit, progress)


def _rescaled(problem: Problem, centre: Tensor, spread: Tensor) -> Problem:
    # The clamp keeps the squares of the wildest artefact finite
    return replace(problem, curves=(problem.curves - centre).div_(spread).clamp_(-1e6, 1e6))


@torch.inference_mode()  # it trims the overhead of every operation
def _solve(
    problem: Problem,
    target: Problem | None,
    wanted: Tensor,
    robust: bool,
    limit: int,
    progress: Callable[[float], None],
) -> Solution:
    theta, prior = problem.zero_theta(), Prior(problem.warp, problem.groups.count, problem.curves)
    counts, cut_short = torch.zeros_like(wanted, dtype=torch.long), torch.zeros_like(wanted)
    sizes = scale_sizes(problem.length)
    for index, size in enumerate(sizes):
        scale, template = at_scale(problem, size), None if target is None else at_scale(target, size).curves
        if robust:
            scale = replace(scale, groups=reweight(scale.align(theta)).groups)
        if index > 0:  # a coarser scale that saw only noise has done harm
            theta = better_of(scale, template, theta, torch.zeros_like(theta), margin=1)
        if index == 1:
            rival = correlation_shifts(scale, template, theta) * prior.unit_delay
            theta = better_of(scale, template, theta, rival.where(wanted[scale.groups.labels, None], 0), margin=0.6)
        fit, active = Fit(scale, template, prior, theta, size), wanted
        for iteration in range(limit + 1 if size is None else COARSE_ITERATIONS):
            cut_short |= active & (counts == limit)
            active = active & ~cut_short
            if not active.any():
                break
            counts += active
            active = active & ~fit.iterate(active)
            progress((2**index * (2 - 0.7 ** (iteration + 1)) - 1) / 2 ** len(sizes))  # each scale doubles the work
        theta = fit.theta
    converged = not cut_short.any()
    return Solution(theta, None, int(counts.max()), "small step" if converged else "iteration limit", converged)
