"""From a solver's θ to the result."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from .._core import Singletons, power_of, ratio
from .._curves import CurveSet
from ..warps import Warp, interpolate
from ._misaligned import find_lost, find_misaligned
from ._outliers import reweight
from ._problem import Problem, Solution
from ._result import Alignment, AlignmentWarning, ConvergenceWarning
from ._sparse import mend_sparse

LEAST_GAIN = 0.1
"""Warps that take less than this share off the curves' variance about their mean have done next to nothing."""

FEW_WAVES = 12
"""Residuals with fewer independent samples than this are shapes of their own, and not noise."""


def finish(
    problem: Problem, solution: Solution, *, robust: bool = False, templates: CurveSet | None = None
) -> Alignment:
    warn_unless_converged(solution)
    groups, ours = problem.groups, solution.covariance is not None  # the paper's methods stay as it defines them
    moved = solution.theta.requires_grad or bool(solution.theta.any())
    positions = place(problem, solution, recentre=False) if robust or not moved else None
    if robust and positions is not None:
        groups = reweight(problem.read(positions)).groups
    if moved or positions is None:
        positions = place(replace(problem, groups=groups), solution, recentre=ours and templates is None)
    aligned = problem.read(positions) if moved else problem.with_values(problem.curves.clone())
    aligned = replace(aligned, groups=groups)
    means, weight = aligned.means()
    if ours and aligned.mask is not None:
        means = mend_sparse(aligned, means)
    before, after = problem, aligned
    if templates is not None:
        before, after = (_beside(one, templates) for one in (problem, aligned))
    distances = after.distances(means if templates is None else templates.values)
    history = solution.history
    if history is None:
        history = [
            problem.criterion(None if templates is None else before.distances(templates.values)),
            aligned.criterion(distances),
        ]
    misaligned = (
        find_misaligned(aligned, positions) if templates is None else find_lost(after, positions, templates.values)
    )
    _warn_of_failures(problem, aligned, positions, misaligned & ours, can_reweight=not robust and templates is None)
    if ours and templates is None and not misaligned.any():
        _warn_of_mixtures(aligned, means, history)
    peak = distances.detach().amax(1, keepdim=True)
    residuals, curves = peak[:, 0] * ratio(distances, peak).norm(dim=1) / distances.shape[1] ** 0.5, aligned.curves
    if aligned.mask is not None:
        curves = curves.where(aligned.mask, torch.nan)
        residuals = residuals.where(aligned.mask.flatten(1).any(1), torch.nan)
    given = problem.given
    means = means.where(weight > 0, torch.nan).view(-1, *given.shape[1:]).to(given.dtype)
    return Alignment(
        mean=means[0] if problem.labels is None else means,
        aligned=curves.view(given.shape).to(given.dtype),
        positions=positions,
        theta=solution.theta,
        warp=problem.warp,
        groups=groups.labels,
        weights=groups.weights,
        residuals=residuals,
        history=history,
        iterations=solution.iterations,
        stop_reason=solution.stop_reason,
        converged=solution.converged,
        misaligned=misaligned,
        labels=problem.labels,
        covariance=solution.covariance,
        given_time=problem.times,
    )


def _beside(problem: Problem, templates: CurveSet) -> Problem:
    """Each curve on its own, and seen only where its template is too."""
    mask = problem.mask
    if templates.mask is not None:
        mask = templates.mask.expand(len(problem.curves), -1, -1) if mask is None else mask & templates.mask
    return replace(problem, members=problem.members._replace(mask=mask), groups=Singletons.of(problem.curves))


def place(problem: Problem, solution: Solution, *, recentre: bool) -> Tensor:
    """Where each curve is read to align it, `(batch, length)`."""
    warp, theta, groups = problem.warp, solution.theta, problem.groups
    grids = warp.sampling.grid(problem.length, theta).expand(groups.count, -1)

    move = warp.sketch if warp.is_spline else warp.carry  # its sketch is exact, and compiled

    def carry(points: Tensor) -> Tensor:
        starts = points.expand(groups.count, -1)
        return torch.cat([move(starts[groups.labels[rows]], -theta[rows]) for rows in problem.chunks()])

    if not (theta.requires_grad or theta.any()):
        return grids[groups.labels]
    if not recentre or solution.flat is None or warp.straight_modes == warp.n_params:
        return carry(grids)
    # A zero sum of θ makes the warps average to the identity to first order only. Flat curves take no part
    flat = solution.flat[:, None]
    drift = groups.reweighted((~solution.flat).to(theta.dtype)).mean(carry(grids) - grids[:1])
    return carry(undo(warp, drift)).where(~flat, grids[:1])


def undo(warp: Warp, drift: Tensor) -> Tensor:
    """The times that moves of `drift`, `(groups, length)`, bring onto the grid."""
    grids = warp.sampling.grid(drift.shape[-1], drift).expand_as(drift)
    starts = interpolate(grids, grids + drift, grids)
    return grids - warp.sample(drift[:, None], starts)[:, 0]  # which mends the error of interpolating linearly


def warn_unless_converged(solution: Solution) -> None:
    if not solution.converged:
        warnings.warn(
            f"the alignment stopped without converging ({solution.stop_reason}, after {solution.iterations} "
            "iterations); the result is the last iterate. Raise max_iterations, or group unlike curves apart",
            ConvergenceWarning,
            stacklevel=4,
        )


@torch.no_grad()
def _warn_of_failures(
    problem: Problem, aligned: Problem, positions: Tensor, misaligned: Tensor, *, can_reweight: bool
) -> None:
    if _lost_waves(problem, aligned, positions):
        warnings.warn(
            "the warps squeeze waves out of sight, so the mean lacks them: see max_slope. Group unlike curves apart, "
            "or use frechet_mean's default method",
            stacklevel=5,
        )
    elif count := int(misaligned.sum()):
        warnings.warn(
            f"{count} of {len(misaligned)} curves locked onto the wrong wave or share no shape with the rest: see "
            f"misaligned. Try {'robust=True to keep them out of the mean, ' * can_reweight}"
            "grouping unlike shapes apart, or a window that holds each wave once",
            AlignmentWarning,
            stacklevel=5,
        )


@torch.no_grad()
def _warn_of_mixtures(aligned: Problem, means: Tensor, history: list[float]) -> None:
    """Warn if the warps did next to nothing because the curves have unlike shapes.

    No curve then stands out as misaligned, since all are far from the mean. The model takes their differences for
    noise, in which no timing can be told. Unlike most noise, those differences are a few slow waves.
    """
    if history[-1] < (1 - LEAST_GAIN) * history[0] or history[-1] <= float(means.cpu().double().var(-1).mean()):
        return
    unit, power = history[-1] ** 0.5, means.new_zeros(())
    for rows in aligned.chunks():
        residuals = (aligned.curves[rows] - aligned.groups[rows].spread(means)) * aligned.observed(rows) / unit
        power = power + power_of(torch.fft.rfft(residuals)[..., 1:]).sum((0, 1))
    if 2 * power.sum().square() < min(FEW_WAVES, aligned.length / 8) * power.square().sum():
        warnings.warn(
            "the curves differ from each other by more than their mean varies, and warping does not help, so the mean "
            "is about their plain average. Group unlike shapes apart, with groups= or frechet_kmeans",
            AlignmentWarning,
            stacklevel=4,
        )


def _lost_waves(problem: Problem, aligned: Problem, positions: Tensor) -> bool:
    """Whether steep warps cost some group's curves a third of their range. The paper's criterion rewards that."""
    if max(float(positions[rows].diff().max()) for rows in problem.chunks()) * problem.length < 10:
        return False
    before, after = (problem.groups.mean(one.curves.amax(-1) - one.curves.amin(-1)) for one in (problem, aligned))
    return bool((after < before * 2 / 3).any())
