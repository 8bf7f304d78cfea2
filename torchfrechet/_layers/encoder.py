"""The registration layer's default encoder. Users' stored weights depend on every number here."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._checks import at_least_float32
from ..warps import take, within

LENGTH = 128
WIDTH = 32
COSINES = 4


class Encoder(nn.Module):
    """Convolutions over curves and their slopes: `(batch, channels, length)` -> `(batch, features)`.

    Each feature map is reduced to its peak and its first cosine coefficients. These tell what is there and roughly
    where, and they generalise from a few dozen curves, as a flattened map does not.
    """

    def __init__(self, channels: int, features: int) -> None:
        super().__init__()
        self.convolutions = nn.Sequential(
            *_block(2 * channels, WIDTH // 2, 9, "replicate"), *_block(WIDTH // 2, WIDTH, 5), *_block(WIDTH, WIDTH, 5)
        )
        self.summary = nn.Sequential(nn.Linear(WIDTH * (COSINES + 1), features), nn.LayerNorm(features), nn.SiLU())

    def forward(self, curves: Tensor, lengths: Tensor | None = None) -> Tensor:
        values = _standardize(at_least_float32(curves), lengths)
        values = _resize(values, LENGTH) if lengths is None else _resize_padded(values, lengths, LENGTH)
        slopes = _standardize(pad(values.diff(), (1, 0)))
        maps = self.convolutions(torch.cat([values, slopes], 1).to(curves.dtype))
        return self.summary(_pool(maps).flatten(1))


def _block(inputs: int, outputs: int, kernel: int, ends: Literal["zeros", "replicate"] = "zeros") -> list[nn.Module]:
    convolution = nn.Conv1d(inputs, outputs, kernel, stride=2, padding=kernel // 2, bias=False, padding_mode=ends)
    return [convolution, nn.GroupNorm(1, outputs), nn.ReLU()]


def _pool(maps: Tensor) -> Tensor:
    length = maps.shape[-1]
    times, orders = (torch.arange(n, dtype=maps.dtype, device=maps.device) for n in (length, COSINES))
    cosines = torch.outer((times + 0.5) / length, torch.pi * orders).cos() / length
    return torch.cat([maps @ cosines, maps.amax(-1, keepdim=True) / 4], -1)  # a peak is some 4 times a mean


def _standardize(curves: Tensor, lengths: Tensor | None = None) -> Tensor:
    """Zero mean in each channel and unit variance over them all, whatever the units; flat curves give zeros."""

    def inside(values: Tensor) -> Tensor:
        return values if lengths is None else values.where(within(lengths, curves.shape[-1]), 0)

    filled = 1 if lengths is None else lengths.view(-1, 1, 1).to(curves.dtype) / curves.shape[-1]
    curves = inside(curves - curves.narrow(-1, 0, 1))  # exact for a flat curve, which its rounded mean is not
    curves = inside(curves - curves.mean(-1, keepdim=True) / filled)
    peak = curves.detach().abs().amax((1, 2), keepdim=True)
    curves = curves / peak.where(peak > 0, 1)  # so that the squares neither overflow nor vanish
    return curves * (curves.square().mean((1, 2), keepdim=True) / filled + (peak == 0)).rsqrt()


def _resize(curves: Tensor, length: int) -> Tensor:
    """Linear interpolation, with its kernel widened against aliasing when `curves` are longer than `length`."""
    old, new = (torch.arange(n, dtype=curves.dtype, device=curves.device) / (n - 1) for n in (curves.shape[-1], length))
    distance = (old.unsqueeze(1) - new).abs() * (torch.ones_like(old).sum().clamp(max=length) - 1)
    weights = (1 - distance).clamp(min=0)
    return curves @ (weights / weights.sum(0))


def _resize_padded(curves: Tensor, lengths: Tensor, length: int) -> Tensor:
    """`_resize` of each curve alone. A matrix of weights for each would take `length` times the batch's memory."""
    last = lengths.unsqueeze(1) - 1
    # A short curve is read between two of its samples
    places = torch.arange(length, dtype=curves.dtype, device=curves.device) * last / (length - 1)
    left = places.long().minimum(last - 1)
    read = take(curves, left).lerp(take(curves, left + 1), (places - left).unsqueeze(1))
    # Each sample of a long one is shared between two new samples. A further channel sums the shares
    places = torch.arange(curves.shape[-1], dtype=curves.dtype, device=curves.device) * (length - 1) / last
    values = torch.cat([curves, within(lengths, curves.shape[-1]).to(curves.dtype)], 1)
    left = places.long().clamp(max=length - 2)
    share, index = (places - left).clamp(max=1).unsqueeze(1), left.unsqueeze(1).expand_as(values)
    sums = values.new_zeros(values.shape[0], values.shape[1], length)
    sums = sums.scatter_add(-1, index, values * (1 - share)).scatter_add(-1, index + 1, values * share)
    totals, weights = sums.split([curves.shape[1], 1], 1)
    return read.where(last.unsqueeze(1) < length, totals / weights.where(weights > 0, 1))
