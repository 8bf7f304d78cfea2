"""Reading sampled curves between their samples."""

import torch
from torch import Tensor

from ._pieces import Pieces, evaluate, locate


def interpolant(curves: Tensor) -> Pieces:
    """The pieces, `(..., length - 1)`, of Keys' cubic convolution through `curves`, `(..., length)`.

    It is local, has a continuous slope and is exact for parabolas, up to both ends.
    """
    cells = curves.shape[-1] - 1
    rise = curves.diff()
    if cells > 1:
        bend = rise.diff() / 2  # half the second difference, at each inner sample
        bend = torch.cat([bend.narrow(-1, 0, 1), bend, bend.narrow(-1, -1, 1)], -1)
    else:
        bend = torch.zeros_like(curves)
    early, late = bend.narrow(-1, 0, cells), bend.narrow(-1, 1, cells)
    return curves.narrow(-1, 0, cells), rise - early, 2 * early - late, late - early


def resample(curves: Tensor, positions: Tensor) -> Tensor:
    """`curves`, `(batch, channels, length)`, at `positions`, `(batch, m)`. Beyond [0, 1] the end values hold."""
    cells = curves.shape[-1] - 1
    cell, offset = locate(positions.unsqueeze(1).clamp(0, 1) * cells, cells)
    return evaluate(interpolant(curves), cell.expand(-1, curves.shape[1], -1), offset)


def resample_mask(mask: Tensor, positions: Tensor, periodic: bool = False) -> Tensor:
    """`mask`, `(batch, channels, length)`, at the samples nearest to `positions`, `(batch, m)`."""
    length = mask.shape[-1]
    nearest = (positions.detach().unsqueeze(1) * (length if periodic else length - 1)).round().long()
    nearest = nearest % length if periodic else nearest.clamp(0, length - 1)
    return mask.gather(-1, nearest.expand(-1, mask.shape[1], -1))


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


def wrap(curves: Tensor) -> Tensor:
    """Periodic `curves` with the one sample before and the two after that interpolating a whole period needs."""
    return torch.cat([curves[..., -1:], curves, curves[..., :2]], -1)


def interpolate(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    """Row-wise linear interpolation at `x`, `(batch, m)`, of increasing `known_x`; the end slopes go on outside."""
    right = torch.searchsorted(known_x.contiguous(), x.contiguous()).clamp(1, known_x.shape[-1] - 1)
    x0, x1, y0, y1 = (known.gather(-1, side) for known in (known_x, known_y) for side in (right - 1, right))
    return y0.lerp(y1, (x - x0) / (x1 - x0).where(x1 > x0, 1))


def stretch(curves: Tensor, length: int, periodic: bool) -> Tensor:
    """`curves`, `(batch, channels, any length)`, resampled to `length` samples over the same window."""
    old = curves.shape[-1]
    if old == length:
        return curves
    index = torch.arange(length, dtype=curves.dtype, device=curves.device).expand(len(curves), -1)
    if periodic:
        return resample(wrap(curves), (index * (old / length) + 1) / (old + 2))
    return resample(curves, index / (length - 1))
