"""The Fréchet criterion as a loss."""

from torch import Tensor, nn

from ._checks import Array, as_curves, as_real, check_number
from .warps._base import Warp, check_warp


def project_zero_sum(theta: Array) -> Tensor:
    """Return `theta`, `(batch, n_params)`, less its mean over the batch."""
    theta = as_real("theta", theta)
    if theta.ndim != 2 or len(theta) == 0:
        raise ValueError(f"theta must have shape (batch, n_params) and not be empty, got {tuple(theta.shape)}")
    return theta - theta.mean(0)


class FrechetLoss(nn.Module):
    """The variance of the curves once each is aligned by φ_{-θ}, with θ projected onto the zero-sum set.

    Args:
        warp: The family of warps.
        penalty: The weight of the mean of `warp.roughness(θ)`, in squared units of the curves.
    """

    def __init__(self, warp: Warp, *, penalty: float = 0.0) -> None:
        super().__init__()
        check_warp(warp)
        check_number("penalty", penalty, 0, inclusive=True)
        self.warp, self.penalty = warp, penalty

    def forward(self, curves: Array, theta: Array) -> Tensor:
        """Return a scalar, the mean over curves, channels and samples. `theta` is `(batch, warp.n_params)`."""
        theta = project_zero_sum(theta)
        aligned = self.warp(as_curves(curves), -theta)
        loss = (aligned - aligned.mean(0)).square().mean()
        return loss + self.penalty * self.warp.roughness(theta).mean() if self.penalty else loss
