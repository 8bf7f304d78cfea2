"""Samples at the caller's own times, which may be uneven and differ between curves, put on one even grid."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import as_real, as_tensor, at_least_float32
from .._curves import CurveSet

MOST_REFINEMENT = 4
"""The grid is as fine as the closest samples, but has at most this many times as many as the longest curve."""

EVEN = 0.01
"""Times within this share of a step from an even grid are taken for that grid: they were only rounded."""

LONG_GAP = 8
"""Nothing is made up between two samples that are this many times farther apart than their curve's usually are."""


def as_times(time: Any, lengths: list[int], curves: Tensor) -> Tensor:
    """`time` as `(1 or batch, longest)`, rising along each row. A shorter curve's row ends in NaN."""
    shared = not (isinstance(time, Sequence) and time and hasattr(time[0], "__len__")) and getattr(time, "ndim", 1) < 2
    rows = [time] if shared else list(time)
    if not shared and len(rows) != len(lengths):
        raise ValueError(
            f"time must be (length,), or have an entry for each of the {len(lengths)} curves, got {len(rows)}"
        )
    rows = [_as_row(row, "time" if shared else f"time[{j}]") for j, row in enumerate(rows)]
    for j, length in enumerate(lengths):
        if len(row := rows[0 if shared else j]) != length:
            raise ValueError(f"time must have an entry for each of the {length} samples of curve {j}, got {len(row)}")
    times = torch.stack([pad(row, (0, max(lengths) - len(row)), value=torch.nan) for row in rows])
    return times.to(curves.device, torch.float32 if curves.device.type == "mps" else times.dtype)


def extent(times: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the last of `times`."""
    return times[:, 0].min(), times.nan_to_num(-torch.inf).max()


def resample(curves: CurveSet, times: Tensor) -> CurveSet:
    """`curves` on an even grid over all `times`, by cubic Hermite interpolation. Their gaps are not bridged."""
    (start, stop), length = extent(times), times.shape[1]
    values, _, mask = curves
    places = ((times - start) / (stop - start)).to(values.dtype)
    if ((places * (length - 1) - torch.arange(length, device=places.device)).abs() < EVEN).all():
        return curves
    count = round(1 / max(float(places.diff().nan_to_num(1).min()), 1 / (MOST_REFINEMENT * length))) + 1
    grid = torch.linspace(0, 1, max(count, length + 1), dtype=values.dtype, device=values.device)

    # The observed samples go to the front of each row, and are then all that the interpolation sees
    known = places[:, None].isfinite() if mask is None else places[:, None].isfinite() & mask
    places, order = places[:, None].where(known, torch.inf).sort()
    values = values.where(known, 0).gather(-1, order.expand_as(values))
    last, steps = known.sum(-1, keepdim=True) - 1, places.diff().nan_to_num(0, 0)
    grid = grid.expand(*places.shape[:2], -1).contiguous()
    left = (torch.searchsorted(places, grid, right=True) - 1).minimum(last - 1).clamp(min=0)
    width = steps.gather(-1, left)
    offset = (grid - places.gather(-1, left)) / width.where(width > 0, 1)
    margin = 0.5 / grid.shape[-1]
    inside = (grid >= places[..., :1] - margin) & (grid <= places.gather(-1, last.clamp(min=0)) + margin)
    usual = steps.where(steps > 0, torch.nan).nanmedian(-1, keepdim=True).values
    inside &= (width <= LONG_GAP * usual) | (offset.minimum(1 - offset) * width <= margin)

    u = offset.clamp(0, 1)
    ends = [
        part.gather(-1, (left + side).expand(*values.shape[:2], -1))
        for part in (values, _slopes(values, steps))
        for side in (0, 1)
    ]
    rise = ends[1] - ends[0]
    even = ends[0] + u * rise + u * (1 - u) * ((1 - u) * (width * ends[2] - rise) - u * (width * ends[3] - rise))
    return CurveSet(even, mask=inside.expand(len(even), -1, -1))


def _slopes(values: Tensor, steps: Tensor) -> Tensor:
    """Of the parabola through each sample and its neighbours, limited so that close noisy samples cannot overshoot."""
    chords = values.diff() / steps.where(steps > 0, torch.inf)
    before, after, early, late = pad(chords, (1, 0)), pad(chords, (0, 1)), pad(steps, (1, 0)), pad(steps, (0, 1))
    before, after = before.where(early > 0, after), after.where(late > 0, before)
    slopes = before.lerp(after, early / (early + late).clamp(min=1e-30))
    most = 3 * before.abs().minimum(after.abs())
    return slopes.clamp(-most, most)


def _as_row(row: Any, name: str) -> Tensor:
    tensor = as_tensor(name, row)
    tensor = as_real(name, tensor if tensor.is_floating_point() else tensor.cpu().double())  # a clock needs the digits
    if tensor.ndim != 1:
        raise ValueError(f"{name} must have shape (length,), got {tuple(tensor.shape)}")
    tensor = at_least_float32(tensor.detach())
    if (falls := (tensor.diff() <= 0).nonzero()).numel():
        i = int(falls[0])
        raise ValueError(
            f"{name} must rise from sample to sample, got {tensor[i]:g} and then {tensor[i + 1]:g} at index {i + 1}"
        )
    return tensor
