"""Warps that shift a whole curve."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import check_choice
from ._base import Warp, as_theta


class TranslationWarp(Warp):
    """Shifts, φ_θ(t) = t − θ, with θ in units of the window: a positive θ delays the curve.

    Args:
        periodic: With `True` the period is the `n` samples, shifts are exact in the Fourier domain, and `θ = k / n`
            is `torch.roll(curves, k, -1)`. With `False` sample `l` lies at `l / (n - 1)`, interpolation is cubic,
            and the end values hold beyond the window.

    Example:
        >>> TranslationWarp(periodic=False)([[1.0, 2.0, 4.0]], [[0.5]])
        tensor([[1., 1., 2.]], dtype=torch.float64)
    """

    n_params = straight_modes = 1

    def __init__(self, *, periodic: bool = True) -> None:
        super().__init__()
        check_choice("periodic", periodic, (False, True))
        self.periodic = periodic

    def extra_repr(self) -> str:
        return f"periodic={self.periodic}"

    def roughness(self, theta: Tensor) -> Tensor:
        """Return zeros, `(batch,)`: the velocity of a shift is the same everywhere."""
        return 0 * as_theta(self, theta)[:, 0]

    def carry(self, points: Tensor, theta: Tensor) -> Tensor:
        return points - theta

    def linearize(self, points: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        return points - theta, torch.full_like(points[:, None], -1)

    def modes(self, like: Tensor) -> Tensor:
        return like.new_full((1, 1), 0.05)

    def strain(self, theta: Tensor) -> Tensor:
        return theta[:, :0]

    def steepness(self, theta: Tensor) -> Tensor:
        return torch.zeros_like(theta[:, 0])

    def read(self, curves: Tensor, positions: Tensor) -> Tensor:
        if not self.periodic:
            return super().read(curves, positions)
        length = curves.shape[-1]
        harmonics = torch.arange(length // 2 + 1, dtype=curves.dtype, device=curves.device)
        angle = 2 * torch.pi * harmonics * positions.narrow(1, 0, 1).unsqueeze(1)
        # torch 2.6 cannot transform an expanded tensor: hence the copy, and the scaling last, which copies a gradient
        spectrum = torch.fft.rfft(curves.contiguous()) * torch.complex(angle.cos(), angle.sin())
        return torch.fft.irfft(spectrum, length, norm="forward") / length

    def read_padded(self, curves: Tensor, lengths: Tensor, positions: Tensor) -> Tensor:
        if not self.periodic:
            return super().read_padded(curves, lengths, positions)
        # The Fourier shift of each curve is a convolution with the Dirichlet kernel of its own period
        width, periods = curves.shape[-1], lengths.unsqueeze(1)
        lags = torch.arange(-width, width, device=curves.device) % periods + positions.narrow(1, 0, 1) * periods
        lags = lags - periods * (lags / periods).round()
        dirichlet = lags.sinc() / (lags / periods).sinc()
        dirichlet = dirichlet.where(periods % 2 == 1, dirichlet * (torch.pi * lags / periods).cos())
        spectrum = torch.fft.rfft(pad(curves, (0, width))) * torch.fft.rfft(dirichlet).unsqueeze(1)
        return torch.fft.irfft(spectrum, 2 * width).narrow(-1, width, width)
