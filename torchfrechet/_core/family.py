"""The default family of warps: as many B-splines as the curves have waves to place."""

import torch
from torch import Tensor

from .._curves import chunk_rows
from ..warps import Sampling
from .groups import Groups, Singletons, ratio
from .spectra import Spectra, power_of

CELLS = 13
"""The cells of the smallest family. Each larger one halves every cell, so it holds all warps of the smaller ones."""

MOST_HALVINGS = 2
"""A group's family stops here, since its equations cost the square of the B-splines at every sample."""

MOST_HALVINGS_ALONE = 4
"""The same for a curve on its own, whose equations cost that only at the nodes."""

WIDTHS_PER_CELL = 3.2
"""A cell spans about so many half widths of waves that fill the window."""

SAMPLES_PER_CELL = 12
"""A cell spans at least so many samples."""

MOST_CHANNELS = 64
"""Up to so many channels shorten the cells of a curve on its own by their ninth root. That balances the splines' bias,
which goes with a cell's fourth power, against a variance that goes with one over the samples in a cell."""


def splines_for_means(curves: Tensor, groups: Groups) -> Tensor:
    """How many B-splines each group's curves need, `(groups,)`."""
    return _count_splines(curves, groups, 1.0, MOST_HALVINGS)


def splines_for_templates(templates: Tensor) -> Tensor:
    """The same for each template. Its cells are half as long: a stationary prior is as easy to learn for many modes."""
    per_cell = 0.5 / min(templates.shape[1], MOST_CHANNELS) ** (1 / 9)
    return _count_splines(templates, Singletons.of(templates), per_cell, MOST_HALVINGS_ALONE)


def _count_splines(curves: Tensor, groups: Groups, per_cell: float, most_halvings: int) -> Tensor:
    """The half width of the waves is the lag at which the curves' autocovariance halves."""
    length = curves.shape[-1]
    if length < 2**0.5 * CELLS * SAMPLES_PER_CELL * per_cell:
        return groups.labels.new_full((groups.count,), CELLS + 1)
    spectra = Spectra(Sampling(), length, curves)
    power = groups.zeros(len(spectra.angles))
    for rows in chunk_rows(curves):
        centred = curves[rows].detach() - curves[rows].detach().mean(-1, keepdim=True)
        centred = ratio(centred, centred.abs().mean(-1, keepdim=True)).nan_to_num(0, 0, 0)
        groups[rows].add_to(power, power_of(spectra.transform(centred)).mean(1))
    covariance = torch.fft.irfft(power, 2 * length)[:, :length]
    # White noise adds to lag 0 alone, and where it is all there is, there are no waves
    width = ((covariance[:, 1:] < covariance[:, 1:2] / 2).cumsum(1) == 0).sum(1) + 0.5
    width = width.where(covariance[:, 1] > 0.1 * covariance[:, 0], length)
    # The curves have a mean size of 1, so their root mean square grows as their waves leave more of the window empty
    cell = (WIDTHS_PER_CELL * width * covariance[:, 0].clamp(min=1).sqrt()).clamp(min=SAMPLES_PER_CELL) * per_cell
    halvings = (length / (CELLS * cell)).log2().round().clamp(0, most_halvings)
    return CELLS * 2 ** halvings.long() + 1


def refinement(coarse: int, fine: int, like: Tensor) -> Tensor:
    """The matrix, `(coarse, fine)`, that takes θ of one default family to the same warp's θ in a larger one."""
    matrix = torch.eye(coarse, dtype=like.dtype, device=like.device)
    while matrix.shape[1] < fine:
        # The subdivision of cubic B-splines. A free end has no curvature, so it keeps its value
        knots = torch.cat([matrix[:, :1], (matrix[:, :-2] + 6 * matrix[:, 1:-1] + matrix[:, 2:]) / 8], 1)
        between = matrix[:, :-1].lerp(matrix[:, 1:], 0.5)
        matrix = torch.cat([torch.stack([knots, between], 2).flatten(1), matrix[:, -1:]], 1)
    return matrix
