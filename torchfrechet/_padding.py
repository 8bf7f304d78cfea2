"""Batches whose curves have windows of their own. No shape depends on a length, so all of it can be traced."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._checks import Array, as_mask, as_tensor, at_least_float32, has_values, with_channels
from .warps import Sampling, Warp, as_theta, fill_gaps, sample_positions, take, within


class Padded(NamedTuple):
    """Curves that start at sample 0, each with its own length.

    Attributes:
        curves: `(batch, channels, length)`, at least float32, with gaps bridged and zeros for padding.
        lengths: `(batch,)` the samples in each curve's window.
        observed: `(batch, 1 or channels, length)`, False in gaps and padding.
        starts: `(batch,)` where each window began in the caller's batch, or None if at sample 0.
    """

    curves: Tensor
    lengths: Tensor
    observed: Tensor
    starts: Tensor | None


def as_padded(curves: Tensor, lengths: Array | None, mask: Array | None, *, finite: bool = True) -> Padded:
    """Check a padded batch. Without `lengths`, a window runs from its curve's first observed sample to its last."""
    width, starts = curves.shape[-1], None
    if lengths is None:
        assert mask is not None
        observed = as_mask(mask, curves, finite=finite)
        index, seen = torch.arange(width, device=curves.device), observed.any(1)
        starts = index.where(seen, width).amin(-1)
        counts = (index.where(seen, -1).amax(-1) + 1 - starts).clamp(min=0)
        rule = "mask must be True on at least 2 samples of each curve"
    else:
        counts = as_lengths(lengths, curves)
        rule = "lengths must be from 2 to the padded length, {}"  # formatting now would fix a traced width
    sound = (counts >= 2) & (counts <= width)
    if has_values(sound) and not sound.all():
        first = int((~sound).nonzero()[0])
        raise ValueError(f"{rule.format(width)}, got {int(counts[first])} for curve {first}")
    counts, values = counts.clamp(2, width), at_least_float32(with_channels(curves))
    if starts is None:
        observed = within(counts, width)
        values = values.where(observed, 0)
        observed = observed & as_mask(observed if mask is None else mask, values.view(curves.shape), finite=finite)
    else:
        values, observed = _roll(values, -starts), _roll(observed, -starts)
    if mask is not None:
        values = fill_gaps(values, observed).where(within(counts, width), 0)
    # A traced graph cannot raise, so there a curve of an impossible length comes out as NaN
    return Padded(values.where(sound.view(-1, 1, 1), torch.nan), counts, observed, starts)


def as_lengths(lengths: Array, curves: Tensor, name: str = "lengths") -> Tensor:
    tensor = as_tensor(name, lengths)
    if tensor.is_floating_point() or tensor.dtype == torch.bool:
        raise TypeError(f"{name} must be integers, counting each curve's samples, got {tensor.dtype}")
    if tensor.shape != curves.shape[:1]:
        raise ValueError(f"{name} must have shape (batch,) = ({len(curves)},), got {tuple(tensor.shape)}")
    return tensor.to(curves.device, torch.long)


def apply_warp(warp: Warp, curves: Tensor, theta: Tensor, lengths: Array | None, mask: Array | None) -> Tensor:
    """`warp(curves, theta)` for a batch that may be padded."""
    if lengths is None and mask is None:
        return warp(curves, theta)
    padded = as_padded(curves, lengths, mask)
    if theta.shape[0] != curves.shape[0]:
        raise ValueError(f"theta must have a row for each of the {len(curves)} curves, got {tuple(theta.shape)}")
    warped = warp_padded(warp, padded.curves, padded.lengths, as_theta(warp, theta).to(padded.curves.dtype))
    return (warped if padded.starts is None else _roll(warped, padded.starts)).to(curves.dtype).reshape(curves.shape)


def applied_positions(warp: Warp, curves: Tensor, theta: Tensor, lengths: Array | None, mask: Array | None) -> Tensor:
    """Where `apply_warp` reads each curve, `(batch, width)`, in units of the padded width. Padding stays in place."""
    sampling, width = warp.sampling, curves.shape[-1]
    if lengths is None and mask is None:
        return sample_positions(warp, width, theta)
    padded = as_padded(curves, lengths, mask)
    own = warp.carry(_grids(sampling, padded.lengths, padded.curves), theta)
    index = torch.arange(width, device=curves.device)
    samples = sampling.fold(own) * _intervals(sampling, padded.lengths)
    if sampling.periodic:  # what follows a cycle's last sample is its first, and not the padding
        samples = samples.where(samples < padded.lengths[:, None] - 0.5, 0)
    moves = (samples - index)[:, None].where(within(padded.lengths, width), 0)
    return (index + (moves if padded.starts is None else _roll(moves, padded.starts))[:, 0]) / sampling.intervals(width)


def warp_padded(warp: Warp, curves: Tensor, lengths: Tensor, theta: Tensor) -> Tensor:
    """What `warp` makes of each curve alone, padded with zeros."""
    warped = warp.read_padded(curves, lengths, warp.carry(_grids(warp.sampling, lengths, curves), theta))
    return warped.where(within(lengths, curves.shape[-1]), 0)


def warp_padded_mask(warp: Warp, mask: Tensor, lengths: Tensor, theta: Tensor, new: Tensor) -> Tensor:
    """Where the warped curves, on `new` samples each, rest on observed ones."""
    positions = warp.carry(_grids(warp.sampling, new, theta.new_empty(mask.shape[-1])), theta.detach())
    return read_padded_mask(warp.sampling, mask, lengths, positions) & within(new, mask.shape[-1])


def stretch_padded(sampling: Sampling, curves: Tensor, lengths: Tensor, new: Tensor) -> Tensor:
    """Each curve on `new` samples over the same window, padded with zeros."""
    return sampling.read_padded(curves, lengths, _grids(sampling, new, curves)).where(within(new, curves.shape[-1]), 0)


def onto_window(sampling: Sampling, padded: Padded, length: int) -> tuple[Tensor, Tensor]:
    """Each curve on `length` samples over its own window, and where it was observed."""
    grids = sampling.grid(length, padded.curves).expand(len(padded.curves), -1)
    seen = read_padded_mask(sampling, padded.observed, padded.lengths, grids)
    return sampling.read_padded(padded.curves, padded.lengths, grids), seen


def _intervals(sampling: Sampling, lengths: Tensor) -> Tensor:
    """How many steps between samples make up each window, `(batch, 1)`."""
    return lengths.unsqueeze(1) + sampling.intervals(0)


def _grids(sampling: Sampling, lengths: Tensor, like: Tensor) -> Tensor:
    """The times of each curve's samples, `(batch, width)`. The padding's are the window's end."""
    index = torch.arange(like.shape[-1], dtype=like.dtype, device=like.device)
    return (index / _intervals(sampling, lengths)).clamp(max=1)


def read_padded_mask(sampling: Sampling, mask: Tensor, lengths: Tensor, positions: Tensor) -> Tensor:
    """`sampling.read_mask` of each curve alone."""
    nearest = (sampling.fold(positions.detach().nan_to_num()) * _intervals(sampling, lengths)).round().long()
    return take(mask, nearest % lengths.unsqueeze(1))


def _roll(curves: Tensor, shifts: Tensor) -> Tensor:
    index = torch.arange(curves.shape[-1], device=curves.device) - shifts.unsqueeze(1)
    return take(curves, index % curves.shape[-1])
