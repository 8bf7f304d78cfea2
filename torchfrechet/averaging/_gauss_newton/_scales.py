"""The curves from coarse to fine. Blurred curves have few local minima, and need few samples."""

from dataclasses import replace

import torch
from torch import Tensor

from .._problem import Problem

SIZES = (32, 64, 256)
BLUR = 1.9
"""The standard deviation of a coarse scale's blur, in its own samples."""


def coarse_sizes(length: int) -> list[int]:
    """The number of samples of each coarse scale, were the curves long enough."""
    return [size for size in SIZES if size <= max(length / 3, 64)]


def standardize(problem: Problem) -> tuple[Tensor, Tensor]:
    """The centre and spread of each group's channels, `(groups, channels, 1)`."""
    centres, spreads = [], []
    for rows in problem.chunks():
        centres.append(problem.curves[rows].mean(-1))
        spreads.append((problem.curves[rows] - centres[-1][..., None]).abs().mean(-1))
    spread = torch.cat(spreads)
    typical = problem.groups.median(spread)
    typical = typical.where(typical > 0, problem.groups.mean(spread))
    return problem.groups.median(torch.cat(centres))[..., None], typical.where(typical > 0, 1)[..., None]


def coarsen(problem: Problem, size: int) -> Problem:
    """Blurred curves on `size` samples.

    Blurring cancels a wave that goes up and down, as many a QRS does. So each channel is joined by another:
    the envelope of the detail that the blur removes.
    """
    width, length = BLUR / size, min(size, problem.length)
    blur = _blur(problem, problem.length, length, width)
    fine = min(3 * size, problem.length)
    detail = _blur(problem, problem.length, fine, width / 6) - _blur(problem, problem.length, fine, width / 2)
    envelope = _blur(problem, fine, length, width)
    curves, masks = [], []
    for rows in problem.chunks():
        part = problem.curves[rows]
        curves.append(torch.cat([part @ blur, (part @ detail).abs() @ envelope], 1))
        if problem.mask is not None:
            seen = problem.observed(rows) @ blur > 0.7
            masks.append(seen.repeat(1, 2, 1) if seen.shape[1] > 1 else seen)
    return replace(problem, curves=torch.cat(curves), mask=torch.cat(masks) if masks else None)


def _blur(problem: Problem, source: int, target: int, width: float) -> Tensor:
    """The matrix, `(source, target)`, of a Gaussian blur whose `width` is in units of the window."""
    gap = problem.warp._grid(source, problem.curves)[:, None] - problem.warp._grid(target, problem.curves)
    if problem.warp.periodic:
        gap = gap - gap.round()
    # The clamp keeps out subnormal numbers, which slow a product down many times
    return (-0.5 * (gap / width) ** 2).clamp(min=-30).softmax(0)
