"""The flow as a plain torch loop of classical Runge-Kutta steps."""

import torch
from torch import Tensor

from .._checks import has_values
from ._field import (
    Pieces,
    basis_values,
    default_refinement,
    evaluate,
    evaluate_slope,
    field_pieces,
    locate,
    n_cells,
    steepness,
    step_counts,
)

STAGES = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))
"""The Butcher tableau: each stage's weight, and the fraction of a step at which the next stage is evaluated."""

TRACED_STEPS = 16
"""The number of steps under tracing, where the steepness is unknown. It is accurate up to a steepness of 7.7."""


def flow(points: Tensor, control: Tensor, steps: int | None = None) -> Tensor:
    """Carry `points`, `(batch, m)`, along the fields for unit time.

    The field does not change with time, so every step is the same map. That map is tabulated once on a fine grid,
    so that each point needs one evaluation a step in place of four.
    """
    readable, refinement = has_values(control), default_refinement(control.dtype)
    if steps is None:
        steps = int(step_counts(steepness(control), refinement).max()) if readable else TRACED_STEPS
    parts = n_cells(control) * int(refinement) * max(4, 40 // n_cells(control))
    step, moved = _tabulate_step(control, steps, parts), torch.zeros_like(points)
    start = points * parts
    for _ in range(steps):
        moved = moved + evaluate(step, *locate(start + moved, parts))
    if not readable:  # a traced graph cannot raise, so a warp that might fold comes out as NaN
        moved = moved.where(steepness(control).unsqueeze(1) <= steps, torch.nan)
    return points.add(moved, alpha=1 / parts)


def _tabulate_step(control: Tensor, steps: int, parts: int) -> Pieces:
    """How far one step moves a point, as a cubic in each of `parts` pieces of the window, and in units of them.

    The pieces share the field's knots, so the cubics err only in the step's small second-order term.
    """
    cells = n_cells(control)
    field = field_pieces(control * (cells / steps))
    x = torch.linspace(0, cells, 3 * parts + 1, dtype=control.dtype, device=control.device).expand(control.shape[0], -1)
    k1 = evaluate(field, *locate(x, cells))
    k2 = evaluate(field, *locate(x.add(k1, alpha=0.5), cells))
    k3 = evaluate(field, *locate(x.add(k2, alpha=0.5), cells))
    k4 = evaluate(field, *locate(x + k3, cells))
    moves = (k1 + k4).add(k2 + k3, alpha=2) * (parts / cells / 6)
    # Newton's differences of the values at offsets 0, 1/3, 2/3 and 1
    a = moves.narrow(1, 0, 3 * parts).unflatten(1, (parts, 3)).select(2, 0)
    p, q, r = moves.diff().unflatten(1, (parts, 3)).unbind(2)
    second, third = q - p, p + r - 2 * q
    return a, 3 * p - 1.5 * second + third, 4.5 * (second - third), 4.5 * third


def linearize(points: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
    """The flow and its derivative in the control values, `(batch, cells + 3, m)`, by the paper's closed form.

    ∂φ/∂θ_k = φ' ∫ h_k(ψ(u)) / ψ'(u) du, where ψ(u) is the flow up to time u.
    """
    counts = step_counts(steepness(control))[:, None]
    cells = n_cells(control)
    pieces = field_pieces(control * (cells / counts))
    taps = torch.arange(4, device=control.device)[:, None]
    integral = control.new_zeros(*control.shape, points.shape[-1])
    start = points * cells
    state = torch.stack([start, torch.ones_like(start)])  # ψ and 1 / ψ'
    for step in range(int(counts.max())):
        running = (step < counts).to(control.dtype)
        stage, change = state, torch.zeros_like(state)
        for weight, reach in STAGES:
            cell, offset = locate(stage[0], cells)
            share = stage[1] * (weight * running / counts)
            integral.scatter_add_(1, cell[:, None] + taps, basis_values(offset) * share[:, None])
            rate = torch.stack([evaluate(pieces, cell, offset), -evaluate_slope(pieces, cell, offset) * stage[1]])
            stage, change = state + reach * rate, change + weight * rate
        state = state + running * change
    return points + (state[0] - start) / cells, integral / state[1][:, None]
