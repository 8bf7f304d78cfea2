"""An alignment's warps on other curves, however those are sampled."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import Array, as_curves, as_tensor, with_channels
from .._curves import read_padded_mask, stack
from .._input import Curves, is_list
from .._padding import as_padded
from .._resampling import read_in_mode
from ..warps import Sampling, Warp, interpolate
from ._input import gather_curves


def apply_positions(
    warp: Warp,
    positions: Tensor,
    curves: Any,
    mask: Any,
    time: Curves | None,
    lengths: Array | None,
    mode: str,
    check_times: Callable[[Tensor], None],
) -> Tensor:
    """`Alignment.apply`, for a result with this `warp` and these `positions`."""
    if mode == "cubic":
        return _interpolated(warp, positions, curves, mask, time, lengths, mode, check_times)

    # Curves in a list, or at uneven times, would first be put on one grid by cubics. So they are read as they came
    given = (
        stack([as_tensor("curves", row)[None] for row in curves]) if is_list(curves) else as_tensor("curves", curves)
    )
    if time is not None:  # the numbers of the samples go through the warp, and say which to take
        numbers = [torch.ones_like(as_tensor("curves", row), dtype=positions.dtype).cumsum(-1) - 1 for row in curves]
        samples = _interpolated(warp, positions, numbers, mask, time, None, "linear", check_times)
        values, wanted = given.flatten(0, -2)[:, None], samples.flatten(0, -2)
        found = read_in_mode(Sampling(), _floats(values, mode), wanted / (given.shape[-1] - 1), mode)
        return _masked(found.view(samples.shape), samples.isfinite())
    if is_list(curves):
        lengths = [as_tensor("curves", row).shape[-1] for row in curves]
        mask = None if mask is None else stack([as_tensor("mask", row)[None] for row in mask])
    return _interpolated(warp, positions, given, mask, None, lengths, mode, check_times)


def _interpolated(
    warp: Warp,
    positions: Tensor,
    curves: Any,
    mask: Any,
    time: Curves | None,
    lengths: Array | None,
    mode: str,
    check_times: Callable[[Tensor], None],
) -> Tensor:
    sampling = warp.sampling
    if lengths is None:
        members, floats, times = gather_curves(curves, mask, sampling, time)
        if times is not None:
            check_times(times)
        values, counts, observed = members.values, members.counts(), members.mask
    else:
        floats = as_curves(curves, finite=False)
        values, counts, observed, _ = as_padded(floats, lengths, mask)
    if len(values) != len(positions):
        raise ValueError(f"curves must be the {len(positions)} that were aligned, got {tuple(floats.shape)}")
    grid, own = (sampling.grid(one.shape[-1], positions).expand(len(positions), -1) for one in (values, positions))
    places = interpolate(grid, own, positions).to(values)
    if mode == "nearest":
        aligned = read_in_mode(sampling, with_channels(curves), places, mode, counts)
    elif mode == "cubic" and lengths is None:
        aligned = warp.read(values, places).to(floats.dtype)  # a periodic shift has a better way than cubics
    else:
        aligned = read_in_mode(sampling, values, places, mode, counts).to(floats.dtype)
    if observed is not None:
        aligned = _masked(aligned, read_padded_mask(sampling, observed, counts, places))
    return aligned.reshape(floats.shape)


def _floats(values: Tensor, mode: str) -> Tensor:
    return values if mode == "nearest" else as_curves(values, finite=False)


def _masked(values: Tensor, seen: Tensor) -> Tensor:
    """With NaN where not `seen`. Integers become floats only if there is such a place."""
    return values if seen.all() else values.where(seen, torch.nan)
