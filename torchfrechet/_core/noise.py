"""The noise, and its two uses: to weigh the residuals, and to clean the template.

Its variance is the product of a level for each curve, a profile along the window, and a spectrum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._curves import chunk_samples
from .basis import Basis
from .model import Chunk, Sums, subtract
from .spectra import Spectra, power_of, short_range

LEAST_VARIANCE = 5e-5
"""The noise of standardised curves is at least this, which is about the error of interpolating them."""

PROFILE_FLOOR = 3.0
"""So many times the typical variance is added to the profile. A large misfit is at first a reason to move, and must not
be ignored as noise; but the misfit of a tall peak must not drown a small peak either."""

WHITE_SHARE = 0.02
"""This share of the mean power is added at every frequency, which bounds how much whitening can amplify."""

DEEPEST_DIP = 0.35
"""A group's noise at one frequency is at least this share of its noise at any higher one."""

POOLING = 1 / 6
"""A curve's level is pooled with its group's by this share, so that none can take over the template by fitting it."""

MEAN_NOISE = 6.0
"""Detail stays in a mean where its local energy is over this many times the mean's noise, plus `CURVE_NOISE`."""

CURVE_NOISE = 0.6
"""The multiple of a single curve's noise in that threshold. Fainter detail could not steer a warp."""

TEMPLATE_NOISE = 2.3
"""Detail stays in a given template where it is over this many times that template's own noise. The bar is lower than a
mean's, since the curves have not shaped this template, and its finest detail is the most telling if it is real."""

LEAST_WHITE_VARIANCE = 1.0
"""The least variance of `white_noise`, so that the prior holds the warps where clean curves are flat."""


class Noise(NamedTuple):
    """The noise of each group. Its spectrum is that of the residuals times `inverse_std`."""

    inverse_std: Tensor  # (groups, channels, length): the profile, as one over the standard deviation
    precision: Tensor  # (groups, channels, frequencies): one over the variance of each Fourier coefficient
    misfit: Tensor  # (groups,): the residuals' mean square
    power: Tensor  # the coefficients' mean square, of which `precision` is a smoothed inverse
    powers: list[Tensor]  # their squares in each chunk


def learn_noise(
    chunks: list[Chunk], sums: Sums, templates: Tensor, basis: Basis, smooth: Callable[[Tensor, Basis], Tensor]
) -> Noise:
    """The noise about `templates`, with a spectrum that `smooth` shapes. The chunks keep the Fourier coefficients."""
    variance = _local_variance(chunks, sums, templates, basis)
    typical = variance.log().mean(-1, keepdim=True).exp()
    inverse_std = basis.from_nodes(variance.add(typical, alpha=PROFILE_FLOOR)).rsqrt()
    _transform(chunks, inverse_std, basis)

    powers = [power_of(chunk.values) for chunk in chunks]
    power = sums.mean("spectrum", (own / chunk.fits.levels for chunk, own in zip(chunks, powers, strict=True)))
    power = power / _share_seen(sums)
    white = LEAST_VARIANCE * inverse_std.square().mean(-1, keepdim=True)
    white = white.add(power.mean(-1, keepdim=True), alpha=WHITE_SHARE)
    return Noise(inverse_std, (smooth(power, basis) + white).reciprocal(), variance.mean((1, 2)), power, powers)


def white_noise(chunks: list[Chunk], sums: Sums, templates: Tensor, basis: Basis, inflation: float) -> Noise:
    """`learn_noise` for even, white noise of `inflation` times the residuals' mean square."""
    misfit = _local_variance(chunks, sums, templates, basis).mean((1, 2))
    inverse_std = (inflation * misfit[:, None, None] + LEAST_WHITE_VARIANCE).rsqrt().expand(-1, *templates.shape[1:])
    _transform(chunks, inverse_std, basis)
    flat = torch.ones_like(basis.spectra.angles).expand(len(misfit), 1, -1)
    return Noise(inverse_std, flat, misfit, flat, [])


def _local_variance(chunks: list[Chunk], sums: Sums, templates: Tensor, basis: Basis) -> Tensor:
    """Leave the residuals in the chunks, and return their variance near each node, `(groups, channels, nodes)`."""
    for chunk in chunks:
        subtract(chunk, templates, basis)
    seen = sums.mean("seen", (chunk.seen.expand_as(chunk.values) for chunk in chunks))
    power = sums.mean("profile", (chunk.values.square() * (chunk.seen / chunk.fits.levels) for chunk in chunks))
    power, counts = basis.to_nodes(torch.stack([power, seen + 1e-9])) @ basis.near
    return power / counts + LEAST_VARIANCE


def _transform(chunks: list[Chunk], inverse_std: Tensor, basis: Basis) -> None:
    for chunk in chunks:
        chunk.values = basis.spectra.transform(chunk.values * chunk.groups.spread(inverse_std))


def _share_seen(sums: Sums) -> Tensor:
    """How much of each channel a usual curve shows, `(groups, channels, 1)`."""
    return sums["seen"].mean(-1, keepdim=True) + 1e-9


def banded_spectrum(power: Tensor, basis: Basis) -> Tensor:
    """The residuals' `power`, `(groups, channels, frequencies)`, smoothed over bands of half an octave."""
    logs = basis.spectra.log_bands(power)
    return basis.spectra.from_log_bands(logs.maximum(_highest_above(logs) + math.log(DEEPEST_DIP)))


def short_range_spectrum(power: Tensor, basis: Basis) -> Tensor:
    """The same with only the correlations between samples that share a node, which even one curve can tell."""
    return _highest_above(short_range(power, basis.spectra.period, basis.spacing).clamp(min=0))


def _highest_above(spectrum: Tensor) -> Tensor:
    """The largest value at each frequency or any higher one.

    The fit itself empties the residuals' low frequencies. Without this bound it would then weigh those ever more, and
    fit them ever closer.
    """
    return spectrum.flip(-1).cummax(-1).values.flip(-1)


def learn_levels(chunks: list[Chunk], sums: Sums, noise: Noise) -> None:
    """Set each curve's level: the mean square of its whitened residuals, over that of a usual curve."""
    length = chunks[0].seen.shape[-1]
    counts = [chunk.counts.sum(-1, keepdim=True) for chunk in chunks]
    logs = [
        ((power * chunk.groups.spread(noise.precision)).mean(-1, keepdim=True) * length / count + 1e-9).log()
        for chunk, power, count in zip(chunks, noise.powers, counts, strict=True)
    ]
    usual = sums.mean("level", map(torch.mul, logs, counts)) / (_share_seen(sums) * length)
    for chunk, log in zip(chunks, logs, strict=True):
        chunk.fits = chunk.fits._replace(levels=(1 - POOLING) * (log - chunk.groups.spread(usual)).exp() + POOLING)


def denoise_mean(means: Tensor, power: Tensor, variance: Tensor, concentration: Tensor, spectra: Spectra) -> Tensor:
    """Centred `means` without their noise. Curves that were aligned to that noise would agree on it, and amplify it.

    One curve's noise has the spectrum `power` and the profile `variance`, and a mean keeps the share `concentration`.
    """
    return _denoise(spectra.transform(means), power, variance * (CURVE_NOISE + MEAN_NOISE * concentration), spectra)


def denoise_template(templates: Tensor, spectra: Spectra) -> Tensor:
    """Centred `templates` without their noise, which is taken for white at the level of the highest frequencies.

    Sharp waves have power there too, but only in places. So the level is lowered by how uneven the finest detail is.
    """
    coefficients = spectra.transform(templates)
    filters, _, blurs = spectra.octaves
    energy = spectra.filter(spectra.restore(coefficients * filters[0]).square(), blurs[0]).clamp(min=0) + 1e-12
    evenness = energy.log().mean(-1, keepdim=True).exp() / energy.mean(-1, keepdim=True)
    level = evenness * power_of(coefficients[..., 3 * len(spectra.angles) // 4 :]).mean(-1, keepdim=True)
    return _denoise(coefficients, level.expand(coefficients.shape), torch.full_like(level, TEMPLATE_NOISE), spectra)


def _denoise(coefficients: Tensor, power: Tensor, variance: Tensor, spectra: Spectra) -> Tensor:
    """A local Wiener filter: each octave of detail keeps the share of its local energy that such noise leaves over."""
    filters, passed, blurs = spectra.octaves
    noise, shapes = (power @ passed).unsqueeze(3), []
    # The octaves multiply the samples by about twenty, so many long channels go a few at a time
    channels = max(1, 2 * chunk_samples(noise) // (noise.shape[0] * filters.shape[0] * spectra.period))
    for own, own_noise, own_variance in zip(
        *(x.split(channels, 1) for x in (coefficients, noise, variance)), strict=True
    ):
        details, rest = spectra.restore(own.unsqueeze(2) * filters).split(blurs.shape[0], 2)
        expected = own_noise * own_variance.unsqueeze(2)
        energy = spectra.filter(details.square(), blurs).maximum(expected + 1e-12)
        shapes.append(rest.squeeze(2) + torch.addcmul(details, details, expected / energy, value=-1).sum(2))
    shape = torch.cat(shapes, 1)
    return shape - shape.mean(-1, keepdim=True)
