"""Batches whose curves have windows of their own. No shape depends on a length, so all of it can be traced."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._checks import Array, has_values
from ._curves import CurveSet, read_padded_mask
from ._input import as_curve_set
from .warps import Sampling, Warp, as_theta, sample_positions, take, within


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
    (values, counts, observed), _ = as_curve_set(curves, mask, lengths, finite=finite)
    width, starts = curves.shape[-1], None
    rule = "lengths must be from 2 to the padded length, {}"  # formatting now would fix a traced width
    if counts is None:
        assert observed is not None
        index, seen = torch.arange(width, device=curves.device), observed.any(1)
        starts = index.where(seen, width).amin(-1)
        counts = (index.where(seen, -1).amax(-1) + 1 - starts).clamp(min=0)
        values, observed = _roll(values, -starts), _roll(observed, -starts)
        rule = "mask must be True on at least 2 samples of each curve"
    sound = (counts >= 2) & (counts <= width)
    if has_values(sound) and not sound.all():
        first = int((~sound).nonzero()[0])
        raise ValueError(f"{rule.format(width)}, got {int(counts[first])} for curve {first}")
    counts = counts.clamp(2, width)
    inside = within(counts, width)
    # A traced graph cannot raise, so there a curve of an impossible length comes out as NaN
    values = values.where(inside, 0).where(sound.view(-1, 1, 1), torch.nan)
    return Padded(values, counts, inside if observed is None else observed, starts)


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
    values, _, seen = CurveSet(padded.curves, padded.lengths, padded.observed).stretched(sampling, length)
    assert seen is not None
    return values, seen


def _intervals(sampling: Sampling, lengths: Tensor) -> Tensor:
    """How many steps between samples make up each window, `(batch, 1)`."""
    return lengths.unsqueeze(1) + sampling.intervals(0)


def _grids(sampling: Sampling, lengths: Tensor, like: Tensor) -> Tensor:
    """The times of each curve's samples, `(batch, width)`. The padding's are the window's end."""
    index = torch.arange(like.shape[-1], dtype=like.dtype, device=like.device)
    return (index / _intervals(sampling, lengths)).clamp(max=1)


def _roll(curves: Tensor, shifts: Tensor) -> Tensor:
    index = torch.arange(curves.shape[-1], device=curves.device) - shifts.unsqueeze(1)
    return take(curves, index % curves.shape[-1])
