"""Piecewise cubics, and velocity fields as uniform cubic B-splines with control values `(batch, cells + 3)`."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import check_integer

Pieces = tuple[Tensor, ...]
"""A piecewise cubic: the coefficients of 1, u, u² and u³, each `(..., cells)`, where u is the offset into a cell."""

MAX_STEEPNESS = 100.0
"""A steeper field is refused. Its warp could have slopes of e^100, which points to θ in the wrong units."""

MAX_BASIS = 10_000
"""B-splines any closer together would be finer than the 1e-4 of the window to which a warp is computed."""

MAX_SOLVED_BASIS = 1024
"""A solver keeps dense matrices of `n_basis` squared for each curve, and factorises them at every step."""


def locate(x: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    """The cell of each `x`, given in units of cells, and the offset into it. The end cells extend outwards."""
    start = x.detach().nan_to_num().clamp(0, cells - 1).floor()  # a NaN gets cell 0, and a NaN offset
    return start.long(), x - start


def evaluate(pieces: Pieces, cell: Tensor, offset: Tensor) -> Tensor:
    a, b, c, d = (power.gather(-1, cell) for power in pieces)
    return torch.addcmul(a, offset, torch.addcmul(b, offset, torch.addcmul(c, offset, d)))


def evaluate_slope(pieces: Pieces, cell: Tensor, offset: Tensor) -> Tensor:
    b, c, d = (power.gather(-1, cell) for power in pieces[1:])
    return torch.addcmul(b, offset, torch.addcmul(c, offset, d, value=1.5), value=2)


def check_basis(n_basis: int, fewest: int) -> None:
    check_integer("n_basis", n_basis, fewest)
    if n_basis > MAX_BASIS:
        raise ValueError(f"n_basis must be at most {MAX_BASIS}, got {n_basis}: tens of B-splines suit most curves")


def check_solvable(n_basis: int) -> None:
    if n_basis > MAX_SOLVED_BASIS:
        raise ValueError(
            f"n_basis must be at most {MAX_SOLVED_BASIS} to solve for warps, got {n_basis}: "
            "memory grows with its square. Use fewer B-splines, or align shorter windows"
        )


def pinned(theta: Tensor) -> Tensor:
    """The control values of a field that is odd about both ends of the window, and so zero there."""
    return torch.cat([-theta.narrow(1, 0, 1), pad(theta, (1, 1)), -theta.narrow(1, -1, 1)], 1)


def sine_modes(count: int, like: Tensor, control: Callable[[Tensor], Tensor]) -> Tensor:
    """`Warp.modes` of a family with fixed ends, whose fields have the control values `control(theta)`."""
    k = torch.arange(1, count + 1, dtype=like.dtype, device=like.device)
    sines = torch.sin(torch.pi * k[:, None] * k / (count + 1))
    return sines * (0.15 / (1 + (k / 3) ** 2) / roughness(control(sines)).sqrt())[:, None]


def n_cells(control: Tensor) -> int:
    return control.shape[-1] - 3


def field_pieces(control: Tensor) -> Pieces:
    p, q, r, s = (control.narrow(-1, start, n_cells(control)) for start in range(4))
    bend = (p + r) / 2 - q
    return q + bend / 3, (r - p) / 2, bend, (s - p) / 6 + (q - r) / 2


def basis_values(offset: Tensor) -> Tensor:
    """The four B-splines that are nonzero in a cell: `(batch, m)` -> `(batch, 4, m)`."""
    u, w = offset, 1 - offset
    return torch.stack([w**3, 4 + 3 * u**2 * (u - 2), 4 + 3 * w**2 * (w - 2), u**3], 1) / 6


def steepness(control: Tensor) -> Tensor:
    """A bound on |v'|, `(batch,)`. The warp's slope lies between exp(∓steepness)."""
    return control.diff().abs().amax(-1) * n_cells(control)


def strain(control: Tensor) -> Tensor:
    """v' in the middle of each cell, `(batch, cells)`."""
    rise = control.diff() * n_cells(control)
    return (rise[:, :-2] + 6 * rise[:, 1:-1] + rise[:, 2:]) / 8


def check_steepness(bounds: Tensor, steps: int | None = None) -> None:
    steepest = float(bounds.detach().max())
    if not steepest <= MAX_STEEPNESS:
        raise ValueError(
            f"theta is too large: its field has a steepness of {steepest:.3g} and the limit is {MAX_STEEPNESS:g}. "
            "theta is a velocity in windows per unit time, typically under 0.1"
        )
    if steps is not None and steepest > steps:
        raise ValueError(f"steps={steps} could fold a field of steepness {steepest:.3g}: raise steps or leave it None")


def roughness(control: Tensor) -> Tensor:
    """∫ v'(t)² dt, `(batch,)`."""
    _, b, c, d = field_pieces(control)
    within_cells = b * (b + 2 * (c + d)) + c * (4 / 3 * c + 3 * d) + 9 / 5 * d**2
    return within_cells.sum(-1) * n_cells(control)


def step_counts(bounds: Tensor, refinement: float = 1.0) -> Tensor:
    """How many Runge-Kutta steps keep the error within 1e-4 of the window, for fields of steepness `bounds`.

    The formula is fitted to the worst errors on random fields. It also keeps step × |v'| far below 1, so that no warp
    folds. A `refinement` multiplies the steps, and so divides the error by its fourth power.
    """
    return (refinement * (2 * bounds.detach() + 0.5)).ceil()


def default_refinement(dtype: torch.dtype) -> float:
    """float64 takes finer steps, so that its gradients match finite differences."""
    return 4.0 if dtype == torch.float64 else 1.0
