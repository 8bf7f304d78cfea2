"""The damped Gauss-Newton step, and the rule that ends a run of them. Rows are independent problems."""

import torch
from torch import Tensor

REACH = 0.03
"""How far, in windows, a step may move a point: about as far as a start is off, and a wave's flank is straight."""

BRAKE, RECOVERY = 0.5, 1.1
"""The factors on the step size after a step that went too far, and after one that did not."""

TOLERANCE = 0.03
"""Of a step's χ²: a sixth of a standard error."""

RIDGE = 3.6e-6
"""Of a matrix's diagonal: thirty times float32's rounding. float64 has the same, so that both take the same steps."""


def invert(matrices: Tensor) -> Tensor:
    """Of positive semi-definite matrices."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    root = torch.linalg.solve_triangular(_cholesky(matrices), identity, upper=False)
    return root.mT @ root


def newton_step(force: Tensor, information: Tensor) -> Tensor:
    """The full step, `(n, p)`, from minus a cost's gradient and its curvature, `(n, p, p)`."""
    root = _cholesky(information)
    half = torch.linalg.solve_triangular(root, force[..., None], upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0]


def trusted(step: Tensor, moves: Tensor, reach: float = REACH) -> Tensor:
    """The share of `step`, `(n, 1)`, that stays within `reach`. Its first p entries move points by `moves`."""
    farthest = (step[:, : len(moves)] @ moves).abs().amax(1, keepdim=True)
    return (farthest / reach).clamp(min=1).reciprocal()


def adapted(step_size: Tensor, too_far: Tensor) -> Tensor:
    """The share of a full step to take next."""
    return (step_size * BRAKE).where(too_far, (step_size * RECOVERY).clamp(max=1))


def still_moving(chi_square: Tensor, allowance: Tensor | float = 0.0) -> Tensor:
    """Whether a step of this squared length, in standard errors, is worth another."""
    return chi_square > TOLERANCE + allowance


def _cholesky(matrices: Tensor) -> Tensor:
    ridge = matrices.diagonal(dim1=-2, dim2=-1).abs() * RIDGE + 1e-20
    return torch.linalg.cholesky_ex(matrices + ridge.diag_embed()).L
