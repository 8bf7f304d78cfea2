"""The flow by torchdiffeq, with gradients by the adjoint method."""

from typing import Any

import torch
from torch import Tensor

from ._field import default_refinement, evaluate, field_pieces, locate, n_cells, steepness, step_counts

ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
FIXED_METHODS = ("rk4", "midpoint", "euler")


def flow(
    points: Tensor, control: Tensor, method: str, rtol: float | None, atol: float | None, steps: int | None
) -> Tensor:
    """Carry `points`, `(batch, m)`, along the fields for unit time, in memory that does not grow with the steps."""
    from torchdiffeq import odeint_adjoint  # it loads SciPy, which `import torchfrechet` should not

    cells = n_cells(control)
    # The adjoint method counts a gradient twice if one of its parameters depends on another, as `control` might
    points = points.clone()

    def velocity(_: Tensor, displacement: Tensor) -> Tensor:
        # The adjoint parameters are the control values. The derivative in a single cell's coefficients would jump
        # at the cell's edges, and make the adaptive steps tiny
        return evaluate(field_pieces(control), *locate((points + displacement) * cells, cells))

    needed = int(step_counts(steepness(control), default_refinement(control.dtype)).max())
    options: dict[str, Any] = {"step_size": 1 / (steps or needed)}
    if method in ADAPTIVE_METHODS:
        # The default RMS norm over the batch would let many gentle fields hide the error of one steep field
        options = {"norm": lambda error: error.abs().max(), "dtype": points.dtype, "first_step": 1 / needed}
    tolerance = 1e-8 if points.dtype == torch.float64 else 2e-7
    # The state is the displacement, which float32 holds far more finely than the position
    positions = (
        points
        + odeint_adjoint(
            velocity,
            torch.zeros_like(points),
            points.new_tensor([0, 1]),
            method=method,
            rtol=tolerance if rtol is None else rtol,
            atol=tolerance if atol is None else atol,
            options=options,
            adjoint_params=(control, points),
        )[-1]
    )
    if positions.requires_grad:
        positions.register_hook(refuse_second_derivatives)
    return positions


def refuse_second_derivatives(_: Tensor) -> None:
    """Raise within a backward pass under `create_graph=True`. Autograd would otherwise treat it as a constant."""
    if torch.is_grad_enabled():
        raise RuntimeError("second derivatives (create_graph=True) of a warp need integrator='rk4'")
