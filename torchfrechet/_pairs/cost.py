"""The cost of `steps.py` in torch: for families that the kernel does not know, and derivatives that it lacks.

Only a `SplineWarp` has its midway time in closed form. For other families the integrals are taken both ways, on the
samples of one curve and then on those of the other, which comes to the same. The rows of θ come first, and those of its
inverse −θ follow.
"""

import torch
from torch import Tensor

from .._curves import CurveSet, stack
from ..warps import Warp, evaluate, evaluate_slope, hold, within
from .gradient import NEWTON_MARGIN
from .problem import Options
from .search import RIGID

MORE_STEPS = 3
"""Further Newton steps for second derivatives. A spline needs one; a flow needs more, as it is not linear in θ."""

RIDGE = 1e-5
"""This share of the mean curvature joins the diagonal, for parameters that neither curves nor penalty determine."""


class BothWays:
    """The cost of n pairs, each scaled to unit size. Rows j and n + j are a pair, each read at the other's times."""

    def __init__(self, options: Options, values: Tensor, lengths: Tensor, observed: Tensor) -> None:
        self.options, warp = options, options.warp
        self.unit = values.detach().abs().amax((1, 2)).view(2, -1).amax(0).clamp(min=torch.finfo(values.dtype).tiny)
        self.timing = (options.timing / self.unit / self.unit).clamp(max=RIGID)
        self.pieces = warp.sampling.padded_pieces(values / self.unit.repeat(2)[:, None, None], lengths)
        self.lengths, self.seen = lengths[:, None, None], observed.to(values.dtype)
        self.cells = (lengths[:, None] + warp.sampling.intervals(0)).to(values.dtype)
        self.index = torch.arange(values.shape[-1], dtype=values.dtype, device=values.device)
        self.times = (self.index / _partners(self.cells)).clamp(max=1)
        self.shares = (self.index < _partners(lengths)[:, None]) / _partners(lengths)[:, None].to(values.dtype)
        self.penalty = options.stiffness.matrix(warp, values)

    def linearize(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """How far θ moves each row's times, and the derivative of that in θ."""
        positions, jacobian = self.options.warp.linearize(self.times, torch.cat([theta, -theta]))
        there, back = jacobian.chunk(2)
        return positions - self.times, torch.cat([there, -back])

    def read(self, moves: Tensor, order: int) -> tuple[Tensor, list[Tensor]]:
        """Each row's mask and values at the moved times, and `order` derivatives of those values in the moves."""
        free = self.index * (self.cells / _partners(self.cells)) + self.cells * moves
        held = free % self.cells if self.options.warp.periodic else hold(free, torch.zeros_like(self.cells), self.cells)
        cell = held.detach().nan_to_num().long()[:, None].minimum(self.lengths - 1).expand_as(self.seen)
        offset = held[:, None] - cell[:, :1]
        terms = [evaluate(self.pieces, cell, offset)]
        rates = (self.cells * ((held == free) | self.options.warp.periodic))[:, None]
        if order > 0:
            terms.append(evaluate_slope(self.pieces, cell, offset) * rates)
        if order > 1:
            terms.append((2 * self.pieces[2].gather(2, cell) + 6 * offset * self.pieces[3].gather(2, cell)) * rates**2)
        return self.seen.gather(2, cell).lerp(self.seen.gather(2, (cell + 1) % self.lengths), offset.detach()), terms

    def compare(self, moves: Tensor, order: int) -> tuple[Tensor, list[Tensor]]:
        """The weight of each comparison, and the errors with `order` derivatives in the moves."""
        seen, (values, *derivatives) = self.read(moves, order)
        weights = _partners(self.seen) * seen if self.options.skip_gaps else _partners(self.seen)
        return weights, [values - _partners(self.pieces[0]), *derivatives]

    def expand(self, theta: Tensor, moves: Tensor, jacobian: Tensor, order: int) -> tuple[Tensor, ...]:
        """The cost. From `order` 1, also half its gradient and Gauss-Newton's half curvature; at 2, what that omits."""
        weights, (errors, *derivatives) = self.compare(moves, order)
        weights = weights / weights.sum((1, 2), keepdim=True).clamp(min=1e-30)
        misfit, bending = _both((weights * errors.square()).sum((1, 2))), theta @ self.penalty
        factor = 1 + (bending * theta).sum(1)
        cost = misfit * factor + self.timing * _both((self.shares * moves.square()).sum(1))
        if self.options.skip_gaps:
            cost = cost.where(weights.flatten(1).any(1).view(2, -1).all(0), torch.nan)
        if not order:
            return (cost,)
        weights, prices = weights * factor.repeat(2)[:, None, None], self.timing.repeat(2)[:, None] * self.shares
        gradient = project(jacobian, (weights * errors * derivatives[0]).sum(1) + prices * moves)
        curvature = project_twice(jacobian, (weights * derivatives[0].square()).sum(1) + prices)
        omitted = []
        if order == 2:  # the errors' own curvature; and how the misfit and the factor on it vary together
            together = 2 * bending[:, None] * project(jacobian, (weights * errors * derivatives[0]).sum(1))[..., None]
            own = project_twice(jacobian, (weights * errors * derivatives[1]).sum(1))
            omitted.append(own + (together + together.mT) / factor[:, None, None])
        return cost, gradient + misfit[:, None] * bending, curvature + misfit[:, None, None] * self.penalty, *omitted

    def change_of(self, theta: Tensor, moves: Tensor, jacobian: Tensor, order: int) -> Tensor:
        """Zeros that follow the curves as the best θ does, up to derivatives of this `order`, which is 1 or 2.

        That is the implicit function theorem, as in `gradient.py`. Newton's steps on the *change* of the gradient leave
        θ as it is, and each makes one more derivative right.
        """
        _, gradient, curvature, omitted = self.expand(theta, moves, jacobian, 2)
        settled, curvature, omitted = gradient.detach(), curvature.detach(), omitted.detach()
        is_positive = torch.linalg.cholesky_ex(curvature + NEWTON_MARGIN * omitted).info == 0
        curvature = curvature + omitted * is_positive[:, None, None]
        change = newton_step(gradient - settled, curvature)
        for _ in range(MORE_STEPS if order == 2 else 0):
            gradient = self.expand(theta + change, *self.linearize(theta + change), 1)[1]
            change = change + newton_step(gradient - settled, curvature)
        return change


class Midway(BothWays):
    """The kernel's own sums, for a `SplineWarp` and curves of one length. Both of a pair's rows hold the same terms."""

    def linearize(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        basis = self.options.warp.velocities(self.times[:1])[0]
        return (theta @ basis).repeat(2, 1), basis.expand(len(self.times), -1, -1)

    def compare(self, moves: Tensor, order: int) -> tuple[Tensor, list[Tensor]]:
        half = half_moves(self.options.warp, moves, self.times)
        rates = 0.5 * (half == moves / 2)[:, None]
        there, back = half.chunk(2)
        seen, terms = self.read(torch.cat([there, -back]), order)
        errors = []
        for power, term in enumerate(terms):
            first, second = term.chunk(2)
            errors.append((first - (-1) ** power * second).repeat(2, 1, 1) * rates**power)
        return seen * _partners(seen), errors


def half_moves(warp: Warp, moves: Tensor, times: Tensor) -> Tensor:
    """How far from the midway `times` each curve is read. A free end is held as in `curves.meet`."""
    room = times.minimum(1 - times)
    return moves / 2 if warp.periodic else (moves / 2).clamp(-room, room)


def stacked(x: CurveSet, y: CurveSet) -> tuple[Tensor, Tensor, Tensor]:
    """The values, lengths and masks of `x` above those of `y`. A curve of an impossible length becomes NaN."""
    values, lengths = stack([x.values, y.values]), torch.cat([x.counts(), y.counts()])
    possible = torch.cat([(one.counts() >= 2) & (one.counts() <= one.values.shape[-1]) for one in (x, y)])
    values = values.where(within(lengths, values.shape[-1]), 0).where(possible[:, None, None], torch.nan)
    return values, lengths.where(possible, 2), stack([x.observed(), y.observed()])


def _partners(rows: Tensor) -> Tensor:
    return rows.roll(rows.shape[0] // 2, 0)


def _both(rows: Tensor) -> Tensor:
    there, back = rows.chunk(2)
    return (there + back) / 2


def project(jacobian: Tensor, gradient: Tensor) -> Tensor:
    """A gradient in the moves as one in θ."""
    return _both((jacobian * gradient[:, None]).sum(2))


def project_twice(jacobian: Tensor, curvature: Tensor) -> Tensor:
    return _both((jacobian * curvature[:, None]) @ jacobian.mT)


def newton_step(gradient: Tensor, curvature: Tensor) -> Tensor:
    diagonal = curvature.diagonal(dim1=1, dim2=2)
    ridge = (RIDGE * diagonal.mean(1, keepdim=True) + 1e-30).expand_as(diagonal).diag_embed()
    return -torch.linalg.solve_ex(curvature + ridge, gradient[..., None]).result[..., 0]
