"""Piecewise cubics on unit cells: the form of both the velocity fields and the interpolated curves."""

import torch
from torch import Tensor

Pieces = tuple[Tensor, ...]
"""The coefficients of 1, u, u² and u³ in each cell, `(..., cells)`, where u is the offset into the cell."""


def locate(x: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    """The cell of each `x`, given in units of cells, and the offset into it. Outside, the end cells go on."""
    start = x.detach().nan_to_num().clamp(0, cells - 1).floor()  # NaN stays in the offset, but is no index
    return start.long(), x - start


def evaluate(pieces: Pieces, cell: Tensor, offset: Tensor) -> Tensor:
    a, b, c, d = (power.gather(-1, cell) for power in pieces)
    return torch.addcmul(a, offset, torch.addcmul(b, offset, torch.addcmul(c, offset, d)))


def evaluate_slope(pieces: Pieces, cell: Tensor, offset: Tensor) -> Tensor:
    b, c, d = (power.gather(-1, cell) for power in pieces[1:])
    return torch.addcmul(b, offset, torch.addcmul(c, offset, d, value=1.5), value=2)
