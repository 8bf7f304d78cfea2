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


def find_misaligned(aligned: Problem, positions: Tensor, templates: Tensor | None) -> Tensor:
    """`(batch,)`. Each aligned curve is compared with the mean of the others, or with its row of `templates`."""
    return _find(aligned, positions, templates).clone()  # autograd would refuse a tensor of inference mode


@torch.inference_mode()
def _find(aligned: Problem, positions: Tensor, templates: Tensor | None) -> Tensor:
    groups, chunks = aligned.groups, aligned.chunks()
    spectra = Spectra(aligned.warp.sampling, aligned.length, aligned.curves)
    curves = [_standardized(aligned.curves[rows]) for rows in chunks]
    seen = [_seen(aligned, positions, rows) for rows in chunks]
    parts = [groups[rows] for rows in chunks]
    if templates is None:
        weight = total(part.mean(mask) for part, mask in zip(parts, seen, strict=True))
        means = ratio(total(part.mean(y * mask) for part, y, mask in zip(parts, curves, seen, strict=True)), weight)
    pairs, noise, signal = [], [], []
    for rows, part, y, mask in zip(chunks, parts, curves, seen, strict=True):
        if templates is None:
            shape, own = part.spread(means), part.weights[:, None, None]
        else:
            shape, own = _standardized(templates.expand(len(positions), -1, -1)[rows]), torch.zeros_like(y[:, :1, :1])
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
