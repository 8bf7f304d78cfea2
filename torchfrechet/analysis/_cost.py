"""The cost of a warp φ between curves x and y: D · (1 + `STIFFNESS` · R) + timing · S.

D is the mean square of x ∘ φ − y and of y ∘ φ⁻¹ − x: taken both ways it is symmetric, and no wave can be squeezed out
of sight. R is the mean square of the velocity's slope, and S that of φ(t) − t and φ⁻¹(t) − t.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import COARSEST, COLUMNS, Basis, PairTable
from ..warps import Warp

STIFFNESS = 0.5
"""What a warp must gain to be worth its roughness. As a factor it has no unit, and a perfect fit costs nothing."""

FINE, ROUGH = 8, 4
"""Knots for each parameter. Straight lines between them follow a typical warp to 2e-4 and to 1e-3 of the window."""

LEAST_PARAMETERS = 8
"""A family with fewer gets the knots of this many, as its few modes bend as much."""


class Expansion(NamedTuple):
    cost: Tensor  # (n,)
    force: Tensor  # (n, p): minus half its gradient in θ
    curvature: Tensor  # (n, p, p): half its Hessian, roughly


class Cost:
    """Of the warps of one family, on `density` knots for each parameter.

    `timing` is each pair's price, `(n,)`, for all pairs of the table; or None if timing is free.

    Attributes:
        basis: For the fit of a warp to a path.
        effects: `(p, knots)`, how far each parameter moves the knots, to first order.
        penalty: `(p, p)`, the matrix of `STIFFNESS` · R, which is quadratic in θ.
    """

    def __init__(self, warp: Warp, like: Tensor, density: int) -> None:
        self.warp = warp
        self.basis = Basis(warp, COLUMNS * COARSEST, like)
        count = density * max(warp.n_params, LEAST_PARAMETERS)
        self._knots = torch.linspace(0, 1, count, dtype=like.dtype, device=like.device)
        # Moves are measured from these, so that θ = 0 moves nothing, not even by rounding
        self._still, (self.effects,) = warp.linearize(self._knots[None], like.new_zeros(1, warp.n_params))
        strain = warp.strain(torch.eye(warp.n_params, dtype=like.dtype, device=like.device))
        self.penalty = strain @ strain.T * (STIFFNESS / max(strain.shape[1], 1))

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """All that the cost needs of a warp: the moves of θ and then of −θ, and the factor on D."""
        moves = self.warp.sketch(self._knots.expand(2 * len(theta), -1), torch.cat([theta, -theta])) - self._still
        return moves, self._roughness(theta)[0]

    def unwarped(self, table: PairTable, pairs: Tensor) -> Tensor:
        """The cost of θ = 0: the mean squared difference."""
        moves = self._knots.new_zeros(2 * len(pairs), 2)
        return _both_ways(table.pull(pairs, moves, compiled=self.warp.uses_kernels(moves))[0])

    def expand(
        self, table: PairTable, timing: Tensor | None, pairs: Tensor, theta: Tensor, known: Tensor | None = None
    ) -> Expansion:
        """The curvature is Gauss-Newton's, unless one is `known`."""
        positions, jacobian = self.warp.linearize(self._knots.expand(2 * len(theta), -1), torch.cat([theta, -theta]))
        moves = positions - self._still
        misfit, pull, stiffness = table.pull(pairs, moves, compiled=self.warp.uses_kernels(theta))
        misfit = _both_ways(misfit)
        factor, bending = self._roughness(theta)
        factors = torch.cat([factor, factor])[:, None]
        timing = None if timing is None else timing[pairs]
        prices = None if timing is None else torch.cat([timing, timing])[:, None] / moves.shape[1]

        pull = pull * factors if prices is None else torch.addcmul(pull * factors, moves, prices)
        there, back = (jacobian * pull[:, None]).sum(2).chunk(2)
        force = torch.addcmul((back - there) / 2, misfit[:, None], bending, value=-1)
        if known is None:
            stiffness = stiffness * factors if prices is None else torch.addcmul(prices, stiffness, factors)
            known = _both_ways((jacobian * stiffness[:, None]) @ jacobian.mT) + misfit[:, None, None] * self.penalty
        return Expansion(_total(misfit, moves, factor, timing), force, known)

    def _roughness(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The factor on D, and half its gradient."""
        bending = theta @ self.penalty
        return 1 + (bending * theta).sum(1), bending


@lru_cache(maxsize=8)
def cost_of(warp: Warp, dtype: torch.dtype, device: torch.device, density: int = FINE) -> Cost:
    """They are kept: making one takes as long as two steps."""
    return Cost(warp, torch.empty(0, dtype=dtype, device=device), density)


def total_cost(table: PairTable, moves: Tensor, factor: Tensor, timing: float) -> Tensor:
    """From `Cost.terms`, and differentiable in the curves."""
    return _total(_both_ways(table.misfit(moves)), moves, factor, timing or None)


def _total(misfit: Tensor, moves: Tensor, factor: Tensor, timing: Tensor | float | None) -> Tensor:
    return misfit * factor if timing is None else misfit * factor + timing * _both_ways(moves.square().mean(1))


def _both_ways(values: Tensor) -> Tensor:
    """The mean of the rows for θ and of those for −θ, which follow them."""
    there, back = values.chunk(2)
    return (there + back).mul_(0.5)
