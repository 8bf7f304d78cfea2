"""What the pair search takes and returns."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..warps import SplineWarp, Warp


class Stiffness(NamedTuple):
    """The penalty on a warp's field v: the misfit is multiplied by 1 + slope · mean v′² + bend · mean v″².

    As a factor the penalty has no unit, and a perfect fit still costs nothing.
    """

    slope: float = 0.5
    bend: float = 0.0

    def matrix(self, warp: Warp, like: Tensor) -> Tensor:
        """P, `(n_params, n_params)`, where that factor is 1 + θᵀPθ."""
        each = torch.eye(warp.n_params, dtype=like.dtype, device=like.device)
        if not warp.is_spline:
            slopes = warp.strain(each)
            bends = slopes.diff() * slopes.shape[1]
            return (self.slope * slopes @ slopes.T + self.bend * bends @ bends.T) / max(slopes.shape[1], 1)
        cubics = torch.stack(cast(SplineWarp, warp).field_pieces(each), -1)  # (parameters, cells, powers)
        cells, power = cubics.shape[1], torch.arange(4, dtype=like.dtype, device=like.device)
        integrals = 1 / (power[:, None] + power + 1) / cells  # of u^j · u^k over a cell
        derivative = cells * power[1:].diag_embed(-1)
        slopes, bends = cubics @ derivative, cubics @ derivative @ derivative
        by_slope, by_bend = ((part @ integrals).flatten(1) @ part.flatten(1).T for part in (slopes, bends))
        return self.slope * by_slope + self.bend * by_bend


GENTLE = Stiffness()
"""The stiffness of the loss and the distances."""


class Effort(NamedTuple):
    steps: int  # the most that a pair takes
    tolerance: float  # the share of its cost that a further step must promise to gain


USUAL = Effort(steps=12, tolerance=2e-4)
POLISHED = Effort(steps=300, tolerance=1e-13)
"""The effort in float64, where the search goes on until its gradients match finite differences."""


class Options(NamedTuple):
    """The options of a search. Traced code names them all: torch 2.6 cannot trace these defaults, or `_replace`."""

    warp: Warp
    timing: float = 0.0
    effort: Effort = USUAL
    skip_gaps: bool = True  # compare only where both curves were observed, and not wherever either was
    stiffness: Stiffness = GENTLE


class Found(NamedTuple):
    distances: Tensor  # (pairs,), the roots of the costs; NaN if a sample is not finite, or none was compared
    theta: Tensor  # (pairs, n_params), which warps the first of a pair onto the second
    steps: Tensor  # (pairs,), one more than the limit where that came first
    delays: Tensor  # (pairs, samples), if asked for: φ_θ(t) − t at the second curve's samples
