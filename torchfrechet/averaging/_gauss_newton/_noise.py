"""The noise's level and spectrum, and their two uses: to whiten the residuals and to clean the template."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._groups import Rows, ratio
from .._problem import Problem

FLOOR = 1e-5
"""The least variance, for curves of unit spread: about the error of interpolating them."""

THRESHOLD = 5.0
"""Detail stays in the template where its local energy is over this multiple of the noise's."""


class Noise:
    """Autoregressive noise, with a spectrum for each group and channel and a level for each curve and channel.

    Attributes:
        variances: `(batch, channels)`, of the whitened residuals.
        typical: `(groups, channels)`, their geometric mean.
        taps: `(groups, channels, order + 1)`, the whitening filters. They start as those of white noise.
    """

    def __init__(self, problem: Problem, order: int) -> None:
        self._problem, self._order, curves = problem, order, problem.curves
        self.variances = curves.new_ones(curves.shape[:2])
        self.typical = curves.new_ones(problem.groups.count, curves.shape[1])
        self.taps = self.typical[..., None].clone()
        self._counts = torch.cat([problem.observed(rows).sum(-1) for rows in problem.chunks()])
        self._power: Tensor | None = None  # of residuals whose whitened variance is one
        # Without a taper, the jump between a drifting curve's two ends would pass for white noise
        index = torch.arange(problem.length, dtype=curves.dtype, device=curves.device)
        taper = (torch.minimum(index + 1, problem.length - index) * (8 / problem.length)).clamp(max=1)
        self._taper = taper / taper.norm()

    @property
    def learnt(self) -> bool:
        return self._power is not None

    def variance(self, rows: Rows, sum_of_squares: Tensor) -> Tensor:
        return ratio(sum_of_squares.clamp(min=0), self._counts[rows]) + FLOOR

    def periodogram(self, residuals: Tensor, mask: Tensor | None) -> Tensor:
        """`(..., length // 2 + 1)`. White noise has its variance at every frequency."""
        spectrum = torch.fft.rfft(residuals * (self._taper if mask is None else self._taper * mask))
        return torch.addcmul(spectrum.real * spectrum.real, spectrum.imag, spectrum.imag)

    def learn(self, rows: Rows, variances: Tensor, power: Tensor) -> None:
        """Take in the `variance` of these curves, and the groups' mean periodogram over that variance."""
        groups, counts = self._problem.groups[rows], self._counts[rows]
        self.typical, self._power = ratio(groups.mean(counts * variances.log()), groups.mean(counts)).exp(), power
        # No curve is trusted without limit, least of all one with few samples
        self.variances[rows] = variances.lerp(self.typical[groups.labels], (8 / (8 + counts)).clamp(min=1 / 6))
        covariance = torch.fft.irfft(power, self._problem.length)[..., : self._order + 1]
        lags = torch.arange(self._order + 1, device=power.device)
        toeplitz = ratio(covariance, covariance[..., :1])[..., (lags[:, None] - lags).abs()]
        toeplitz.diagonal(dim1=-2, dim2=-1).fill_(1.001)  # a little white noise bounds the filter's gain
        taps = torch.linalg.inv_ex(toeplitz).inverse[..., -1]  # the Yule-Walker equations
        self.taps = taps / taps[..., -1:]

    def remove(self, templates: Tensor, variance: Tensor) -> Tensor:
        """`templates` without the detail that noise of this `variance` explains, band by band and place by place.

        Curves aligned to a template's noise would agree on it, and so amplify it in the mean.
        """
        if self._power is None:
            return templates
        (bands, windows, band_power), length = self._filters, self._problem.length
        extended = templates if self._problem.warp.periodic else torch.cat([templates, templates.flip(-1)], -1)
        details = torch.fft.irfft(torch.fft.rfft(extended)[..., None, :] * bands, extended.shape[-1])
        energy = torch.fft.irfft(torch.fft.rfft(details**2) * windows, extended.shape[-1])[..., :length]
        expected = (THRESHOLD * variance * self._power @ band_power)[..., None]
        return templates - ((expected / energy.clamp(min=1e-12)).clamp(max=1) * details[..., :length]).sum(-2)

    @cached_property
    def _filters(self) -> tuple[Tensor, Tensor, Tensor]:
        length = self._problem.length
        widths = self._taper.new_tensor([[0.8 * 2**k] for k in range(max(1, round(math.log2(length / 4))))])
        bands, windows = _bands(widths, length if self._problem.warp.periodic else 2 * length)
        return bands, windows, _bands(widths, length)[0].square().T * (2 / length)


def _bands(widths: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The responses of differences of Gaussians of these `widths`, in samples, and of windows twice as wide."""
    angle = 2 * torch.pi * torch.fft.rfftfreq(size, dtype=widths.dtype, device=widths.device)
    low = (-0.5 * (widths * angle) ** 2).clamp(min=-8).exp()
    return torch.cat([1 - low[:1], low[:-1] - low[1:]]), low**4
