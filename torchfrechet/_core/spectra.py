"""Curves as sums of waves, in which stationary noise has independent coefficients and a filter is a product."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..warps import Sampling
from .caching import cached, linear_map

BANDS_PER_OCTAVE = 2
"""How finely a noise spectrum is told apart."""

FINEST_OCTAVE = 0.8
"""The blur, in samples, that parts the finest octave of a curve's detail from the next."""


class Spectra:
    """The Fourier transform of curves of one length. Those that do not repeat are first joined to their mirror image.

    White noise has the same variance in its coefficients as in its samples.

    Attributes:
        period: The samples in one cycle of the transform.
        angles: `(frequencies,)`, in radians per sample.
    """

    def __init__(self, sampling: Sampling, length: int, like: Tensor) -> None:
        self.length = length
        self.periodic = sampling.periodic
        self.period = length if sampling.periodic else 2 * length
        harmonics = torch.arange(self.period // 2 + 1, dtype=like.dtype, device=like.device)
        self.angles = harmonics * (2 * math.pi / self.period)

    def transform(self, curves: Tensor) -> Tensor:
        cycle = curves.contiguous() if self.periodic else torch.cat([curves, curves.flip(-1)], -1)
        return torch.fft.rfft(cycle, norm="ortho")

    def restore(self, coefficients: Tensor) -> Tensor:
        return torch.fft.irfft(coefficients, self.period, norm="ortho")[..., : self.length]

    def filter(self, curves: Tensor, response: Tensor) -> Tensor:
        return self.restore(self.transform(curves) * response)

    def gaussian(self, width: float | Tensor) -> Tensor:
        """The response of a blur whose standard deviation is `width` samples."""
        # The clamp keeps out subnormal numbers, which slow a product down many times
        return (-0.5 * (width * self.angles) ** 2).clamp(min=-15).exp()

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


@cached
def spectra_of(like: Tensor, sampling: Sampling, length: int) -> Spectra:
    """`Spectra` with all its filters made."""
    spectra = Spectra(sampling, length, like)
    _ = spectra.bands, spectra.octaves
    return spectra


@linear_map
def blur(curves: Tensor, sampling: Sampling, width: float) -> Tensor:
    """A Gaussian blur whose standard deviation is `width` samples."""
    spectra = Spectra(sampling, curves.shape[-1], curves)
    return spectra.filter(curves, spectra.gaussian(width))


@linear_map
def upsampled(curves: Tensor, sampling: Sampling) -> Tensor:
    """`curves` with a band-limited sample between each two."""
    length = curves.shape[-1]
    if not sampling.periodic and length < 3:
        return curves
    spectra = Spectra(sampling, length, curves)
    half_a_sample_on = torch.polar(torch.ones_like(spectra.angles), spectra.angles / 2)
    if sampling.periodic:
        return torch.stack([curves, spectra.filter(curves, half_a_sample_on)], -1).flatten(-2)
    # A mirror image would put a corner at each end, and ripples before it. So a parabola takes out the ends' slopes
    x = torch.arange(2 * length - 1, dtype=curves.dtype, device=curves.device) / 2
    first, last = curves[..., 1:2] - curves[..., :1], curves[..., -1:] - curves[..., -2:-1]
    parabola = x * first + (x * x / (2 * length - 2)) * (last - first)
    between = spectra.filter(curves - parabola[..., ::2], half_a_sample_on)[..., :-1] + parabola[..., 1::2]
    return torch.cat([torch.stack([curves[..., :-1], between], -1).flatten(-2), curves[..., -1:]], -1)


@linear_map
def short_range(power: Tensor, period: int, lags: float) -> Tensor:
    """A power spectrum without the correlations between samples that are much more than so many `lags` apart."""
    lag = torch.arange(period, dtype=power.dtype, device=power.device)
    window = (-0.5 * (lag.minimum(period - lag) / lags) ** 2).clamp(min=-15).exp()
    return torch.fft.rfft(torch.fft.irfft(power, period) * window).real


def power_of(coefficients: Tensor) -> Tensor:
    real, imaginary = torch.view_as_real(coefficients).square().unbind(-1)
    return real + imaginary


def hats(sampling: Sampling, places: Tensor, count: int) -> Tensor:
    """The matrix, `(count, places)`, that interpolates `count` even samples linearly at `places` in the window."""
    gap = places * sampling.intervals(count) - torch.arange(count, device=places.device)[:, None]
    if sampling.periodic:
        gap = gap - count * (gap / count).round()
    return (1 - gap.abs()).clamp(min=0)


@linear_map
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
