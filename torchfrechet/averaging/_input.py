"""The caller's curves, weights, groups and times as a `Problem`."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._checks import Array, as_real
from .._core import Groups, ratio
from .._curves import CurveSet
from .._input import Curves, as_curve_set, bridged, without_idle_mask
from ..warps import Sampling, Warp
from ._problem import Problem
from ._time import as_times, resample

Labels = Array | Sequence[Hashable]


def make_problem(
    curves: Curves,
    warp: Warp,
    mask: Curves | None,
    weights: Array | None = None,
    groups: Labels | None = None,
    time: Curves | None = None,
) -> Problem:
    """The curves in it still carry their gradients."""
    members, layout, times = gather_curves(curves, mask, warp.sampling, time)
    values, _, observed = members
    index, labels = number_groups(groups, values)
    shares = _as_weights(weights, values)
    if observed is not None:
        shares = shares * observed.flatten(1).any(1)
    grouped, ones = Groups(index, shares, 1 if labels is None else len(labels)), torch.ones_like(shares)
    if not (weights is None and observed is None) and not (totals := grouped.mean(ones)).all():
        where = "" if labels is None else f" in group {labels[int(totals.argmin())]!r}"
        raise ValueError(
            f"weights and mask must leave something to average, got no observed curve of any weight{where}"
        )
    return Problem(members, grouped.reweighted(ones), warp, layout, labels, times)


def gather_curves(
    curves: Curves, mask: Curves | None, sampling: Sampling, time: Curves | None
) -> tuple[CurveSet, Tensor, Tensor | None]:
    """The curves on one even grid; a meta tensor of the caller's layout on that grid; and `as_times` of `time`.

    Without `time`, curves in a list are stretched to the longest.
    """
    members, given = as_curve_set(curves, mask)
    times = None
    if time is not None:
        times = as_times(time, members.counts().tolist(), given)
        members = bridged(resample(members, times))
    elif members.lengths is not None:
        members = bridged(members.stretched(sampling, given.shape[-1]))
    layout = torch.empty(*given.shape[:-1], members.values.shape[-1], dtype=given.dtype, device="meta")
    return without_idle_mask(members._replace(values=members.values.contiguous())), layout, times


def number_groups(groups: Labels | None, curves: Tensor) -> tuple[Tensor, tuple[Hashable, ...] | None]:
    """Each curve's group, from 0 up, and the label of each group: sorted, or as they come if they have no order."""
    if groups is None:
        return torch.zeros(len(curves), dtype=torch.long, device=curves.device), None
    listed: Any = groups.tolist() if hasattr(groups, "tolist") else groups
    if isinstance(listed, str) or not isinstance(listed, Sequence):
        raise TypeError(f"groups must be a label for each curve, got {groups!r}")
    given = [label.item() if getattr(label, "ndim", None) == 0 else label for label in listed]
    if len(given) != len(curves) or not all(isinstance(label, Hashable) for label in given):
        found = tuple(getattr(groups, "shape", (len(given),)))
        raise ValueError(f"groups must have shape (batch,) = ({len(curves)},), of single labels, got {found}")
    labels = list(dict.fromkeys(given))
    if any(label != label for label in labels):
        raise ValueError("groups must be a label for each curve, got NaN")
    with suppress(TypeError):
        labels = sorted(labels)
    numbers = {label: number for number, label in enumerate(labels)}
    return torch.tensor([numbers[label] for label in given], device=curves.device), tuple(labels)


def _as_weights(weights: Array | None, curves: Tensor) -> Tensor:
    if weights is None:
        return curves.new_ones(len(curves))
    tensor = as_real("weights", weights)
    if tensor.shape != curves.shape[:1]:
        raise ValueError(f"weights must have shape (batch,) = ({len(curves)},), got {tuple(tensor.shape)}")
    if tensor.min() < 0:
        raise ValueError(f"weights must not be negative, got {float(tensor.detach().min())}")
    return ratio(tensor, tensor.max()).to(curves.device, curves.dtype)
