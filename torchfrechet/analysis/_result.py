"""The pair solver's warps as an `Alignment`."""

from dataclasses import replace

import torch

from ..averaging import Alignment, Problem, Solution, Templates, finish


def as_alignment(problem: Problem, solution: Solution, templates: Templates | None = None) -> Alignment:
    """It warns of nothing: few steps, and curves left apart at a price of timing, are what the caller asked for."""
    with torch.autocast(problem.curves.device.type, enabled=False):
        result = finish(problem, replace(solution, converged=True), templates=templates)
    # The cost is no likelihood, and so says nothing of the errors in θ
    unknown = solution.theta.new_full((*solution.theta.shape, problem.warp.n_params), torch.nan)
    return replace(result, converged=solution.converged, covariance=unknown)
