"""The flow as a plain torch loop of classical Runge-Kutta steps."""

import torch
from torch import Tensor

from .._checks import has_values
from ._field import basis_values, default_refinement, field_pieces, n_cells, steepness, step_counts
from ._pieces import evaluate, evaluate_slope, locate

STAGES = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))
"""For each stage, its weight in the step and how far along its velocity the next stage looks."""

TRACED_STEPS = 12
"""The count when the fields' steepness cannot be read; it keeps the tolerance up to a steepness of 6.7."""


def flow(points: Tensor, control: Tensor, steps: int | None = None) -> Tensor:
    """Carry `points`, `(batch, m)`, along the fields for unit time."""
    readable = has_values(control)
    if steps is None:
        steps = int(step_counts(control, default_refinement(control.dtype)).max()) if readable else TRACED_STEPS
    cells = n_cells(control)
    pieces = field_pieces(control * (cells / steps))
    x = start = points * cells
    for _ in range(steps):
        k1 = evaluate(pieces, *locate(x, cells))
        k2 = evaluate(pieces, *locate(x.add(k1, alpha=0.5), cells))
        k3 = evaluate(pieces, *locate(x.add(k2, alpha=0.5), cells))
        k4 = evaluate(pieces, *locate(x + k3, cells))
        x = x.add((k1 + k4).add(k2 + k3, alpha=2), alpha=1 / 6)
    positions = points.add(x - start, alpha=1 / cells)  # a zero field moves nothing, to the last bit
    # A traced graph cannot raise, so a warp that might fold comes out as NaN
    return positions if readable else positions.where(steepness(control).unsqueeze(1) <= steps, torch.nan)


def linearize(points: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
    """The flow and its derivative in the control values, `(batch, cells + 3, m)`, by the paper's closed form.

    ∂φ/∂θ_k = φ' ∫ h_k(ψ(u)) / ψ'(u) du, where ψ(u) is the flow up to time u.
    """
    counts = step_counts(control)[:, None]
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
