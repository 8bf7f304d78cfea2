"""Which curves have a wrong warp, or share no shape with their template and so have no right one.

The test does not ask how alike a curve and its template are, since a right warp leaves differences of content. It asks
whether they match better than warping would make unrelated curves match, and whether they do so all along the window.
In a mean the other curves show how much misfit is usual. Only a curve that stands out is tested, and strictly.
"""

import math

import torch
from torch import Tensor

from .._core import Groups, Spectra, power_of, ratio, spectra_of, total
from .._curves import Rows, own_rows
from ..warps import fill_gaps
from ._problem import Problem

LEAST_EVIDENCE, STRONG_EVIDENCE = 1.25, 5.0
"""Bounds on the log-likelihood ratio of a match, for each degree of freedom of the warp. Unrelated curves reach about
the first. More than the second does not make up for a stretch that fails to match."""

UNMATCHED_SHARE = 0.01
"""The evidence needed grows with the root of the share of the template that is unmatched, plus this share."""

STRETCH, LOCAL_DROP = 0.025, 0.5
"""A stretch is a Gaussian window whose standard deviation is `STRETCH` of the whole. It is unmatched if its correlation
falls below `LOCAL_DROP` times that of the whole curve."""

NOISE_ERRORS = 2.0
"""A stretch's correlation must fall short by so many standard errors, since noise alone can hide a faint wave."""

CLOSE_FIT, SHORTFALL = 0.9, 20.0
"""A curve that is almost a copy of its template has no other content to excuse a misfit. So a stretch's correlation
must also reach `CLOSE_FIT`, less `SHORTFALL` times what the median stretch's falls short of 1."""

WANDER = 0.1
"""What a blur of this share of the window keeps is the baseline's wander, and says nothing of timing."""

NOISE_MARGIN, WHITENING_FLOOR = 3.0, 0.1
"""A frequency has half its weight where the template's power is `NOISE_MARGIN` times the noise's. The template's
spectrum is flattened down to `WHITENING_FLOOR` times its mean power, so that sharp waves count as much as slow ones."""

SPIKE = 12
"""How many samples one wild sample may affect, once it is warped."""

LEAST_MISFIT, OUTLYING = 0.15, 4.0
"""A curve's misfit is the power that the mean leaves over the power that it explains. The curve stands out if that is
above `LEAST_MISFIT`, and `OUTLYING` times its group's median. A curve that is noisier than most is allowed more."""

GROSS_MISFIT = 4.0
"""A misfit above this stands out however noisy the curve is, as long as the group's median is below 1."""

VARIETY = 0.02
"""Curves may differ from the mean by this share of its power, so that clean ones do not stand out for trifles."""

FEW, ASSUMED_MISFIT = 5, 0.25
"""The median of fewer than `FEW` curves says little, and is taken to be `ASSUMED_MISFIT`."""

CLEAR = 5.0
"""No curve stands out unless the mean rises so many standard errors above a typical curve's noise."""


def find_misaligned(aligned: Problem, positions: Tensor) -> Tensor:
    """`(batch,)`. Each aligned curve is compared with the mean of the others."""
    return _find(aligned, positions).clone()  # autograd would refuse a tensor of inference mode


def find_lost(aligned: Problem, positions: Tensor, templates: Tensor) -> Tensor:
    """`(batch,)`. Each aligned curve is compared with its row of `templates`, and with no other curve."""
    spectra, found = spectra_of(aligned.curves, aligned.warp.sampling, aligned.length), []
    with torch.inference_mode():
        for rows in aligned.chunks():
            own, curves = _standardized(own_rows(templates, rows)), _standardized(aligned.curves[rows])
            evidence, needed = _weigh_match(
                curves, own, _seen(aligned, positions, rows), spectra, aligned.warp.n_params
            )
            found.append((evidence < needed) & own.flatten(1).any(1))
    return torch.cat(found)


def _weigh_match(
    curves: Tensor, templates: Tensor, seen: Tensor, spectra: Spectra, n_params: int
) -> tuple[Tensor, Tensor]:
    """The evidence that standardised `curves` match their `templates`, and the evidence that they need."""
    curves, templates = (ratio(x, x.square().mean(-1, keepdim=True).sqrt()) for x in (curves, templates))
    coefficients = torch.stack(torch.broadcast_tensors(spectra.transform(curves), spectra.transform(templates)))
    gains = (curves * templates).mean(-1, keepdim=True).clamp(min=0)
    rest = power_of(coefficients[0] - gains * coefficients[1])
    # Noise is the residual's power at high frequencies. A lone spike has that too, but has few large jumps
    jumps = curves.diff().square().topk(min(spectra.length - 1, max(SPIKE, spectra.length // 20))).values
    noise = rest[..., rest.shape[-1] // 2 :].mean(-1, keepdim=True).minimum(jumps[..., -1:]) + 1e-6
    power = spectra.from_log_bands(spectra.log_bands(power_of(coefficients[1])))
    wiener = power / (power + NOISE_MARGIN * noise)

    def filtered(response: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The curves and the templates with unit variance, and the spectrum of the curves' noise in that unit."""
        both = spectra.restore(coefficients * response) * seen
        variances = both.square().mean(-1, keepdim=True)
        both = ratio(both, variances.sqrt())
        return both[0], both[1], ratio(noise * response.square(), variances[0])

    whitening = wiener * (power + WHITENING_FLOOR * power.mean(-1, keepdim=True)).rsqrt()
    # Bartlett's formula for the number of independent samples behind a correlation
    own, theirs = (gains.square() * power + noise) * whitening.square(), power * whitening.square()
    samples = ratio(own.sum(-1) * theirs.sum(-1), (own * theirs).sum(-1))
    evidence = _evidence(*filtered(whitening)[:2], samples, n_params)
    unmatched = _unmatched_share(*filtered(wiener * (1 - spectra.gaussian(WANDER * spectra.length))), spectra)
    return evidence.clamp(max=STRONG_EVIDENCE), LEAST_EVIDENCE * (1 + unmatched / UNMATCHED_SHARE).sqrt()


def _evidence(curves: Tensor, templates: Tensor, samples: Tensor, n_params: int) -> Tensor:
    """Twice the log-likelihood ratio of a match against no relation, for each degree of freedom of the warp.

    Each channel has unit variance. With a correlation r and n independent `samples` it gives −n log(1 − r²). A warp
    has no more degrees of freedom than it has parameters, or than a channel has independent samples.
    """
    _, channels, length = curves.shape
    correlations = (curves * templates).mean(-1).clamp(0, 0.9999)
    # Channels that repeat one another count once
    overlap = ((curves @ curves.mT) * (templates @ templates.mT)).sum((1, 2)) / (channels * length**2)
    ratios = -(samples * (1 - correlations.square()).log()).sum(1) / overlap.clamp(min=1)
    return ratios * (1 / n_params + 1 / samples.mean(1).clamp(min=1))


def _unmatched_share(curves: Tensor, templates: Tensor, noise: Tensor, spectra: Spectra) -> Tensor:
    """The share of the template's power that lies in stretches which match far worse than the whole curve does."""
    # A channel that matches nowhere cannot tell where a warp is wrong
    weights = (curves * templates).mean(-1, keepdim=True).clamp(min=0.05).square()
    weights = weights / weights.sum(1, keepdim=True)
    products = (torch.stack([curves * curves, templates * templates, curves * templates]) * weights).sum(2)
    width = STRETCH * spectra.length
    own, theirs, shared = spectra.filter(products, spectra.gaussian(width))
    local = shared / (own * theirs).clamp(min=1e-9).sqrt()
    # The standard error that noise gives it. A Gaussian window averages 2√π widths of samples
    variance = (noise.amax(-1, keepdim=True) * weights.square()).sum(1) / (2 * math.sqrt(math.pi) * width)
    errors = (variance / own.clamp(min=1e-9)).sqrt()
    ordered, order = local.sort()
    below = theirs.gather(1, order).cumsum(1)
    median = ordered.gather(1, (2 * below < below[:, -1:]).sum(1, keepdim=True).clamp(max=spectra.length - 1))
    least = (LOCAL_DROP * products[2].mean(-1, keepdim=True)).maximum(CLOSE_FIT - SHORTFALL * (1 - median))
    return ratio((theirs * (local + NOISE_ERRORS * errors < least)).sum(1), theirs.sum(1))


@torch.inference_mode()
def _find(aligned: Problem, positions: Tensor) -> Tensor:
    groups, chunks = aligned.groups, aligned.chunks()
    spectra = spectra_of(aligned.curves, aligned.warp.sampling, aligned.length)
    curves = [_standardized(aligned.curves[rows]) for rows in chunks]
    seen = [_seen(aligned, positions, rows) for rows in chunks]
    parts = [groups[rows] for rows in chunks]
    weight = total(part.mean(mask) for part, mask in zip(parts, seen, strict=True))
    means = ratio(total(part.mean(y * mask) for part, y, mask in zip(parts, curves, seen, strict=True)), weight)
    pairs, noise, signal = [], [], []
    for part, y, mask in zip(parts, curves, seen, strict=True):
        shape = part.spread(means)
        own = part.weights[:, None, None]
        rest = (y - shape) * mask if aligned.mask is None else fill_gaps(y - shape, mask > 0)
        rest, shape = (spectra.transform(x - x.mean(-1, keepdim=True)) for x in (rest, shape))
        pairs.append((shape + rest, shape - own / (1 - own).clamp(min=1e-6) * rest))
        noise.append(part.mean(spectra.log_bands(power_of(rest))))
        signal.append(part.mean(spectra.log_bands(power_of(shape)).expand(len(y), -1, -1)))
    noise_power, power = spectra.from_log_bands(total(noise)), spectra.from_log_bands(total(signal))
    share = power / (power + noise_power)
    # The misfit is measured at the frequencies where the mean rises above the noise, and the noise at the others
    inside, outside = share / (noise_power + VARIETY * (power + power.mean(-1, True))), (1 - share) / noise_power
    scores = torch.cat(
        [_scores(*pair, part, inside, outside, noise_power) for pair, part in zip(pairs, parts, strict=True)]
    )
    typical = groups.spread(groups.median(scores))
    few = groups.spread(groups.concentration > 1 / (FEW - 0.5))
    misfit, usual = scores[:, 0], typical[:, 0].where(~few, ASSUMED_MISFIT)
    noisier = (scores[:, 1] / typical[:, 1]).clamp(min=1)
    unlike = (misfit / noisier > (OUTLYING * usual).clamp(min=LEAST_MISFIT)) | ((misfit > GROSS_MISFIT) & (usual < 1))
    observed = torch.cat([mask.flatten(1).any(1) for mask in seen])
    marked = unlike & observed & (typical[:, 2] > CLEAR**2)
    if marked.any():
        for rows, part, y, mask in zip(chunks, parts, curves, seen, strict=True):
            others = part.spread(means) - part.weights[:, None, None] * y * mask  # the mean of the others, up to a gain
            if len(suspects := (found := marked[rows]).nonzero()[:, 0]):
                templates = _standardized(others[suspects])
                evidence, needed = _weigh_match(y[suspects], templates, mask[suspects], spectra, aligned.warp.n_params)
                found[suspects] = evidence < needed.clamp(min=STRONG_EVIDENCE)
                marked[rows] = found
    return marked


def _standardized(curves: Tensor) -> Tensor:
    """With a mean of 0 and a mean magnitude of 1 in each channel, so that no artefact outweighs another curve."""
    curves = curves - curves.mean(-1, keepdim=True)
    return ratio(curves, curves.abs().mean(-1, keepdim=True))


def _seen(aligned: Problem, positions: Tensor, rows: Rows) -> Tensor:
    """One where a curve was observed, and not just held beyond its end."""
    margin = torch.inf if aligned.warp.periodic else 0.5 + 1 / aligned.length
    return aligned.observed(rows) * ((positions[rows, None] - 0.5).abs() < margin)


def _scores(curves: Tensor, shapes: Tensor, groups: Groups, inside: Tensor, outside: Tensor, noise: Tensor) -> Tensor:
    """`(batch, 3)`: each curve's misfit, its level of noise, and the squared z-score of the mean in that noise."""
    weighed = power_of(shapes) * groups.spread(inside)
    product = ((curves * shapes.conj()).real * groups.spread(inside)).sum(-1, keepdim=True).clamp(min=0)
    size = weighed.sum(-1, keepdim=True)
    gains = ratio(product, size)
    squares, explained = power_of(curves - gains * shapes), (gains * product).sum((1, 2)) + 1e-12
    left, level = ((squares * groups.spread(weights)).sum((1, 2)) + 1e-9 for weights in (inside, outside))
    clarity = size.sum((1, 2)).square() / ((weighed * groups.spread(inside * noise)).sum((1, 2)) + 1e-12)
    return torch.stack([left / explained, level, clarity], 1)
