"""The damped Gauss-Newton step. Each row is a problem of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._curves import ALL, Rows
from .caching import cached

TRUST_RADIUS = 0.03
"""How far, in windows, a step may move a point. A start is off by about as much, and a wave's flank is straight."""

OVERSHOOT = 0.5
"""A step went too far if the next full step would undo this share of it."""

BRAKE = 0.5
"""The factor on the step size after a step that went too far."""

RECOVERY = 1.1
"""The factor on the step size after any other step."""

RIDGE = 3.6e-6
"""The share by which a matrix's diagonal is raised before it is factorised: thirty times float32's rounding. float64
has the same, so that both take the same steps."""


class Damping(NamedTuple):
    """What each curve remembers of its last step."""

    step_size: Tensor  # (batch, 1): the share of a full step that it takes
    downhill: Tensor  # (batch, unknowns): the negative gradient before that step
    descent: Tensor  # (batch, 1): the inner product of the two

    @classmethod
    def none(cls, unknowns: Tensor) -> "Damping":
        """Before the first step."""
        ones = torch.ones_like(unknowns[:, :1])
        return cls(ones, torch.zeros_like(unknowns), ones)

    def take(self, rows: Rows) -> "Damping":
        return self if rows is ALL else Damping._make(field[rows] for field in self)

    def next_size(self, full_step: Tensor) -> Tensor:
        """The share of `full_step` to take.

        Both steps are projected on the same gradient, so a change in the noise's level does not pass for an overshoot.
        """
        too_far = (self.downhill * full_step).sum(1, keepdim=True) < -OVERSHOOT * self.descent
        return (self.step_size * BRAKE).where(too_far, (self.step_size * RECOVERY).clamp(max=1))


def trusted_share(step: Tensor, moves: Tensor) -> Tensor:
    """The share of `step`, `(batch, 1)`, that stays within the trust radius. Its entries move points by `moves`."""
    return ((step @ moves).abs().amax(1, keepdim=True) / TRUST_RADIUS).clamp(min=1).reciprocal()


def product(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Symmetric `matrices`, `(1 or batch, n, n)`, times `vectors`, `(batch, n)`."""
    return vectors @ matrices[0] if matrices.shape[0] == 1 else (matrices * vectors.unsqueeze(2)).sum(1)


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses of positive semi-definite matrices, and for each a number that is 0 unless that failed."""
    eye, ridge, floor = _regularizers(matrices, matrices.shape[-1])
    root, failure = torch.linalg.cholesky_ex(torch.addcmul(floor, matrices, ridge))
    inverse_root = torch.linalg.solve_triangular(root, eye, upper=False)
    return inverse_root.mT @ inverse_root, failure


@cached
def _regularizers(like: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The identity; the factors that add the ridge; and a diagonal that keeps a matrix of zeros invertible."""
    eye = torch.eye(size, dtype=like.dtype, device=like.device)
    return eye, 1 + RIDGE * eye, 1e-20 * eye
