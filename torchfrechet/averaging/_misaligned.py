"""Which curves locked onto the wrong wave, or share no shape with the rest."""

import torch
from torch import Tensor

from .._core import Groups, Rows, Spectra, power_of, ratio, total
from ..warps import fill_gaps
from ._problem import Problem

LEAST_MISFIT, OUTLYING = 0.15, 4.0
"""A curve is marked if the shape leaves this share of what it explains, and so many times its group's median share.
The share is first divided by how much noisier than the others the curve is: a burst of noise is no wrong wave."""

STRANGER = 4.0
"""It is also marked, however noisy, if the shape leaves this many times what it explains, and the median is below 1."""

VARIETY = 0.02
"""Curves may differ from the shape by this share of its power, so that clean ones are not judged on trifles."""

FEW, ASSUMED = 5, 0.25
"""Fewer curves than this have no telling median, and are judged as if it were this."""

CLEAR = 5.0
"""Unless the shape stands so many standard errors out of a typical curve, no curve can be told from a noisy one."""

UNWARPED_MISFIT, STRICTNESS, MOST_EFFORT = 3.0, 6.0, 0.72
"""The harder a warp has worked, the less it may leave. An unwarped curve may differ from a given template by three
times what that explains, and one whose slope has doubled or halved somewhere by a twentieth of it."""

SPIKE = 12
"""Samples that one wild sample may reach, once it is warped."""

WANDER = 0.1
"""What a blur of this share of the window keeps is the baseline's wander, and says nothing of timing."""


def find_misaligned(aligned: Problem, positions: Tensor) -> Tensor:
    """`(batch,)`. Each aligned curve is compared with the mean of the others."""
    return _find(aligned, positions).clone()  # autograd would refuse a tensor of inference mode


@torch.no_grad()
def find_lost(aligned: Problem, positions: Tensor, templates: Tensor) -> Tensor:
    """`(batch,)`. Each aligned curve is compared with its row of `templates`, and with no other curve."""
    sampling = aligned.warp.sampling
    spectra = Spectra(sampling, aligned.length, aligned.curves)
    found = []
    for rows in aligned.chunks():
        seen = _seen(aligned, positions, rows)
        curves, shapes = (
            (x - ratio((x * seen).sum(-1, keepdim=True), seen.sum(-1, keepdim=True))) * seen
            for x in (
                _standardized(aligned.curves[rows]),
                _standardized(templates if len(templates) == 1 else templates[rows]),
            )
        )
        sizes = shapes.square().sum(-1, keepdim=True)
        gains = ratio((curves * shapes).sum(-1, keepdim=True), sizes).clamp(min=0)
        residuals = curves - gains * shapes
        rest = power_of(spectra.transform(residuals))
        power = power_of(spectra.transform(shapes))
        noise = rest[..., rest.shape[-1] // 2 :].mean(-1, keepdim=True)
        # A lone spike is white too, but noise is in more than a few samples, of the residual and of the curve itself
        jumps = residuals.diff().square().minimum(curves.diff().square())
        jumps = jumps.topk(min(aligned.length - 1, max(SPIKE, aligned.length // 20))).values
        noise = noise.minimum(jumps[..., -1:]) + 1e-12
        # Frequencies count as far as the template stands out of white noise at them
        weights = spectra.from_log_bands(spectra.log_bands(power))
        weights = weights / (weights + noise) * (1 - spectra.gaussian(WANDER * aligned.length))
        chance = 3 * (2 * (weights * noise).square().sum((1, 2))).sqrt()
        left = (weights * (rest - noise)).sum((1, 2)) - chance
        explained = (weights * power * gains.square()).sum((1, 2))

        slopes = positions[rows].diff() * sampling.intervals(aligned.length)
        moves = positions[rows][:, :: aligned.length - 1]
        ends = 0.0 if sampling.periodic else moves[:, 0].abs() + (moves[:, 1] - 1).abs()
        effort = (slopes.clamp(min=1e-3).log().abs().amax(1) + ends).clamp(max=MOST_EFFORT)
        lost = left * (STRICTNESS * effort).exp() > UNWARPED_MISFIT * explained
        faint = (sizes * gains.square() / noise).sum((1, 2)) < CLEAR**2
        found.append((lost | faint & (aligned.length >= CLEAR**2)) & (sizes.sum((1, 2)) > 0))
    return torch.cat(found)


@torch.inference_mode()
def _find(aligned: Problem, positions: Tensor) -> Tensor:
    groups, chunks = aligned.groups, aligned.chunks()
    spectra = Spectra(aligned.warp.sampling, aligned.length, aligned.curves)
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
    # Frequencies count as far as the shape stands out at them; the others tell how noisy a curve is
    inside, outside = share / (noise_power + VARIETY * (power + power.mean(-1, True))), (1 - share) / noise_power
    scores = torch.cat(
        [_scores(*pair, part, inside, outside, noise_power) for pair, part in zip(pairs, parts, strict=True)]
    )
    typical = groups.spread(groups.median(scores))
    few = groups.spread(groups.concentration > 1 / (FEW - 0.5))
    misfit, usual = scores[:, 0], typical[:, 0].where(~few, ASSUMED)
    noisier = (scores[:, 1] / typical[:, 1]).clamp(min=1)
    unlike = (misfit / noisier > (OUTLYING * usual).clamp(min=LEAST_MISFIT)) | ((misfit > STRANGER) & (usual < 1))
    observed = torch.cat([mask.flatten(1).any(1) for mask in seen])
    return unlike & observed & (typical[:, 2] > CLEAR**2)


def _standardized(curves: Tensor) -> Tensor:
    """So that no artefact, however large, outweighs another curve."""
    curves = curves - curves.mean(-1, keepdim=True)
    return ratio(curves, curves.abs().mean(-1, keepdim=True))


def _seen(aligned: Problem, positions: Tensor, rows: Rows) -> Tensor:
    """One where a curve was observed, and not just held beyond its end."""
    margin = torch.inf if aligned.warp.periodic else 0.5 + 1 / aligned.length
    return aligned.observed(rows) * ((positions[rows, None] - 0.5).abs() < margin)


def _scores(curves: Tensor, shapes: Tensor, groups: Groups, inside: Tensor, outside: Tensor, noise: Tensor) -> Tensor:
    """`(batch, 3)`: what the shape leaves over what it explains; the noise's level; and the shape's squared z-score."""
    weighed = power_of(shapes) * groups.spread(inside)
    product = ((curves * shapes.conj()).real * groups.spread(inside)).sum(-1, keepdim=True).clamp(min=0)
    size = weighed.sum(-1, keepdim=True)
    gains = ratio(product, size)
    squares, explained = power_of(curves - gains * shapes), (gains * product).sum((1, 2)) + 1e-12
    left, level = ((squares * groups.spread(weights)).sum((1, 2)) + 1e-9 for weights in (inside, outside))
    clarity = size.sum((1, 2)).square() / ((weighed * groups.spread(inside * noise)).sum((1, 2)) + 1e-12)
    return torch.stack([left / explained, level, clarity], 1)
