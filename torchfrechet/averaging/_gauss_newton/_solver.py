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
from ._scales import coarse_sizes, coarsen, standardize

# A group has converged when its steps' mean χ² is below this: 1 is the uncertainty of a single parameter
COARSE_TOLERANCE, FINE_TOLERANCE = 4.0, 1.0
COARSE_ITERATIONS = 12


def average(problem: Problem, robust: bool, limit: int, progress: Callable[[float], None]) -> Solution:
    """Align each group's curves to a template that is estimated along with the warps."""
    wanted, labels = problem.needs_aligning(), problem.groups.labels
    if not wanted.any():
        return Solution(problem.zero_theta(), None, 0, "nothing to align")
    centre, spread = standardize(problem)
    problem = replace(problem, curves=(problem.curves - centre[labels]).div_(spread[labels]))
    return _solve(problem, None, wanted, robust, limit, progress)


def register(problem: Problem, template: Tensor, limit: int, progress: Callable[[float], None]) -> Solution:
    """Align each curve, as a group of its own, to `template`, `(1, channels, length)`."""
    ones = torch.ones_like(problem.groups.weights)
    apart = Groups(torch.arange(len(ones), device=ones.device), ones, len(ones))
    target = replace(problem, curves=template, mask=None, groups=Groups(apart.labels[:1], ones[:1], 1))
    centre, spread = standardize(target)
    problem = replace(problem, curves=(problem.curves - centre).div_(spread), groups=apart)
    return _solve(problem, replace(target, curves=(template - centre) / spread), ones > 0, False, limit, progress)


@torch.inference_mode()  # it trims the overhead of every operation
def _solve(
    problem: Problem,
    target: Problem | None,
    wanted: Tensor,
    robust: bool,
    limit: int,
    progress: Callable[[float], None],
) -> Solution:
    amplitudes, prior = problem.zero_theta(), Prior(problem.warp, problem.groups.count, problem.curves)
    counts, cut_short = torch.zeros_like(wanted, dtype=torch.long), torch.zeros_like(wanted)
    sizes = [*coarse_sizes(problem.length), None]
    for index, size in enumerate(sizes):
        scale, template = (item and (item if size is None else coarsen(item, size)) for item in (problem, target))
        assert scale is not None
        if robust:
            aligned = scale.read(scale.warp._positions(scale.length, -amplitudes @ prior.modes))
            scale = replace(scale, groups=reweight(aligned).groups)
        fit, active = Fit(scale, template and template.curves, prior, amplitudes, size), wanted
        for iteration in range(limit + 1 if size is None else COARSE_ITERATIONS):
            cut_short |= active & (counts == limit)
            active = active & ~cut_short
            if not active.any():
                break
            counts += active
            active = active & ~(fit.iterate(active) <= (FINE_TOLERANCE if size is None else COARSE_TOLERANCE))
            progress((2**index * (2 - 0.7 ** (iteration + 1)) - 1) / 2 ** len(sizes))  # each scale doubles the work
        amplitudes = fit.amplitudes
    converged = not cut_short.any()
    reason = "small step" if converged else "iteration limit"
    return Solution(amplitudes @ prior.modes, None, int(counts.max()), reason, converged)
