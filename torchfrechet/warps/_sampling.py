"""The facts of sampling: where sample `l` lies, whether the window wraps round, and what lies between samples."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ._compiling import Floats, kernel, portable, portable_inline
from ._field import Pieces, evaluate, locate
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
        extended, cells = self.extended(curves), self.intervals(curves.shape[-1])
        p, q, r, s = (extended.narrow(-1, start, cells) for start in range(4))
        return keys_cubic(p, q, r, s, 0.5)

    def extended(self, curves: Tensor) -> Tensor:
        """`curves` with the neighbours that the first and the last cubic need: round the cycle, or on a parabola."""
        if self.periodic:
            return torch.cat([curves[..., -1:], curves, curves[..., :2]], -1)
        if curves.shape[-1] == 2:
            beyond = curves.flip(-1).lerp(curves, 2)
            return torch.cat([beyond.narrow(-1, 0, 1), curves, beyond.narrow(-1, 1, 1)], -1)
        first, second, third, last, second_last, third_last = (curves.narrow(-1, i, 1) for i in (0, 1, 2, -1, -2, -3))
        return torch.cat([third.add(first - second, alpha=3), curves, third_last.add(last - second_last, alpha=3)], -1)

    def read(self, curves: Tensor, positions: Tensor) -> Tensor:
        """`curves` at `positions`."""
        cells = self.intervals(curves.shape[-1])
        cell, offset = locate(self.fold(positions.unsqueeze(1)) * cells, cells)
        return evaluate(self.pieces(curves), cell.expand(-1, curves.shape[1], -1), offset)

    def read_compiled(self, curves: Tensor, positions: Tensor) -> Tensor:
        """`read` as numba kernels: for CPU tensors of three samples or more, and with first derivatives alone."""
        if torch.is_grad_enabled() and (curves.requires_grad or positions.requires_grad):
            return _CompiledRead.apply(self, curves, positions)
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

    def read_padded(self, curves: Tensor, lengths: Tensor, positions: Tensor) -> Tensor:
        """`read` for a padded batch, in which the first `lengths` samples of each curve span its window."""
        samples = self.fold(positions) * (lengths.unsqueeze(1) + self.intervals(0)) + int(self.periodic)
        extended = self._extended_padded(curves, lengths)
        return Sampling().read(extended, samples / (extended.shape[-1] - 1))

    def padded_pieces(self, curves: Tensor, lengths: Tensor) -> Pieces:
        """`pieces` for a padded batch. Each is shaped like `curves`: a cubic starts at every sample, even the last."""
        pieces = Sampling().pieces(self._extended_padded(pad(curves, (0, 1)), lengths))
        return tuple(power.narrow(-1, int(self.periodic), curves.shape[-1]) for power in pieces)

    def _extended_padded(self, curves: Tensor, lengths: Tensor) -> Tensor:
        """`curves` with the neighbours of `extended` in place of the padding. A cycle also gains one at its start."""
        ends = lengths.unsqueeze(1)
        if self.periodic:
            return take(curves, torch.arange(-1, curves.shape[-1] + 2, device=curves.device) % ends)
        last, second, third = (take(curves, (ends - back).clamp(min=0)) for back in (1, 2, 3))
        beyond = (3 * (last - second) + third).where(ends.unsqueeze(1) > 2, 2 * last - second)  # a parabola, or a line
        return curves.where(within(lengths, curves.shape[-1]), beyond)


def within(lengths: Tensor, width: int) -> Tensor:
    """`(batch, 1, width)`, True on each curve's first `lengths` samples."""
    return torch.arange(width, device=lengths.device) < lengths.view(-1, 1, 1)


def take(curves: Tensor, index: Tensor) -> Tensor:
    """The samples `index`, `(batch, m)`, of every channel."""
    return curves.gather(-1, index.unsqueeze(1).expand(-1, curves.shape[1], -1))


def hold(values: Tensor, low: Any, high: Any) -> Tensor:
    """`clamp`, with a gradient of 1 on the bounds themselves. torch's own was 1 there until 2.13, and is 0 since."""
    clamped = values.clamp(low, high)
    return values.where(clamped == values, clamped)


@portable_inline
def keys_cubic(p: Any, q: Any, r: Any, s: Any, half: Any) -> tuple[Any, Any, Any, Any]:
    """The coefficients of 1, u, u² and u³ in Keys' cubic from sample `q` to `r`, whose neighbours are `p` and `s`.

    The samples may be numbers in a kernel, or tensors. `half` is 0.5 in their precision, which numba would not keep.
    """
    rise = r - q
    early, late = half * (rise - (q - p)), half * (s - r - rise)  # half the second differences
    return q, rise - early, early + early - late, late - early


class _CompiledRead(torch.autograd.Function):
    """`read_compiled` with a gradient. It saves only its inputs, where autograd would save a dozen such tensors."""

    @staticmethod
    def forward(ctx: Any, sampling: Sampling, curves: Tensor, positions: Tensor) -> Tensor:
        ctx.periodic = sampling.periodic
        ctx.save_for_backward(curves, positions)
        return sampling.read_compiled(curves, positions)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, Tensor]:
        curves, positions = ctx.saved_tensors
        grad_curves, grad_positions = curves.new_empty(curves.shape), positions.new_zeros(positions.shape)
        launch(partial(_read_back, ctx.periodic), grad.numel(), curves, positions, grad, grad_curves, grad_positions)
        return None, grad_curves, grad_positions


@portable
def _locate(periodic: bool, positions: Floats, cells: int, starts: Floats, offsets: Floats) -> None:
    """Fill `starts` and `offsets` with the cell of each of the `positions` and the offset into it, like `locate`."""
    real = positions.dtype.type
    for i in range(len(positions)):
        x = positions[i]
        x = (x - np.floor(x) if periodic else min(max(x, real(0)), real(1))) * real(cells)
        cell = min(max(np.int32(x), np.int32(0)), np.int32(cells - 1))
        starts[i], offsets[i] = cell, x - real(cell)


@portable
def _extend(periodic: bool, y: Floats, extended: Floats) -> None:
    """`Sampling.extended` of one channel."""
    for i in range(len(y)):
        extended[i + 1] = y[i]
    extended[0] = y[-1] if periodic else 3 * (y[0] - y[1]) + y[2]
    extended[-2], extended[-1] = y[0] if periodic else 3 * (y[-1] - y[-2]) + y[-3], y[1]


@kernel
def _read(periodic: bool, first: int, stop: int, curves: Floats, positions: Floats, values: Floats) -> None:
    length, m, half = curves.shape[2], positions.shape[1], curves.dtype.type(0.5)
    y, starts, offsets = np.empty(length + 3, curves.dtype), np.empty(m, np.uint32), np.empty(m, curves.dtype)
    for row in range(first, stop):
        _locate(periodic, positions[row], length if periodic else length - 1, starts, offsets)
        for channel in range(curves.shape[1]):
            _extend(periodic, curves[row, channel], y)
            for i in range(m):
                k, u = np.uint64(starts[i]), offsets[i]
                a, b, c, d = keys_cubic(y[k], y[k + np.uint64(1)], y[k + np.uint64(2)], y[k + np.uint64(3)], half)
                values[row, channel, i] = a + u * (b + u * (c + u * d))


@kernel
def _read_back(
    periodic: bool,
    first: int,
    stop: int,
    curves: Floats,
    positions: Floats,
    grad: Floats,
    grad_curves: Floats,
    grad_positions: Floats,
) -> None:
    length, m, real = curves.shape[2], positions.shape[1], curves.dtype.type
    cells, half = length if periodic else length - 1, real(0.5)
    y, sums = np.empty(length + 3, curves.dtype), np.empty(length + 3, curves.dtype)
    starts, offsets = np.empty(m, np.uint32), np.empty(m, curves.dtype)
    shares, rates = np.empty((4, m), curves.dtype), np.empty((4, m), curves.dtype)
    for row in range(first, stop):
        _locate(periodic, positions[row], cells, starts, offsets)
        for tap in range(4):  # each of the four samples' weights is the cubic through a unit impulse there
            a, b, c, d = keys_cubic(real(tap == 0), real(tap == 1), real(tap == 2), real(tap == 3), half)
            for i in range(m):
                u, is_inside = offsets[i], periodic or 0 <= positions[row, i] <= 1
                shares[tap, i] = a + u * (b + u * (c + u * d))
                rates[tap, i] = (b + u * (c + c + u * (d + d + d))) * real(cells * is_inside)
        for channel in range(curves.shape[1]):
            _extend(periodic, curves[row, channel], y)
            for k in range(length + 3):
                sums[k] = 0
            for i in range(m):
                weight, slope = grad[row, channel, i], real(0)
                for tap in range(4):
                    sample = np.uint64(starts[i] + tap)
                    sums[sample] += weight * shares[tap, i]
                    slope += y[sample] * rates[tap, i]
                grad_positions[row, i] += weight * slope
            own = grad_curves[row, channel]
            for i in range(length):
                own[i] = sums[i + 1]
            if periodic:
                own[-1], own[0], own[1] = own[-1] + sums[0], own[0] + sums[-2], own[1] + sums[-1]
            else:
                for k, share in enumerate((3, -3, 1)):
                    own[k] += share * sums[0]
                    own[-1 - k] += share * sums[-2]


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
