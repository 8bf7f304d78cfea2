"""The noise's spectrum, and its two uses: to whiten the residuals and to clean the template."""

import math

import torch
from torch import Tensor

from .._groups import ratio

THRESHOLD = 5.0
"""Detail stays in the template where its local energy is over this multiple of the noise's."""
RIDGE = 1e-3


class Spectral:
    """Fourier tools for curves of one length."""

    def __init__(self, length: int, periodic: bool, like: Tensor) -> None:
        index = torch.arange(length, dtype=like.dtype, device=like.device)
        self.length, self.periodic = length, periodic
        # Without a taper, the jump between a drifting curve's two ends would pass for white noise
        self._taper = (torch.minimum(index + 1, length - index) * (8 / length)).clamp(max=1)
        self._taper = self._taper / self._taper.norm()
        widths = 0.8 * 2 ** index.new_tensor(range(max(1, round(math.log2(length / 32)))))[:, None]
        self._bands, self._windows = _bands(widths, length if periodic else 2 * length)
        self._band_power = _bands(widths, length)[0].square().T * (2 / length)

    def power(self, residuals: Tensor) -> Tensor:
        """The periodogram, `(..., length // 2 + 1)`. White noise has its variance at every frequency."""
        spectrum = torch.view_as_real(torch.fft.rfft(residuals * self._taper)).square()
        return spectrum[..., 0] + spectrum[..., 1]

    def whitening_filter(self, power: Tensor, order: int) -> Tensor:
        """The taps, `(..., order + 1)`, that leave the innovations of the autoregression that fits `power`."""
        covariance = torch.fft.irfft(power, self.length)[..., : order + 1]
        correlation = ratio(covariance, covariance[..., :1])
        lags = torch.arange(order + 1, device=power.device)
        toeplitz = correlation[..., (lags[:, None] - lags).abs()]
        toeplitz.diagonal(dim1=-2, dim2=-1).fill_(1 + RIDGE)
        taps = torch.linalg.inv_ex(toeplitz).inverse[..., -1]
        return taps / taps[..., -1:]

    def denoise(self, template: Tensor, power: Tensor) -> Tensor:
        """`template` without the detail that noise of spectrum `power` explains, band by band and place by place.

        Curves aligned to a template's noise would agree on it, and so amplify it in the mean.
        """
        extended = template if self.periodic else torch.cat([template, template.flip(-1)], -1)
        size = extended.shape[-1]
        details = torch.fft.irfft(torch.fft.rfft(extended)[..., None, :] * self._bands, size)
        energy = torch.fft.irfft(torch.fft.rfft(details**2) * self._windows, size)[..., : self.length]
        noise_share = ((THRESHOLD * power @ self._band_power)[..., None] / energy.clamp(min=1e-12)).clamp(max=1)
        return template - (noise_share * details[..., : self.length]).sum(-2)


def _bands(widths: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The responses of differences of Gaussians of these `widths`, in samples, and of windows twice as wide."""
    angle = 2 * torch.pi * torch.fft.rfftfreq(size, dtype=widths.dtype, device=widths.device)
    low = (-0.5 * (widths * angle) ** 2).clamp(min=-8).exp()
    return torch.cat([1 - low[:1], low[:-1] - low[1:]]), low**4
