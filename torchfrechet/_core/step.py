"""The damped Gauss-Newton step. Each row is a problem of its own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._curves import ALL, Rows
from ..warps import Floats, kernel, launch, needs_autograd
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

SIDE_BY_SIDE = 64
"""How many matrices the kernel factorises at once."""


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


def invert(matrices: Tensor, *, compiled: bool = False) -> tuple[Tensor, Tensor]:
    """The inverses of positive semi-definite matrices, and for each a number that is 0 unless that failed.

    LAPACK takes a batch one matrix at a time. So many small ones go to a kernel instead, if it may be `compiled`.
    """
    eye, ridge, floor = _regularizers(matrices, matrices.shape[-1])
    matrices = torch.addcmul(floor, matrices, ridge)
    if compiled and 2 * len(matrices) >= len(eye) and not needs_autograd(matrices):
        inverse_root, failure = matrices.new_zeros(matrices.shape), matrices.new_zeros(len(matrices))
        launch(_inverse_roots, matrices.numel(), matrices, inverse_root, failure)
    else:
        root, failure = torch.linalg.cholesky_ex(matrices)
        inverse_root = torch.linalg.solve_triangular(root, eye, upper=False)
    return inverse_root.mT @ inverse_root, failure


@kernel(fastmath=False)
def _inverse_roots(first: int, stop: int, matrices: Floats, roots: Floats, failures: Floats) -> None:
    """The inverse of each matrix's Cholesky factor. The innermost loops run across matrices, and become vector code."""
    size, real = matrices.shape[1], matrices.dtype.type
    lower, sums = np.empty((size, size, SIDE_BY_SIDE), matrices.dtype), np.empty(SIDE_BY_SIDE, matrices.dtype)
    for start in range(first, stop, SIDE_BY_SIDE):
        count = min(SIDE_BY_SIDE, stop - start)
        for m in range(count):
            for i in range(size):
                for j in range(i + 1):
                    lower[i, j, m] = matrices[start + m, i, j]
        for i in range(size):  # the factor, with the inverses of its diagonal
            for j in range(i + 1):
                for m in range(count):
                    sums[m] = lower[i, j, m]
                for k in range(j):
                    for m in range(count):
                        sums[m] -= lower[i, k, m] * lower[j, k, m]
                if j < i:
                    for m in range(count):
                        lower[i, j, m] = sums[m] * lower[j, j, m]
            for m in range(count):
                lower[i, i, m] = real(1) / np.sqrt(sums[m]) if sums[m] > 0 else real(0)
                failures[start + m] += not sums[m] > 0
        for i in range(size):  # its inverse, in place
            for j in range(i + 1):
                for m in range(count):
                    sums[m] = i == j
                for k in range(j, i):
                    for m in range(count):
                        sums[m] -= lower[i, k, m] * lower[k, j, m]
                for m in range(count):
                    lower[i, j, m] = sums[m] * lower[i, i, m]
        for m in range(count):
            for i in range(size):
                for j in range(i + 1):
                    roots[start + m, i, j] = lower[i, j, m]


@cached
def _regularizers(like: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The identity; the factors that add the ridge; and a diagonal that keeps a matrix of zeros invertible."""
    eye = torch.eye(size, dtype=like.dtype, device=like.device)
    return eye, 1 + RIDGE * eye, 1e-20 * eye
