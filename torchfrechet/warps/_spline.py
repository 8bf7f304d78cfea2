"""Warps that shift and bend together: with free or fixed ends, or round a cycle."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, has_values
from . import _field
from ._base import Warp, as_theta, needs_autograd
from ._compiling import Floats, kernel
from ._field import Pieces, evaluate, evaluate_slope, locate
from ._sampling import hold, interpolate
from ._threads import launch

MOST_STRAIN = 1.9
"""The largest |v'| allowed. At 2 the warp would fold, and at this value its slope reaches 1/39 or 39."""

TABLE = 8
"""The midpoint m = t + v(m)/2 is looked up in a table with so many points to a cell, and refined by Newton's method."""


class SplineWarp(Warp):
    """Smooth increasing maps of time whose ends are free to move, stay fixed, or wrap round.

    φ_θ(t) = t + v(m), where v = Σ_k θ_k h_k is a cubic spline and m lies midway between t and φ_θ(t). That is one
    implicit midpoint step along the field v, so φ_{-θ} is its exact inverse, and it needs no integrator. θ_k is a move
    in units of the window. Unless the ends are fixed, equal θ_k are a shift. A field so steep that it would fold the
    warp is scaled down.

    Args:
        n_basis: The number of B-splines, and so of parameters; from 3 to 10,000, and 1,024 for a solver.
        periodic: With `False` sample `l` of `n` lies at `l / (n - 1)`, and beyond the window both the field and the
            curves hold their end values. With `True` it lies at `l / n`, and both repeat.
        fixed_ends: Keep both ends of the window in place. The warp may still stretch or squeeze there.

    Example:
        >>> SplineWarp(4).map_points([0.0, 0.5, 1.0], torch.full((1, 4), 0.25))
        tensor([[0.2500, 0.7500, 1.2500]])
    """

    limits = ("max_slope", "max_shift")
    fixed_ends: bool = False  # for pickles from before the option

    def __init__(self, n_basis: int = 14, *, periodic: bool = False, fixed_ends: bool = False) -> None:
        super().__init__()
        _field.check_basis(n_basis, 3)
        check_choice("periodic", periodic, (False, True))
        check_choice("fixed_ends", fixed_ends, (False, True))
        if periodic and fixed_ends:
            raise ValueError("fixed_ends belongs to periodic=False: a cycle has no ends")
        self.n_basis = self.n_params = int(n_basis)
        self.periodic, self.fixed_ends = periodic, fixed_ends
        self.straight_modes = 0 if fixed_ends else 1 if periodic else 2

    def extra_repr(self) -> str:
        return f"n_basis={self.n_basis}, periodic={self.periodic}" + ", fixed_ends=True" * self.fixed_ends

    def roughness(self, theta: Tensor) -> Tensor:
        """Return ∫ v'(t)² dt of each row's field v: `(batch, n_params)` -> `(batch,)`."""
        return _field.roughness(self._control(as_theta(self, theta)))

    @property
    def is_spline(self) -> bool:
        return type(self) is SplineWarp  # the kernel would ignore whatever a subclass overrides

    def field_pieces(self, theta: Tensor) -> Pieces:
        """The field v of each row of `theta` as a cubic in each of the even cells between its knots."""
        return _field.field_pieces(self._control(theta))

    def field(self, points: Tensor, theta: Tensor) -> Tensor:
        """The field v, `(batch, m)`, at `points` within the window, `(1 or batch, m)`."""
        return evaluate(self.field_pieces(theta), *locate(points.expand(theta.shape[0], -1) * self._cells, self._cells))

    def carry(self, points: Tensor, theta: Tensor) -> Tensor:
        return self._solve(points, theta)[0]

    def linearize(self, points: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        if self._can_compile(points, theta):
            return self._compiled(points, theta, self.n_params)
        positions, cell, offset, dt_dm = self._solve(points, theta)
        nonzero = cell[:, None] + torch.arange(4, device=cell.device)[:, None]
        values = _field.basis_values(offset) / dt_dm[:, None]
        identity = torch.eye(self.n_params, dtype=theta.dtype, device=theta.device)
        by_control = theta.new_zeros(len(theta), self._cells + 3, points.shape[-1]).scatter(1, nonzero, values)
        return positions, self._control(identity) @ by_control

    def modes(self, like: Tensor) -> Tensor:
        _field.check_solvable(self.n_basis)
        if self.fixed_ends:
            return _field.sine_modes(self.n_params, like, self._control)
        place = self.sampling.grid(self.n_params, like)
        k = torch.arange(1, self.n_params, dtype=like.dtype, device=like.device)[:, None]
        if self.periodic:
            half_waves = 2 * (k / 2).ceil()
            straight, waves = [torch.ones_like(place)], torch.cos(torch.pi * (half_waves * place - (1 - k % 2) / 2))
        else:
            half_waves = k[:-1]
            straight, waves = [torch.ones_like(place), 1 - 2 * place], torch.sin(torch.pi * half_waves * place)
            # The smoothest bends are polynomials: unlike sines they stay curved up to the ends, as most warps do
            arch = 4 * place * (1 - place)
            waves = torch.cat([torch.stack([arch, arch * straight[1]])[: len(waves)], waves[2:]])
        # Typical sizes are level up to this number of half waves, and then fall with its square
        knee = max(3, self._cells / 4.5)
        sizes = (
            0.26 / knee**0.5 / (1 + (half_waves / knee) ** 2) / _field.roughness(self._control(waves)).sqrt()[:, None]
        )
        return torch.cat([0.03 * torch.stack(straight), sizes * waves])

    def strain(self, theta: Tensor) -> Tensor:
        return _field.strain(self._control(theta))

    def steepness(self, theta: Tensor) -> Tensor:
        return 2 * (_field.steepness(self._control(theta)).clamp(max=MOST_STRAIN) / 2).atanh()

    def size(self, theta: Tensor, max_slope: float, max_shift: float) -> Tensor:
        # The warp's slope is (2 + v') / (2 − v'). `self.steepness` saturates, so it is not a norm
        max_strain = 2 * (max_slope - 1) / (max_slope + 1)
        return super().size(theta, max_slope, max_shift).maximum(_field.steepness(self._control(theta)) / max_strain)

    def sketch(self, points: Tensor, theta: Tensor) -> Tensor:
        return self._compiled(points, theta, 0)[0] if self._can_compile(points, theta) else self.carry(points, theta)

    def _can_compile(self, points: Tensor, theta: Tensor) -> bool:
        if self.fixed_ends:  # the kernel knows free and wrapped ends
            return False
        return not needs_autograd(points, theta) and has_values(points, theta) and self.uses_kernels(theta)

    def _compiled(self, points: Tensor, theta: Tensor, rows: int) -> tuple[Tensor, Tensor]:
        """`_solve` as a kernel, with the Jacobian if it is to have any `rows`."""
        positions, jacobian = theta.new_empty(points.shape), theta.new_empty(len(theta), rows, points.shape[-1])
        launch(partial(_solve_compiled, self.periodic), points.numel(), theta, points, positions, jacobian)
        return positions, jacobian

    @property
    def _cells(self) -> int:
        return self.n_params + 1 if self.fixed_ends else self.sampling.intervals(self.n_params)

    def _control(self, theta: Tensor) -> Tensor:
        """The field's control values, `(batch, cells + 3)`. At a free end the field has no curvature."""
        if self.fixed_ends:
            return _field.pinned(theta)
        if self.periodic:
            return torch.cat([theta[:, -1:], theta, theta[:, :2]], 1)
        return torch.cat([theta[:, 1:2].lerp(theta[:, :1], 2), theta, theta[:, -2:-1].lerp(theta[:, -1:], 2)], 1)

    def _solve(self, points: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Returns φ_θ(points); the cell of each midpoint m and the offset into it; and dt/dm = 1 − v'(m)/2."""
        cells, control = self._cells, self._control(theta) * self._cells  # all is in units of cells
        steepest = control.diff().abs().amax(1, keepdim=True)
        pieces = _field.field_pieces(control / (steepest / MOST_STRAIN).clamp(min=1))
        middles = torch.linspace(0, cells, TABLE * cells + 1, dtype=theta.dtype, device=theta.device)
        middles = middles.expand(theta.shape[0], -1)
        starts = middles.add(evaluate(pieces, *locate(middles, cells)), alpha=-0.5)
        time, first, last = points * cells, starts[:, :1], starts[:, -1:]
        held = (time - first) % cells + first if self.periodic else hold(time, first, last)
        middle = interpolate(held, starts, middles)
        cell, offset = locate(middle, cells)
        move, strain = evaluate(pieces, cell, offset), evaluate_slope(pieces, cell, offset)
        strain = strain if self.periodic else strain * (held == time)
        dt_dm = 1 - strain / 2
        move = move + strain * (held - middle).add(move, alpha=0.5) / dt_dm  # one step of Newton's method
        return points.add(move, alpha=1 / cells), cell, offset, dt_dm


@kernel
def _solve_compiled(
    periodic: bool, first: int, stop: int, theta: Floats, points: Floats, positions: Floats, jacobian: Floats
) -> None:
    """`SplineWarp._solve` as a numba kernel, with the Jacobian unless that has no rows. Times are in units of cells."""
    p = theta.shape[1]
    cells = p if periodic else p - 1
    control, pieces, starts = np.empty(cells + 3), np.empty((cells, 4)), np.empty(TABLE * cells + 1)
    for row in range(first, stop):
        for k in range(cells + 3):
            control[k] = theta[row, k - 1 if k <= p else k - 1 - p] * cells
        if not periodic:
            control[0], control[-1] = 2 * control[1] - control[2], 2 * control[-2] - control[-3]
        excess = 1.0
        for k in range(cells + 2):
            excess = max(excess, abs(control[k + 1] - control[k]) / MOST_STRAIN)
        for cell in range(cells):
            a, b, c, d = control[cell], control[cell + 1], control[cell + 2], control[cell + 3]
            pieces[cell, 0], pieces[cell, 1] = (a + 4 * b + c) / (6 * excess), (c - a) / (2 * excess)
            pieces[cell, 2], pieces[cell, 3] = ((a + c) / 2 - b) / excess, ((d - a) / 6 + (b - c) / 2) / excess
            for k in range(TABLE + 1):
                u = k / TABLE
                move = pieces[cell, 0] + u * (pieces[cell, 1] + u * (pieces[cell, 2] + u * pieces[cell, 3]))
                starts[TABLE * cell + k] = cell + u - move / 2
        left, sums = 0, jacobian[row].reshape(-1)
        for k in range(len(sums)):
            sums[k] = 0
        for i in range(points.shape[1]):
            time = points[row, i] * np.float64(cells)
            held = (time - starts[0]) % cells + starts[0] if periodic else min(max(time, starts[0]), starts[-1])
            while left < len(starts) - 2 and starts[left + 1] < held:  # points mostly come in order
                left += 1
            while left > 0 and starts[left] > held:
                left -= 1
            cell = left // TABLE
            u = (left + (held - starts[left]) / (starts[left + 1] - starts[left])) / TABLE - cell
            a, b, c, d = pieces[cell, 0], pieces[cell, 1], pieces[cell, 2], pieces[cell, 3]
            move, strain = a + u * (b + u * (c + u * d)), (b + u * (2 * c + 3 * u * d)) * (periodic or held == time)
            dm_dt = 1 / (1 - strain / 2)
            positions[row, i] = points[row, i] + (move + strain * (held - cell - u + move / 2) * dm_dt) / cells
            if jacobian.shape[1]:
                w = 1 - u
                for k, value in enumerate((w * w * w, 4 + 3 * u * u * (u - 2), 4 + 3 * w * w * (w - 2), u * u * u)):
                    index, share = cell + k - 1, value * dm_dt / 6
                    if 0 <= index < p:
                        sums[index * points.shape[1] + i] += share
                    elif periodic:
                        jacobian[row, index % p, i] += share
                    else:  # beyond a free end the control values go on in a straight line
                        jacobian[row, 0 if index < 0 else p - 1, i] += 2 * share
                        jacobian[row, 1 if index < 0 else p - 2, i] -= share
