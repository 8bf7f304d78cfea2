"""The one container of curves, and the chunks in which a large batch is processed."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .warps import Sampling, take, within

Rows = slice | Tensor
ALL = slice(None)

CPU_CHUNK = 2**18
"""A CPU takes about this many samples at a time, so that the temporaries stay in its cache."""

DEVICE_CHUNK = 2**24
"""Any other device pays for each launch instead, so it takes as many as keep the temporaries to about a gigabyte."""


class CurveSet(NamedTuple):
    """Curves that each span the window, on their own samples.

    The mask is boolean, except within the estimator, where it runs from 0 to 1.
    """

    values: Tensor  # (batch, channels, width), in float32 or float64, with straight lines across the gaps
    lengths: Tensor | None = None  # (batch,), if some are shorter than the width. The rest is padding
    mask: Tensor | None = None  # (batch, 1 or channels, width), False in gaps

    def take(self, rows: Rows) -> "CurveSet":
        if rows is ALL:
            return self
        lengths, mask = (None if part is None else part[rows] for part in (self.lengths, self.mask))
        return CurveSet(self.values[rows], lengths, mask)

    def detached(self) -> "CurveSet":
        return CurveSet(self.values.detach(), self.lengths, self.mask)

    def counts(self) -> Tensor:
        """`lengths`, even if there is no padding."""
        batch, _, width = self.values.shape
        return torch.full((batch,), width, device=self.values.device) if self.lengths is None else self.lengths

    def observed(self) -> Tensor:
        """Like `values`, False in gaps and padding."""
        inside = within(self.counts(), self.values.shape[-1])
        return (inside if self.mask is None else inside & self.mask).expand_as(self.values)

    def is_flat(self) -> Tensor:
        """Whether each curve is constant in every channel, and so has no timing. There must be no padding."""
        return self.values.detach().amax(-1).eq(self.values.detach().amin(-1)).all(1)

    def stretched(self, sampling: Sampling, length: int) -> "CurveSet":
        """Each curve on `length` samples over the same window, without padding."""
        values, lengths, mask = self
        if lengths is None and values.shape[-1] == length:
            return self
        grids = sampling.grid(length, values).expand(values.shape[0], -1)
        if lengths is None:
            return CurveSet(
                sampling.read(values, grids), mask=None if mask is None else sampling.read_mask(mask, grids)
            )
        mask = None if mask is None else read_padded_mask(sampling, mask, lengths, grids)
        return CurveSet(sampling.read_padded(values, lengths, grids), mask=mask)


def read_padded_mask(sampling: Sampling, mask: Tensor, lengths: Tensor, positions: Tensor) -> Tensor:
    """`sampling.read_mask` for curves whose windows are their first `lengths` samples."""
    lengths = lengths.unsqueeze(1)
    nearest = sampling.fold(positions.detach().nan_to_num()) * (lengths + sampling.intervals(0))
    return take(mask, nearest.round().long() % lengths)


def stack(batches: list[Tensor]) -> Tensor:
    """One above the other, padded with zeros to the widest."""
    width = max(batch.shape[-1] for batch in batches)
    return torch.cat([pad(batch, (0, width - batch.shape[-1])) for batch in batches])


def chunk_samples(like: Tensor) -> int:
    """How many samples make a chunk on the device of `like`."""
    return CPU_CHUNK if like.device.type == "cpu" else DEVICE_CHUNK


def chunk_rows(curves: Tensor) -> list[Rows]:
    """The rows of each chunk of `curves`, `(batch, channels, length)`."""
    batch, channels, length = curves.shape
    size = max(1, chunk_samples(curves) // (channels * length))
    return [ALL] if size >= batch else [slice(start, start + size) for start in range(0, batch, size)]


def own_rows(values: Tensor, rows: Rows) -> Tensor:
    """These `rows` of `values`, unless all curves share its single row."""
    return values if rows is ALL or values.shape[0] == 1 else values[rows]


def joined(parts: Iterable[Tensor]) -> Tensor:
    """What the chunks gave, one below the other."""
    first, *others = parts
    return torch.cat([first, *others]) if others else first
