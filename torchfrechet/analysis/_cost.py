"""The cost of a warp φ between curves x and y: D · (1 + `STIFFNESS` · R) + timing · S.

D is the mean square of x ∘ φ − y and of y ∘ φ⁻¹ − x: taken both ways it is symmetric, and no wave can be squeezed out of
sight. R is the mean square of the velocity's slope, and S that of φ(t) − t and φ⁻¹(t) − t.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import COARSEST, COLUMNS, Basis, PairTable
from ..warps import Warp

STIFFNESS = 0.5
"""What a warp must gain to be worth its roughness. As a factor it has no unit, and a perfect fit costs nothing."""

KNOTS_PER_PARAMETER, LEAST_KNOTS = 8, 64
"""Straight lines between so many knots follow a typical warp to 2e-4 of the window."""


class Expansion(NamedTuple):
    cost: Tensor  # (n,)
    force: Tensor  # (n, p): minus half its gradient in θ
    curvature: Tensor  # (n, p, p): half its Hessian, roughly


class Cost:
    """Of the warps of one family. `timing` is each pair's price, `(n,)`, for all pairs of the table.

    Attributes:
        basis: For the fit of a warp to a path.
        effects: `(p, knots)`, how far each parameter moves the knots, to first order.
    """

    def __init__(self, warp: Warp, like: Tensor) -> None:
        self.warp = warp
        self.basis = Basis(warp, COLUMNS * COARSEST, like)
        count = max(KNOTS_PER_PARAMETER * warp.n_params, LEAST_KNOTS)
        self._knots = torch.linspace(0, 1, count, dtype=like.dtype, device=like.device)
        # Moves are measured from these, so that θ = 0 moves nothing, not even by rounding
        self._still, (self.effects,) = warp.linearize(self._knots[None], like.new_zeros(1, warp.n_params))
        strain = warp.strain(torch.eye(warp.n_params, dtype=like.dtype, device=like.device))
        self._penalty = strain @ strain.T * (STIFFNESS / max(strain.shape[1], 1))

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """All that the cost needs of a warp: the moves of θ and then of −θ, and the factor on D."""
        moves = self.warp.sketch(self._knots.expand(2 * len(theta), -1), torch.cat([theta, -theta])) - self._still
        return moves, self._factor(theta)

    def value(self, table: PairTable, timing: Tensor, pairs: Tensor, theta: Tensor) -> Tensor:
        moves, factor = self.terms(theta)
        misfit = table.pull(pairs, moves, compiled=self.warp.uses_kernels(theta))[0]
        return total_cost(misfit, moves, factor, timing[pairs])

    def expand(
        self, table: PairTable, timing: Tensor, pairs: Tensor, theta: Tensor, known: Tensor | None = None
    ) -> Expansion:
        """The curvature is Gauss-Newton's, unless one is `known`."""
        positions, jacobian = self.warp.linearize(self._knots.expand(2 * len(theta), -1), torch.cat([theta, -theta]))
        moves = positions - self._still
        misfit, pull, stiffness = table.pull(pairs, moves, compiled=self.warp.uses_kernels(theta))
        factor = self._factor(theta)
        timing = timing[pairs]
        cost = total_cost(misfit, moves, factor, timing)

        misfit = _both_ways(misfit)[:, None]
        factors, prices = torch.stack([factor, timing / moves.shape[1]]).repeat(1, 2)[..., None]
        there, back = (jacobian * torch.addcmul(pull * factors, moves, prices)[:, None]).sum(2).chunk(2)
        force = (back - there) / 2 - misfit * (theta @ self._penalty)
        if known is not None:
            return Expansion(cost, force, known)
        curvature = _both_ways((jacobian * torch.addcmul(prices, stiffness, factors)[:, None]) @ jacobian.mT)
        return Expansion(cost, force, curvature + misfit[..., None] * self._penalty)

    def _factor(self, theta: Tensor) -> Tensor:
        return 1 + ((theta @ self._penalty) * theta).sum(1)


@lru_cache(maxsize=8)
def cost_of(warp: Warp, dtype: torch.dtype, device: torch.device) -> Cost:
    """They are kept: making one takes as long as two steps."""
    return Cost(warp, torch.empty(0, dtype=dtype, device=device))


def total_cost(misfit: Tensor, moves: Tensor, factor: Tensor, timing: Tensor | float) -> Tensor:
    return _both_ways(misfit) * factor + timing * _both_ways(moves.square().mean(1))


def _both_ways(values: Tensor) -> Tensor:
    """The mean of the rows for θ and of those for −θ, which follow them."""
    there, back = values.chunk(2)
    return (there + back) / 2
