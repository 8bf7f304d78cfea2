"""The default estimator: deal a problem out to the core, a few groups at a time."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import _core
from .._core import CHUNK_SAMPLES, Groups, Task, count_splines, own_rows, refinement
from ..warps import SplineWarp, Warp
from ._problem import Problem, Progress, Solution, Templates, part_of
from ._robust import reweight

DESIGN_SAMPLES = 2**21
"""Groups are solved a few at a time, so that the rows of their designs take no more than this."""

STILL_ENDS = 0.002
"""Ends that move by less than this share of the window, and by under half a sample, are put back."""


@dataclass(frozen=True)
class Options:
    warp: Warp | None  # None lets each group's curves, or each template, choose
    limit: int
    progress: Progress
    robust: bool = False
    differentiable: bool = False


def solve(problem: Problem, templates: Templates | None, options: Options) -> tuple[Problem, Solution]:
    """Align each group's curves to their own mean, or each curve to its template. The problem gains the family used."""
    if not options.robust:
        return _solve(problem, templates, options)
    # An artefact shows best once the rest are aligned, but must not have steered that alignment
    with torch.no_grad():
        rough = replace(options, differentiable=False, progress=part_of(options.progress, 0, 2))
        first, solution = _solve(reweight(problem), templates, rough)
        aligned = replace(first, groups=problem.groups).align(solution.theta)
    weighted = replace(problem, groups=reweight(aligned).groups)
    second, solution = _solve(weighted, templates, replace(options, progress=part_of(options.progress, 1, 2)))
    return replace(second, groups=problem.groups), solution


def _solve(problem: Problem, templates: Templates | None, options: Options) -> tuple[Problem, Solution]:
    curves = problem.curves
    flat = curves.detach().amax(-1).eq(curves.detach().amin(-1)).all(1)
    mask = None if problem.mask is None else problem.mask.to(curves.dtype)
    if templates is None:
        task = Task(curves, mask, problem.groups.reweighted((~flat).to(curves.dtype)))
        wanted = replace(problem, groups=task.groups).needs_aligning()
    else:
        known = None if templates.mask is None else templates.mask.to(curves.dtype)
        task = Task(curves, mask, Groups.apart(curves), templates.curves, known)
        wanted = ~flat & templates.curves.detach().diff().any(-1).any(-1)

    if options.warp is not None:
        options.warp.modes(curves)  # refuses a family whose equations would not fit in memory
        families = {options.warp: wanted}
    else:
        shapes = (curves, task.groups) if templates is None else (templates.curves, Groups.apart(templates.curves))
        counts = count_splines(*shapes)
        families = {SplineWarp(count): wanted & (counts == count) for count in counts.unique().tolist()}
    largest = list(families)[-1]
    batches = [(warp, groups) for warp, chosen in families.items() for groups in _batches(task, warp, chosen)]

    theta = curves.new_zeros(len(curves), largest.n_params)
    covariance = theta.new_zeros(*theta.shape, largest.n_params).masked_fill(flat[:, None, None], torch.nan)
    iterations, converged = 0, True
    for index, (warp, groups) in enumerate(batches):
        rows = (task.groups.among(groups) & ~flat).nonzero()[:, 0]
        part = task if len(rows) == len(curves) else task.select(groups, rows)
        found = _solve_batch(part, warp, replace(options, progress=part_of(options.progress, index, len(batches))))
        if warp is not largest:
            matrix = refinement(warp.n_params, largest.n_params, curves)
            found = found._replace(theta=found.theta @ matrix, covariance=matrix.T @ found.covariance @ matrix)
        theta = theta.index_copy(0, rows, found.theta)
        covariance[rows] = found.covariance
        iterations = max(iterations, found.iterations)
        converged = converged and found.converged
    reason = "nothing to align" if not iterations else "small step" if converged else "iteration limit"
    return replace(problem, warp=largest), Solution(theta, None, iterations, reason, converged, covariance, flat)


def _batches(task: Task, warp: Warp, chosen: Tensor) -> list[Tensor]:
    """The numbers of the `chosen` groups, in batches."""
    samples = task.curves[0].numel()
    if task.groups.lone:
        size = min(CHUNK_SAMPLES // (2 * samples), DESIGN_SAMPLES // (3 * warp.n_params**2))
    else:
        size = DESIGN_SAMPLES // (2 * warp.n_params * samples)
    return [groups for groups in chosen.nonzero()[:, 0].split(max(1, size)) if len(groups)]


def _solve_batch(task: Task, warp: Warp, options: Options) -> _core.Solved:
    # Inference mode trims the overhead of every operation
    with nullcontext() if options.differentiable else torch.inference_mode():
        found = _core.solve(
            task.standardized(), warp, options.limit, differentiable=options.differentiable, progress=options.progress
        )
        if options.differentiable or warp.straight_modes != 2:
            return found
        # The first and the last θ of a family with free ends are the moves of those ends
        is_end = torch.arange(warp.n_params, device=found.theta.device) % (warp.n_params - 1) == 0
        moves = task.groups.mean((found.theta * is_end).square()).amax(1, keepdim=True)
        still = moves < min(STILL_ENDS, 0.5 / task.curves.shape[-1]) ** 2
        return found._replace(theta=found.theta.masked_fill(task.groups.spread(still) & is_end, 0))


def place_on(curves: Tensor, templates: Tensor, warp: Warp, iterations: int, mask: Tensor | None = None) -> Tensor:
    """The `positions` of `register` after so many `iterations`, for a caller who checks and judges the curves itself.

    Curves are `(batch, channels, length)` with their gaps bridged, and templates `(1 or batch, channels, length)`.
    Gradients reach the curves if they ask for them.
    """
    parts = []
    size = max(1, CHUNK_SAMPLES // (2 * curves[0].numel()))
    with torch.autocast(curves.device.type, enabled=False):
        for rows in (slice(start, start + size) for start in range(0, len(curves), size)):
            seen = None if mask is None else mask[rows].to(curves.dtype)
            task = Task(curves[rows], seen, Groups.apart(curves[rows]), own_rows(templates, rows))
            theta = _core.solve(
                task.standardized(), warp, iterations, fixed=True, differentiable=curves.requires_grad
            ).theta
            parts.append(warp.sketch(warp.sampling.grid(curves.shape[-1], theta).expand(len(theta), -1), -theta))
    return torch.cat(parts)
