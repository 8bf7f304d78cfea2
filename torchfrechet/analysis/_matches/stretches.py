"""Stretches of a signal: how they are read, and how well a template fits them."""

from torch import Tensor

from ..._core import COLUMNS, make_level, ratio
from ...warps import SplineWarp

WARP = SplineWarp(8)
"""The warps of a match. A richer family would fit more by chance."""


def read(signal: Tensor, places: Tensor) -> Tensor:
    """`(channels, samples)` at fractional indices `(n, m)`, as `(n, channels, m)`."""
    positions = places.to(signal.dtype).reshape(1, -1) / (signal.shape[-1] - 1)
    return WARP.sample(signal[None], positions)[0].unflatten(1, places.shape).transpose(0, 1).contiguous()


def as_rows(curves: Tensor, count: int) -> Tensor:
    """Blurred, and sampled at so many rows."""
    return make_level(curves, None, WARP, count).values[..., ::COLUMNS]


def standardized(curves: Tensor) -> Tensor:
    """With a mean of 0 and a variance of 1 in each channel, whatever the unit; a flat one gives zeros."""
    curves = curves - curves[..., :1]
    curves = ratio(curves, curves.abs().amax(-1, keepdim=True))
    curves = curves - curves.mean(-1, keepdim=True)
    return ratio(curves, curves.square().mean(-1, keepdim=True).sqrt())


def unexplained_by_channel(curves: Tensor, template: Tensor) -> Tensor:
    """The share of variance that the best positive gain and offset leave, `(n, channels)`."""
    return 1 - (standardized(curves) * standardized(template)).mean(-1).clamp(0, 1).square()


def unexplained(curves: Tensor, pattern: Tensor) -> Tensor:
    """Its mean over the channels in which the `pattern` is not flat, `(n,)`."""
    live = pattern.square().mean(-1)
    return (unexplained_by_channel(curves, pattern) * live).sum(1) / live.sum()
