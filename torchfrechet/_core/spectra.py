"""Curves as sums of waves, in which stationary noise has independent coefficients and a filter is a product."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..warps import Sampling

BANDS_PER_OCTAVE = 2
"""How finely a noise spectrum is told apart."""

FINEST_OCTAVE = 0.8
"""The blur, in samples, that parts the finest octave of a curve's detail from the next."""


class Spectra:
    """The Fourier transform of curves of one length. Those that do not repeat are first joined to their mirror image.

    White noise has the same variance in its coefficients as in its samples.

    Attributes:
        angles: `(frequencies,)`, in radians per sample.
    """

    def __init__(self, sampling: Sampling, length: int, like: Tensor) -> None:
        self.length = length
        self._periodic = sampling.periodic
        self._period = length if sampling.periodic else 2 * length
        harmonics = torch.arange(self._period // 2 + 1, dtype=like.dtype, device=like.device)
        self.angles = harmonics * (2 * math.pi / self._period)

    def transform(self, curves: Tensor) -> Tensor:
        cycle = curves.contiguous() if self._periodic else torch.cat([curves, curves.flip(-1)], -1)
        return torch.fft.rfft(cycle, norm="ortho")

    def restore(self, coefficients: Tensor) -> Tensor:
        return torch.fft.irfft(coefficients, self._period, norm="ortho")[..., : self.length]

    def filter(self, curves: Tensor, response: Tensor) -> Tensor:
        return self.restore(self.transform(curves) * response)

    def gaussian(self, width: float | Tensor) -> Tensor:
        """The response of a blur whose standard deviation is `width` samples."""
        # The clamp keeps out subnormal numbers, which slow a product down many times
        return (-0.5 * (width * self.angles) ** 2).clamp(min=-15).exp()

    def blur(self, curves: Tensor, width: float) -> Tensor:
        return self.filter(curves, self.gaussian(width))

    def doubled(self, curves: Tensor) -> Tensor:
        """`curves` with a band-limited sample between each two."""
        if not self._periodic and self.length < 3:
            return curves
        onward = torch.polar(torch.ones_like(self.angles), self.angles / 2)
        if self._periodic:
            return torch.stack([curves, self.restore(self.transform(curves) * onward)], -1).flatten(-2)
        # A mirror image would put a corner at each end, and ripples before it. The slopes there are taken out first
        bowl = self._bowl(curves)
        between = self.restore(self.transform(curves - bowl[..., ::2]) * onward)[..., :-1] + bowl[..., 1::2]
        return torch.cat([torch.stack([curves[..., :-1], between], -1).flatten(-2), curves[..., -1:]], -1)

    def _bowl(self, curves: Tensor) -> Tensor:
        """The parabola that has the curves' slopes at their ends, at twice their rate."""
        x = torch.arange(2 * self.length - 1, dtype=curves.dtype, device=curves.device) / 2
        first = curves[..., 1:2] - curves[..., :1]
        last = curves[..., -1:] - curves[..., -2:-1]
        return x * first + (x * x / (2 * self.length - 2)) * (last - first)

    def short_range(self, power: Tensor, lags: float) -> Tensor:
        """A power spectrum without the correlations between samples that are much more than so many `lags` apart."""
        lag = torch.arange(self._period, dtype=power.dtype, device=power.device)
        window = (-0.5 * (lag.minimum(self._period - lag) / lags) ** 2).clamp(min=-15).exp()
        return torch.fft.rfft(torch.fft.irfft(power, self._period) * window).real.clamp(min=0)

    def log_bands(self, power: Tensor) -> Tensor:
        """The logarithms of a power spectrum's averages over bands."""
        return (power @ self.bands[1] + 1e-12).log()

    def from_log_bands(self, logs: Tensor) -> Tensor:
        """The spectrum of power laws between them."""
        return (logs @ self.bands[0]).exp()

    @cached_property
    def bands(self) -> tuple[Tensor, Tensor]:
        """Overlapping triangles along the logarithm of frequency, `(bands, frequencies)`, and their averages."""
        octaves = math.log2(self.length / 2 + 1)
        places = (self.angles * (self.length / (2 * math.pi)) + 1).log2() / octaves
        bands = hats(Sampling(), places, int(BANDS_PER_OCTAVE * octaves) + 2)
        return bands, (bands / bands.sum(1, keepdim=True).clamp(min=1e-9)).T.contiguous()

    @cached_property
    def octaves(self) -> tuple[Tensor, Tensor, Tensor]:
        """Filters that split a curve into octaves and a rest; the power that each octave passes; and blurs to suit."""
        count = max(1, (self.length // 6).bit_length())
        widths = FINEST_OCTAVE * 2 ** torch.arange(count, dtype=self.angles.dtype, device=self.angles.device)
        blurs = self.gaussian(widths[:, None]).clamp(min=3e-4)  # its fourth power must not be subnormal
        filters = torch.cat([1 - blurs[:1], blurs[:-1] - blurs[1:], blurs[-1:]])
        return filters, filters[:-1].square().T / len(self.angles), blurs**4


def power_of(coefficients: Tensor) -> Tensor:
    return torch.addcmul(coefficients.real.square(), coefficients.imag, coefficients.imag)


def hats(sampling: Sampling, places: Tensor, count: int) -> Tensor:
    """The matrix, `(count, places)`, that interpolates `count` even samples linearly at `places` in the window."""
    gap = places * sampling.intervals(count) - torch.arange(count, device=places.device)[:, None]
    if sampling.periodic:
        gap = gap - count * (gap / count).round()
    return (1 - gap.abs()).clamp(min=0)


def derivative(curves: Tensor, sampling: Sampling) -> Tensor:
    """In units of the window, by five-point differences: three would understate a narrow peak's slope."""
    length = curves.shape[-1]
    if length < 3:
        return curves.diff().expand_as(curves) * (not sampling.periodic)
    if sampling.periodic:
        before = curves[..., -2:]
        after = curves[..., :2]
    else:
        before = curves[..., 1:3].flip(-1).lerp(curves[..., :1], 2)
        after = curves[..., -3:-1].flip(-1).lerp(curves[..., -1:], 2)
    padded = torch.cat([before, curves, after], -1)
    near = padded[..., 3:-1] - padded[..., 1:-3]
    far = padded[..., :-4] - padded[..., 4:]
    return far.add(near, alpha=8) * (sampling.intervals(length) / 12)
