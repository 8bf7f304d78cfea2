"""The noise, and its two uses: to weigh the residuals and to clean the template.

Its variance is a product: of a level for each curve, a profile along the window, and a spectrum.
"""

import math

import torch
from torch import Tensor

from .basis import Basis
from .model import Sums, View
from .spectra import Spectra, power_of

FLOOR = 5e-5
"""The least variance, for curves of unit spread: about the error of interpolating them."""

EVENNESS = 3.0
"""The profile tells only where it exceeds so many times its typical value. A large misfit is at first a reason to
move, not to give up; but a tall peak's must not drown a small peak."""

WHITE_SHARE = 0.02
"""Of the mean power, added at every frequency. It bounds what whitening can amplify."""

DIP = 0.35
"""A group's noise at one frequency is at least this share of its noise at any higher one. A lone curve's has no dip."""

PRIOR_SAMPLES, LEAST_POOLING = 8, 1 / 6
"""A curve's level is pooled with its group's, as if that had so many samples, and by at least this share."""

MEAN_NOISE, CURVE_NOISE = 6.0, 0.6
"""Detail stays in a mean where its local energy is over these multiples of the mean's noise and of one curve's."""

TEMPLATE_NOISE = 2.3
"""The same for a given template and its own noise. Its finest detail may be real, and is the most telling if it is."""


def learn_profile(sums: Sums, basis: Basis) -> tuple[Tensor, Tensor, Tensor]:
    """One over the residuals' deviation, like a template; their mean square, `(groups,)`; and the share seen."""
    seen = sums.mean("seen", lambda view: view.seen.expand_as(view.values)) + 1e-9
    power = sums.mean("profile", lambda view: view.values.square() * (view.seen / view.fits.levels))
    power, counts = basis.to_nodes(torch.stack([power, seen])) @ basis.near
    local = power / counts + FLOOR
    typical = local.log().mean(-1, keepdim=True).exp()
    inverse_std = basis.from_nodes(local.add(typical, alpha=EVENNESS)).rsqrt()
    return inverse_std, local.mean((1, 2)), seen.mean(-1, keepdim=True)


def learn_precision(power: Tensor, inverse_std: Tensor, basis: Basis, *, lone: bool) -> Tensor:
    """One over the variance of each Fourier coefficient, from their mean `power`, `(groups, channels, frequencies)`.

    The noise cannot be much weaker at a low frequency than at a higher one. The fit itself empties the low ones, and
    would otherwise weigh them ever more, and fit them ever closer.
    """
    spectra = basis.spectra
    # One curve tells no more of its noise than the correlation of samples that share a node
    smooth = spectra.within(power, basis.spacing) if lone else spectra.log_bands(power)
    highest = smooth.flip(-1).cummax(-1).values.flip(-1)
    smooth = smooth.maximum(highest if lone else highest + math.log(DIP))
    white = WHITE_SHARE * power.mean(-1, keepdim=True) + FLOOR * inverse_std.square().mean(-1, keepdim=True)
    return ((smooth if lone else spectra.from_log_bands(smooth)) + white).reciprocal()


def learn_levels(views: list[View], sums: Sums, powers: list[Tensor], precision: Tensor, seen: Tensor) -> None:
    """Set each curve's level from the `powers` of its Fourier coefficients. A usual curve shows the share `seen`."""
    length = views[0].seen.shape[-1]
    counts = [view.counts.sum(-1, keepdim=True) for view in views]
    logs = [
        ((power * view.groups.spread(precision)).mean(-1, keepdim=True) * length / count + 1e-9).log()
        for view, power, count in zip(views, powers, counts, strict=True)
    ]
    usual = sums.mean("level", [log * count for log, count in zip(logs, counts, strict=True)]) / (seen * length)
    for view, log, count in zip(views, logs, counts, strict=True):
        own = (count / (count + PRIOR_SAMPLES)).clamp(max=1 - LEAST_POOLING)
        view.fits = view.fits._replace(levels=1 + own * (log - view.groups.spread(usual)).expm1())


def denoise_mean(means: Tensor, power: Tensor, variance: Tensor, concentration: Tensor, spectra: Spectra) -> Tensor:
    """Curves aligned to a mean's noise would agree on it, and so amplify it.

    One curve's noise has the spectrum `power` and the profile `variance`, and a mean keeps the share `concentration`.
    """
    return _denoise(spectra.transform(means), power, variance * (CURVE_NOISE + MEAN_NOISE * concentration), spectra)


def denoise_template(templates: Tensor, spectra: Spectra) -> Tensor:
    """The noise is taken for white, at the level of the top quarter of the frequencies.

    Sharp waves have power there too, but only in places. So the level is lowered by how uneven the finest detail is.
    """
    coefficients = spectra.transform(templates)
    filters, _, blurs = spectra.octaves
    energy = spectra.filter(spectra.restore(coefficients * filters[0]).square(), blurs[0]).clamp(min=0) + 1e-12
    evenness = energy.log().mean(-1, keepdim=True).exp() / energy.mean(-1, keepdim=True)
    level = evenness * power_of(coefficients[..., 3 * len(spectra.angles) // 4 :]).mean(-1, keepdim=True)
    return _denoise(coefficients, level.expand(coefficients.shape), torch.full_like(level, TEMPLATE_NOISE), spectra)


def _denoise(coefficients: Tensor, power: Tensor, variance: Tensor, spectra: Spectra) -> Tensor:
    """A centred template without the detail that such noise explains, octave by octave and place by place."""
    filters, passed, blurs = spectra.octaves
    details, rest = spectra.restore(coefficients[:, :, None] * filters).split(len(blurs), 2)
    expected = (power @ passed)[..., None] * variance[:, :, None]
    energy = spectra.filter(details.square(), blurs)
    shape = rest[:, :, 0] + (details * (1 - expected / energy.maximum(expected + 1e-12))).sum(2)
    return shape - shape.mean(-1, keepdim=True)
