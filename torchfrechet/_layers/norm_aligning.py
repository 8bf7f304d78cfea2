"""How `FrechetNorm` aligns a batch to its mean."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import layer_norm

from .._curves import CurveSet
from .._pairs import Options, Stiffness, delays_in_torch, solve_pairs
from ..averaging import place_on

STIFFNESS = Stiffness(slope=0.2, bend=0.08)
"""A mean of several classes fits none of them well. Without the price of bends the warps would chase that misfit, and
a network would lose the very shapes that tell the classes apart."""

TREND_REACH, TREND_SHARE = 0.055, 0.8
"""Before the search, `TREND_SHARE` of each curve's moving average is subtracted. The average reaches `TREND_REACH` of
the window to either side. Classes differ most in their slow swings, while sharper waves carry the timing."""

LEAST_WEIGHT = 0.05
"""The weight in the search of a channel whose mean is white noise. A channel with a smooth mean has a weight of 1."""


class Batch(NamedTuple):
    """Curves on the layer's samples."""

    curves: Tensor  # (batch, channels, length), with gaps bridged, and zeros for a curve that is not finite
    seen: Tensor | None  # (batch, 1 or channels, length)
    peaks: Tensor  # (batch, channels, 1), the largest magnitudes
    live: Tensor  # like them, False for a flat channel
    finite: Tensor  # (batch,)

    @classmethod
    def of(cls, curves: Tensor, seen: Tensor | None) -> "Batch":
        values = curves.detach()
        low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
        peaks = high.maximum(-low)
        finite = (peaks < math.inf).all(1, keepdim=True)
        return cls(curves.where(finite, 0), seen, peaks.where(finite, 0), (low < high) & finite, finite.flatten())


def standardized(curves: Tensor, peaks: Tensor, live: Tensor) -> Tensor:
    """With a mean of 0 and a variance of 1 in each channel, in any unit. A flat one gives zeros, and no gradient."""
    return layer_norm(curves / peaks.where(live, math.inf), curves.shape[-1:], eps=torch.finfo(curves.dtype).eps ** 2)


def _without_trend(curves: Tensor, periodic: bool) -> Tensor:
    """Standardised `curves` less most of their moving average, standardised again."""
    length = curves.shape[-1]
    reach = int(TREND_REACH * length + 0.5)
    index = torch.arange(-reach - 1, length + reach, device=curves.device)
    sums = curves.index_select(-1, index % length if periodic else index.clamp(0, length - 1)).cumsum(-1)
    trend = sums.narrow(-1, 2 * reach + 1, length) - sums.narrow(-1, 0, length)
    return layer_norm(curves.sub(trend, alpha=TREND_SHARE / (2 * reach + 1)), (length,))


def align(options: Options, batch: Batch, template: Tensor, curves: Tensor, *, in_torch: bool) -> tuple[Tensor, Tensor]:
    """The batch's `curves` aligned to `template`, whatever their gain and offset; and their delays.

    `in_torch` takes the slower route, which has second and forward-mode derivatives.
    """
    mean, sampling = Batch.of(template, None), options.warp.sampling
    # The template is the last row of one batch, which halves the operators that a GPU has to launch
    both = standardized(
        *(torch.cat(parts) for parts in ((curves, template), (batch.peaks, mean.peaks), (batch.live, mean.live)))
    )
    features = _without_trend(both, sampling.periodic)
    if curves.shape[1] > 1:  # the mean of a channel of mere noise is rough, and should not steer the others
        smoothness = (both[-1, :, 1:] * both[-1, :, :-1]).detach().mean(-1, keepdim=True)
        features = features * (smoothness.clamp(min=LEAST_WEIGHT) * mean.live)
    # Gaps of one or two samples count as observed: a line bridges them well, and holes would make the cost rough
    seen = None if batch.seen is None else batch.seen | batch.seen.roll(1, -1) | batch.seen.roll(-1, -1)
    rows = torch.arange(curves.shape[0], device=curves.device)
    own, target = features.split([curves.shape[0], 1])  # torch 2.6 cannot export a slice of a batch of any size
    x, y = CurveSet(own, None, seen), CurveSet(target.detach())
    given = options, x, y, torch.stack([rows, torch.zeros_like(rows)])
    delays = delays_in_torch(*given) if in_torch else solve_pairs(*given, with_delays=True).delays
    delays = delays.where((batch.live & mean.live).any(1), 0)
    is_compiled = not in_torch and options.warp.uses_kernels(curves) and curves.shape[-1] > 2
    read = sampling.read_compiled if is_compiled else sampling.read
    return read(curves, sampling.grid(curves.shape[-1], curves) + delays), delays


def align_as_released(options: Options, batch: Batch, template: Tensor) -> tuple[Tensor, Tensor]:
    """`align` by the estimator's steps, as in release 0.3.0. The networks of that release have learnt these warps."""
    warp, curves = options.warp, batch.curves
    grid = warp.sampling.grid(curves.shape[-1], curves)
    delays = place_on(curves, template, warp, options.effort.steps, batch.seen) - grid
    delays = delays.where((batch.live.any(1) & Batch.of(template, None).live.any(1)), 0)
    return warp.sample(curves, grid + delays), delays
