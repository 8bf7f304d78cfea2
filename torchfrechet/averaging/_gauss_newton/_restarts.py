"""Ways out of a bad local minimum, taken between scales."""

import torch
from torch import Tensor

from .._problem import Problem


def better_of(problem: Problem, template: Tensor | None, theta: Tensor, rival: Tensor, margin: float) -> Tensor:
    """`theta`, or `rival` in the groups where that leaves less than `margin` times the misfit."""
    misfits = [problem.groups.mean(_distances(problem, template, candidate)) for candidate in (theta, rival)]
    return rival.where((misfits[1] < margin * misfits[0])[problem.groups.labels, None], theta)


def correlation_shifts(problem: Problem, template: Tensor | None, theta: Tensor) -> Tensor:
    """The shifts, `(batch, 1)`, of greatest correlation with the template, or with each group's most typical curve.

    Widely shifted curves settle in clusters, and their mean is then no guide.
    """
    groups, reference = problem.groups, template
    if reference is None:
        distances = _distances(problem, None, theta).where(groups.weights > 0, torch.inf)
        order = distances.argsort(stable=True)
        order = order[groups.labels[order].argsort(stable=True)]
        reference = problem.curves[order[torch.searchsorted(groups.labels[order], groups.labels)]]
    spectrum = (torch.fft.rfft(problem.curves) * torch.fft.rfft(reference).conj()).sum(1)
    shifts = torch.fft.irfft(spectrum, problem.length).argmax(-1, keepdim=True).to(theta.dtype) / problem.length
    if template is None:  # measure them from their circular mean
        angles = 2 * torch.pi * shifts
        shifts = shifts - (groups.mean(angles.sin()).atan2(groups.mean(angles.cos())) / (2 * torch.pi))[groups.labels]
    shifts = shifts - shifts.round()
    return shifts if template is not None else shifts - groups.mean(shifts)[groups.labels]


def _distances(problem: Problem, template: Tensor | None, theta: Tensor) -> Tensor:
    aligned = problem.align(theta) if theta.any() else problem
    return aligned.distances(aligned.means()[0] if template is None else template).mean(1)
