"""Curves that are ready to be compared: each on its own samples, and all on the core's coarsest level."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import COARSEST, Level, make_level
from .._padding import within
from ..warps import Warp

CHUNK_SAMPLES = 2**19
"""Bounds the memory that the work on many curves takes."""


class CurveSet(NamedTuple):
    values: Tensor  # (batch, channels, width), with gaps bridged and zeros for padding
    lengths: Tensor  # (batch,)
    mask: Tensor | None  # (batch, 1 or channels, width), False in gaps and padding
    level: Level

    def take(self, rows: Tensor) -> "CurveSet":
        mask = None if self.mask is None else self.mask[rows]
        return CurveSet(self.values[rows], self.lengths[rows], mask, self.level.take(rows))


def prepare(values: Tensor, lengths: Tensor | None, mask: Tensor | None, warp: Warp) -> CurveSet:
    if lengths is None:
        lengths = torch.full((len(values),), values.shape[-1], device=values.device)
    return CurveSet(values, lengths, mask, blur(values, lengths, mask, warp, COARSEST))


def blur(values: Tensor, lengths: Tensor, mask: Tensor | None, warp: Warp, count: int) -> Level:
    """The level of `count` rows. No curve depends on another, nor on its padding."""
    order, levels = [], []
    for length in lengths.unique().tolist():
        for rows in (lengths == length).nonzero()[:, 0].split(max(1, CHUNK_SAMPLES // values[0].numel())):
            own = values[rows, :, :length]
            unit = sizes(own)[:, None, None]  # the blur's sums could overflow in the caller's
            level = make_level(own / unit, None if mask is None else mask[rows, :, :length], warp, count)
            levels.append(level._replace(values=(level.values * unit).nan_to_num()))
            order.append(rows)
    level = Level._make(None if parts[0] is None else torch.cat(parts) for parts in zip(*levels, strict=True))
    return level.take(torch.cat(order).argsort())


def join(first: CurveSet, second: CurveSet) -> CurveSet:
    """One set above the other."""
    sets = first, second
    values = stack([one.values for one in sets])
    lengths = torch.cat([one.lengths for one in sets])
    level = torch.cat([one.level.values for one in sets])
    if first.mask is None and second.mask is None:
        return CurveSet(values, lengths, None, Level(level, None))
    masks, seen = [], []
    for one in sets:
        mask = within(one.lengths, one.values.shape[-1]) if one.mask is None else one.mask
        masks.append(mask.expand_as(one.values))
        seen.append((level.new_ones(()) if one.level.seen is None else one.level.seen).expand_as(one.level.values))
    return CurveSet(values, lengths, stack(masks), Level(level, torch.cat(seen)))


def stack(batches: list[Tensor]) -> Tensor:
    """One above the other, padded with zeros to the widest."""
    width = max(batch.shape[-1] for batch in batches)
    return torch.cat([pad(batch, (0, width - batch.shape[-1])) for batch in batches])


def sizes(values: Tensor) -> Tensor:
    """Each curve's largest magnitude, `(batch,)`, and never zero."""
    return values.amax((1, 2)).maximum(-values.amin((1, 2))).clamp(min=torch.finfo(values.dtype).tiny)
