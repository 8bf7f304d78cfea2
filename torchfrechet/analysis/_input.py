"""Checking the curves that are to be compared."""

import warnings
from collections.abc import Sized
from typing import Any

import torch
from torch import Tensor

from .._checks import as_curves, as_mask, as_real, as_tensor, at_least_float32, check_finite, has_values, with_channels
from .._pairs import CurveSet, stack
from ..averaging import TRANSPOSE, Curves, is_list, looks_transposed
from ..warps import fill_gaps


def as_batch(curves: Curves, mask: Curves | None, name: str, mask_name: str, *, differentiable: bool) -> CurveSet:
    """Curves in a list keep their own lengths."""
    parts: list[tuple[str, Any, Any]] = [(name, curves, mask)]
    if is_list(curves):
        if mask is not None and (not isinstance(mask, Sized) or len(mask) != len(curves)):  # type: ignore[arg-type]
            raise ValueError(f"{mask_name} must have an entry for each curve in the list {name}")
        masks: Any = [None] * len(curves) if mask is None else [as_tensor(mask_name, one)[None] for one in mask]  # type: ignore[arg-type,union-attr]
        parts = [(f"{name}[{j}]", as_real(name, one, finite=False)[None], masks[j]) for j, one in enumerate(curves)]  # type: ignore[arg-type]
    values, seen = [], []
    for label, part, part_mask in parts:
        given = as_curves(part, label, finite=False)
        own = at_least_float32(with_channels(given))
        if part_mask is None:
            check_finite(
                label, given[0] if is_list(curves) else given, f": pass {mask_name}= to leave such samples out"
            )
        else:
            observed = as_mask(part_mask, given)
            own = fill_gaps(own, observed)
            seen.append(observed.expand_as(own))
        values.append(own)
    if len(channels := {part.shape[1] for part in values}) > 1:
        raise ValueError(f"the curves in {name} must have the same channels, got {sorted(channels)}")
    batch = values[0] if len(values) == 1 else stack(values)
    if not differentiable:
        warn_if_gradient(batch, name, stacklevel=5)
        batch = batch.detach()
    if has_values(batch) and looks_transposed(batch):
        warn_of_layout(batch, name, stacklevel=5)
    lengths = None if len(values) == 1 else torch.tensor([part.shape[-1] for part in values], device=batch.device)
    return CurveSet(batch, lengths, None if all(has_values(part) and part.all() for part in seen) else stack(seen))


def warn_if_gradient(curves: Tensor, name: str, stacklevel: int) -> None:
    if torch.is_grad_enabled() and curves.requires_grad:
        message = (
            f"{name} requires grad, but the result will carry none: detach it, or use RegistrationLoss or "
            "pairwise_distances(differentiable=True)"
        )
        warnings.warn(message, stacklevel=stacklevel)


def warn_of_layout(curves: Tensor, name: str, stacklevel: int) -> None:
    _, channels, length = curves.shape
    message = f"{name} is read as {channels} channels of {length} samples, but looks like the reverse. {TRANSPOSE}"
    warnings.warn(message, stacklevel=stacklevel)
