"""The default estimator: choose each group's family of warps, and hand the groups to the core a few at a time."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._core import (
    GivenTemplates,
    GroupMeans,
    Groups,
    Objective,
    Progress,
    Singletons,
    Solved,
    own_templates,
    refinement,
    solve,
    solve_smoothly,
    splines_for_means,
    splines_for_templates,
)
from .._curves import ALL, CurveSet, Rows
from ..warps import SplineWarp, Warp, needs_autograd
from ._outliers import reweight
from ._problem import Problem, Solution, part_of

STILL_ENDS = 0.002
"""Ends that move by less than this share of the window, and by under half a sample, are put back."""


@dataclass(frozen=True)
class Options:
    warp: Warp | None  # None lets each group's curves, or each template, choose
    limit: int
    progress: Progress
    differentiable: bool = False


def solve_means(problem: Problem, options: Options, *, robust: bool = False) -> tuple[Problem, Solution]:
    """Align each group's curves to their own mean. The problem that is returned has the family that was used."""
    if robust:
        return _solve_robustly(problem, options)
    curves, flat = problem.members, problem.members.is_flat()
    groups = problem.groups.reweighted((~flat).to(curves.values.dtype))
    wanted = replace(problem, groups=groups).needs_aligning()
    families = _families(options.warp, wanted, lambda: splines_for_means(curves.values, groups))

    def objective(warp: Warp, chosen: Tensor, rows: Rows) -> Objective:
        return GroupMeans.of(curves.take(rows), groups if rows is ALL else groups.select(chosen, rows), warp)

    most_groups = partial(GroupMeans.most_groups, curves.values, groups)
    return _solve_in_batches(problem, groups, flat, families, objective, most_groups, options)


def solve_templates(problem: Problem, templates: CurveSet, options: Options) -> tuple[Problem, Solution]:
    """`solve_means` for curves that are each aligned to a given template."""
    curves, flat = problem.members, problem.members.is_flat()
    families = _families(options.warp, ~flat & ~templates.is_flat(), lambda: splines_for_templates(templates.values))

    def objective(warp: Warp, _: Tensor, rows: Rows) -> Objective:
        return GivenTemplates.of(curves.take(rows), own_templates(templates, rows), warp)

    groups, most_groups = Singletons.of(curves.values), partial(GivenTemplates.most_curves, curves.values)
    return _solve_in_batches(problem, groups, flat, families, objective, most_groups, options)


def _solve_robustly(problem: Problem, options: Options) -> tuple[Problem, Solution]:
    """An artefact shows best once the other curves are aligned, but must not have steered that alignment."""
    with torch.no_grad():
        rough = replace(options, differentiable=False, progress=part_of(options.progress, 0, 2))
        first, solution = solve_means(reweight(problem), rough)
        aligned = replace(first, groups=problem.groups).align(solution.theta)
    weighted = replace(problem, groups=reweight(aligned).groups)
    second, solution = solve_means(weighted, replace(options, progress=part_of(options.progress, 1, 2)))
    return replace(second, groups=problem.groups), solution


def _families(warp: Warp | None, wanted: Tensor, count_splines: Callable[[], Tensor]) -> dict[Warp, Tensor]:
    """Which of the `wanted` groups each family serves, from the smallest family to the largest."""
    if warp is not None:
        return {warp: wanted}
    with torch.inference_mode():
        counts = count_splines()
    return {SplineWarp(count): wanted & (counts == count) for count in sorted(set(counts.tolist()))}


def _solve_in_batches(
    problem: Problem,
    groups: Groups,
    flat: Tensor,
    families: dict[Warp, Tensor],
    objective: Callable[[Warp, Tensor, Rows], Objective],
    most_groups: Callable[[Warp], int],
    options: Options,
) -> tuple[Problem, Solution]:
    """`objective(warp, groups, rows)` is that of some groups. Every θ is returned in the largest family."""
    curves, largest = problem.curves, list(families)[-1]
    if options.warp is not None:
        options.warp.modes(curves)  # refuses a family whose equations would not fit in memory
    batches = [
        (warp, chosen)
        for warp, served in families.items()
        for chosen in served.nonzero()[:, 0].split(most_groups(warp))
        if len(chosen)
    ]
    theta = curves.new_zeros(len(curves), largest.n_params)
    covariance = theta.new_zeros(*theta.shape, largest.n_params).masked_fill(flat[:, None, None], torch.nan)
    iterations, converged = 0, True
    for index, (warp, chosen) in enumerate(batches):
        rows = (groups.among(chosen) & ~flat).nonzero()[:, 0]
        own = replace(options, progress=part_of(options.progress, index, len(batches)))
        with nullcontext() if options.differentiable else torch.inference_mode():  # which trims every operator's cost
            found = _solve(objective(warp, chosen, ALL if len(rows) == len(curves) else rows), own).to(curves.dtype)
        if warp is not largest:
            matrix = refinement(warp.n_params, largest.n_params, curves)
            found = found._replace(theta=found.theta @ matrix, covariance=matrix.T @ found.covariance @ matrix)
        theta = theta.index_copy(0, rows, found.theta)
        covariance[rows] = found.covariance
        iterations = max(iterations, found.iterations)
        converged = converged and found.converged
    reason = "nothing to align" if not iterations else "small step" if converged else "iteration limit"
    return replace(problem, warp=largest), Solution(theta, None, iterations, reason, converged, covariance, flat)


def _solve(objective: Objective, options: Options) -> Solved:
    if options.differentiable:
        return solve_smoothly(objective, options.limit, progress=options.progress)
    found, basis, groups = solve(objective, options.limit, progress=options.progress), objective.basis, objective.groups
    if basis.straight == 2:
        ends = found.theta[:, :: basis.size - 1]  # with free ends, the first and the last θ are the moves of those ends
        still = groups.mean(ends.square()).amax(1, keepdim=True) < min(STILL_ENDS, 0.5 / len(basis.grid)) ** 2
        ends.masked_fill_(groups.spread(still), 0)
    return found


def place_on(curves: Tensor, templates: Tensor, warp: Warp, iterations: int, mask: Tensor | None = None) -> Tensor:
    """The `positions` of `register` after so many `iterations`, for a caller who checks and judges the curves itself.

    Curves are `(batch, channels, length)` with their gaps bridged, and templates `(1 or batch, channels, length)`.
    Gradients reach the curves if they ask for them.
    """
    members, size, parts = CurveSet(curves, mask=mask), GivenTemplates.most_curves(curves, warp), []
    with torch.autocast(curves.device.type, enabled=False), torch.set_grad_enabled(needs_autograd(curves)):
        for rows in (slice(start, start + size) for start in range(0, len(curves), size)):
            objective = GivenTemplates.of(members.take(rows), own_templates(CurveSet(templates), rows), warp)
            theta = solve(objective, iterations, stop_early=False).theta.to(curves.dtype)
            parts.append(warp.sketch(warp.sampling.grid(curves.shape[-1], theta).expand(len(theta), -1), -theta))
    return torch.cat(parts)
