"""The facts of sampling: where sample `l` lies, whether the window wraps round, and what lies between samples."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._compiling import Floats, kernel
from ._pieces import Pieces, evaluate, locate
from ._threads import launch


@dataclass(frozen=True)
class Sampling:
    """Even samples of the unit window, read in between by Keys' cubic convolution.

    Sample `l` of `n` lies at `l / (n - 1)`, and beyond the window the end values hold. If `periodic` it lies at
    `l / n`, and the window repeats. Curves are `(batch, channels, length)` and positions `(batch, m)`.
    """

    periodic: bool = False

    def intervals(self, length: int) -> int:
        """How many steps between samples make up the window."""
        return length if self.periodic else length - 1

    def grid(self, length: int, like: Tensor) -> Tensor:
        """The times of the samples, `(length,)`."""
        return torch.arange(length, dtype=like.dtype, device=like.device) / self.intervals(length)

    def fold(self, positions: Tensor) -> Tensor:
        """The times in [0, 1] at which a curve has the values that it has at `positions`."""
        return positions % 1 if self.periodic else hold(positions, 0, 1)

    def pieces(self, curves: Tensor) -> Pieces:
        """The cubic between each two samples. It is local, has a continuous slope and is exact for parabolas."""
        if not self.periodic:
            return _keys(curves)
        wrapped = torch.cat([curves[..., -1:], curves, curves[..., :2]], -1)
        return tuple(power.narrow(-1, 1, curves.shape[-1]) for power in _keys(wrapped))

    def read(self, curves: Tensor, positions: Tensor) -> Tensor:
        """`curves` at `positions`."""
        cells = self.intervals(curves.shape[-1])
        cell, offset = locate(self.fold(positions.unsqueeze(1)) * cells, cells)
        return evaluate(self.pieces(curves), cell.expand(-1, curves.shape[1], -1), offset)

    def read_compiled(self, curves: Tensor, positions: Tensor) -> Tensor:
        """`read` as a numba kernel: for CPU tensors of three samples or more, and without autograd."""
        values = curves.new_empty(*curves.shape[:2], positions.shape[-1])
        launch(partial(_read, self.periodic), values.numel(), curves, positions, values)
        return values

    def read_mask(self, mask: Tensor, positions: Tensor) -> Tensor:
        """`mask` at the samples nearest to `positions`."""
        length = mask.shape[-1]
        nearest = (positions.detach().unsqueeze(1) * self.intervals(length)).round().long()
        nearest = nearest % length if self.periodic else nearest.clamp(0, length - 1)
        return mask.gather(-1, nearest.expand(-1, mask.shape[1], -1))

    def stretch(self, curves: Tensor, length: int) -> Tensor:
        """`curves` on `length` samples over the same window."""
        if curves.shape[-1] == length:
            return curves
        return self.read(curves, self.grid(length, curves).expand(curves.shape[0], -1))


def hold(values: Tensor, low: Any, high: Any) -> Tensor:
    """`clamp`, with a gradient of 1 on the bounds themselves. torch's own was 1 there until 2.13, and is 0 since."""
    clamped = values.clamp(low, high)
    return values.where(clamped == values, clamped)


@kernel
def _read(periodic: bool, first: int, stop: int, curves: Floats, positions: Floats, values: Floats) -> None:
    length, m, real = curves.shape[2], positions.shape[1], curves.dtype.type
    cells, half = length if periodic else length - 1, real(0.5)
    padded, starts, offsets = np.empty(length + 3, curves.dtype), np.empty(m, np.uint32), np.empty(m, curves.dtype)
    for row in range(first, stop):
        for i in range(m):
            x = positions[row, i]
            x = (x - np.floor(x) if periodic else min(max(x, real(0)), real(1))) * real(cells)
            cell = min(max(np.int32(x), np.int32(0)), np.int32(cells - 1))
            starts[i], offsets[i] = cell, x - real(cell)
        for channel in range(curves.shape[1]):
            y = curves[row, channel]
            for i in range(length):
                padded[i + 1] = y[i]
            padded[0] = y[-1] if periodic else 3 * (y[0] - y[1]) + y[2]
            padded[-2], padded[-1] = y[0] if periodic else 3 * (y[-1] - y[-2]) + y[-3], y[1]
            for i in range(m):
                k, u = np.uint64(starts[i]), offsets[i]
                p, q, r, s = padded[k], padded[k + np.uint64(1)], padded[k + np.uint64(2)], padded[k + np.uint64(3)]
                early, late = half * (p + r) - q, half * (q + s) - r
                values[row, channel, i] = q + u * (r - q - early + u * (early + early - late + u * (late - early)))


def _keys(curves: Tensor) -> Pieces:
    cells = curves.shape[-1] - 1
    rise = curves.diff()
    if cells > 1:
        bend = rise.diff() / 2  # half the second difference, at each inner sample
        bend = torch.cat([bend.narrow(-1, 0, 1), bend, bend.narrow(-1, -1, 1)], -1)
    else:
        bend = torch.zeros_like(curves)
    early, late = bend.narrow(-1, 0, cells), bend.narrow(-1, 1, cells)
    return curves.narrow(-1, 0, cells), rise - early, 2 * early - late, late - early


def fill_gaps(curves: Tensor, mask: Tensor) -> Tensor:
    """`curves` with the samples outside `mask` on straight lines between observed ones; zero if there are none."""
    length = curves.shape[-1]
    index = torch.arange(length, device=curves.device)
    left = index.where(mask, -1).cummax(-1).values
    right = index.where(mask, length).flip(-1).cummin(-1).values.flip(-1)
    left, right = left.where(left >= 0, right), right.where(right < length, left)
    share = (index - left).to(curves.dtype) / (right - left).clamp(min=1)
    known = curves.where(mask, 0)
    start, end = (known.gather(-1, side.clamp(0, length - 1).expand_as(known)) for side in (left, right))
    return start + share * (end - start)


def interpolate(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    """Row-wise linear interpolation at `x`, `(batch, m)`, of increasing `known_x`; the end slopes go on outside."""
    if torch.onnx.is_in_onnx_export():  # ONNX has no binary search
        right = (known_x.unsqueeze(-2) < x.unsqueeze(-1)).sum(-1)
    else:
        right = torch.searchsorted(known_x.contiguous(), x.contiguous())
    right = right.clamp(1, known_x.shape[-1] - 1)
    x0, x1, y0, y1 = (known.gather(-1, side) for known in (known_x, known_y) for side in (right - 1, right))
    return y0.lerp(y1, (x - x0) / (x1 - x0).where(x1 > x0, 1))
