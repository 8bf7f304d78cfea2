"""Checking the caller's curves, masks, weights and groups, and putting them in one layout."""

from collections.abc import Hashable, Sequence, Sized
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import (
    Array,
    as_curves,
    as_mask,
    as_real,
    as_tensor,
    at_least_float32,
    check_finite,
    with_channels,
)
from .._core import Groups, ratio
from ..warps import Sampling, Warp, fill_gaps
from ._problem import Problem
from ._time import as_times, resample

Curves = Array | Sequence[Array]
Labels = Array | Sequence[Hashable]

TRANSPOSE = (
    "Time is the last axis here: for (batch, length, channels), as in tslearn and soft-DTW libraries, "
    "transpose with curves.swapaxes(1, 2)"
)

FEWEST_SAMPLES = 8
"""Fewer channels than this are not taken for a misplaced time axis, unless they far outnumber the samples."""

_SAMPLE = 4
"""So many curves of a batch show how it is laid out."""

_MASK_HINT = ": pass mask= to leave such samples out"


def make_problem(
    curves: Curves,
    warp: Warp,
    mask: Curves | None,
    weights: Array | None = None,
    groups: Labels | None = None,
    time: Curves | None = None,
) -> Problem:
    """The curves in it still carry their gradients."""
    given, observed, times = gather_curves(curves, mask, warp.sampling, time)
    values = at_least_float32(with_channels(given)).contiguous()
    index, labels = number_groups(groups, values)
    shares = _as_weights(weights, values)
    if observed is not None:
        shares = shares * observed.flatten(1).any(1)
    members, ones = Groups(index, shares, 1 if labels is None else len(labels)), torch.ones_like(shares)
    if not (weights is None and observed is None) and not (totals := members.mean(ones)).all():
        where = "" if labels is None else f" in group {labels[int(totals.argmin())]!r}"
        raise ValueError(
            f"weights and mask must leave something to average, got no observed curve of any weight{where}"
        )
    if observed is not None:
        values = torch.cat([fill_gaps(values[rows], observed[rows]) for rows in members.chunks(values[0].numel())])
    return Problem(values, observed, members.reweighted(ones), warp, given.detach().to("meta"), labels, times)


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


def gather_curves(
    curves: Curves, mask: Curves | None, sampling: Sampling, time: Curves | None = None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """One tensor of evenly sampled curves, their mask if it hides anything, and `time` as `as_times` gives it.

    Without `time`, curves in a list are stretched to the longest.
    """
    times = None
    if is_list(curves):
        rows = _rows(curves, mask)  # type: ignore[arg-type]
        lengths = [row.shape[-1] for row, _ in rows]
        curves, mask = _stack(rows, sampling, stretch=time is None)
    else:
        curves = _as_curves(curves)  # type: ignore[arg-type]
        lengths = [curves.shape[-1]] * len(curves)
    if mask is None:
        check_finite("curves", curves, _MASK_HINT)
    observed = None if mask is None else as_mask(mask, curves)  # type: ignore[arg-type]
    if time is not None:
        times = as_times(time, lengths, curves)
        curves, observed = resample(curves, observed, times)
    return curves, None if observed is None or observed.all() else observed, times


def is_list(curves: object) -> bool:
    """Whether `curves` come one by one, and so may differ in length."""
    return isinstance(curves, list | tuple) and bool(curves) and all(hasattr(curve, "__len__") for curve in curves)


def _as_curves(curves: Array) -> Tensor:
    tensor = as_real("curves", curves, finite=False)
    if tensor.ndim == 3 and tensor.shape[2] == 1 < tensor.shape[1]:
        raise ValueError(
            f"curves must have a length of at least 2 samples, got shape {tuple(tensor.shape)}. {TRANSPOSE}"
        )
    return as_curves(tensor, finite=False)


def looks_transposed(curves: Tensor) -> Tensor | bool:
    """Whether time seems to run along the channels. The answer stays on the device, unless the shape alone gives it.

    It does if the curves are smoother across the channels than along time, and either have far more channels than
    samples, or jump from sample to sample as unrelated numbers would.
    """
    _, channels, length = curves.shape
    is_tall = channels > 2 * length
    if is_tall and length <= 4:
        return True
    if not is_tall and channels < FEWEST_SAMPLES:
        return False
    some = curves.detach()[:_SAMPLE]
    across, along = some.diff(dim=1).abs().mean(), some.diff(dim=2).abs().mean()
    if is_tall:
        return across < along
    return (2 * across < along) & (along > (some - some.mean(2, keepdim=True)).abs().mean())


def _rows(curves: Sequence[Array], masks: Curves | None) -> list[tuple[Tensor, Tensor | None]]:
    """Each curve of a list as a batch of one, and its mask like it."""
    rows = [
        as_curves(as_real("curves", row, finite=False)[None], f"curves[{j}]", finite=False)
        for j, row in enumerate(curves)
    ]
    if len(shapes := {tuple(row.shape[1:-1]) for row in rows}) > 1:
        raise ValueError(f"curves in a list must all be (length,) or (channels, length) alike, got channels {shapes}")
    if masks is None:
        for j, row in enumerate(rows):
            check_finite(f"curves[{j}]", row[0], _MASK_HINT)
        return [(row, None) for row in rows]
    if not isinstance(masks, Sized) or len(masks) != len(rows):
        raise ValueError(f"mask must have an entry for each of the {len(rows)} curves in the list")
    seen = [as_mask(as_tensor("mask", masks[j])[None], row) for j, row in enumerate(rows)]  # type: ignore[index]
    return [(row, one.expand_as(with_channels(row))) for row, one in zip(rows, seen, strict=True)]


def _stack(rows: list[tuple[Tensor, Tensor | None]], sampling: Sampling, stretch: bool) -> tuple[Tensor, Tensor | None]:
    """The shorter curves are stretched to the longest, or else padded."""
    longest, curves, masks = max(row.shape[-1] for row, _ in rows), [], []
    for row, observed in rows:
        values, missing = with_channels(row), longest - row.shape[-1]
        if missing and stretch:
            values = at_least_float32(values) if observed is None else fill_gaps(at_least_float32(values), observed)
            observed = None if observed is None else sampling.read_mask(observed, sampling.grid(longest, values)[None])
            values = sampling.stretch(values, longest).to(row.dtype)
        elif missing:
            values, observed = pad(values, (0, missing)), None if observed is None else pad(observed, (0, missing))
        curves.append(values.reshape(*row.shape[:-1], longest))
        masks += [] if observed is None else [observed.reshape(curves[-1].shape)]
    return torch.cat(curves), torch.cat(masks) if masks else None


def _as_weights(weights: Array | None, curves: Tensor) -> Tensor:
    if weights is None:
        return curves.new_ones(len(curves))
    tensor = as_real("weights", weights)
    if tensor.shape != curves.shape[:1]:
        raise ValueError(f"weights must have shape (batch,) = ({len(curves)},), got {tuple(tensor.shape)}")
    if tensor.min() < 0:
        raise ValueError(f"weights must not be negative, got {float(tensor.detach().min())}")
    return ratio(tensor, tensor.max()).to(curves.device, curves.dtype)
