"""Checking the curves that are to be compared."""

import warnings
from collections.abc import Sized
from typing import Any

import torch
from torch import Tensor

from .._checks import as_curves, as_mask, as_real, as_tensor, at_least_float32, check_finite, has_values, with_channels
from ..averaging import TRANSPOSE, Curves, looks_transposed
from ..warps import fill_gaps
from ._curves import sizes, stack

WILD = 1e3
"""A sample so many times larger than most curves' largest is no measurement, but a fill value or a fault."""


def as_batch(curves: Curves, mask: Curves | None, name: str, mask_name: str) -> tuple[Tensor, Tensor, Tensor | None]:
    """The values, lengths and mask of a `CurveSet`, outside autograd. Curves in a list keep their own lengths."""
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
    warn_if_gradient(batch, name, stacklevel=5)
    warn_if_transposed(batch, name, stacklevel=5)
    lengths = torch.tensor([part.shape[-1] for part in values], device=batch.device).expand(len(batch))
    return batch.detach(), lengths, None if all(part.all() for part in seen) else stack(seen)


def is_list(curves: object) -> bool:
    """Whether `curves` come one by one, and so may differ in length."""
    return isinstance(curves, list | tuple) and bool(curves) and all(hasattr(curve, "__len__") for curve in curves)


def find_wild(curves: Tensor, consequence: str) -> Tensor:
    """Which of `curves`, `(batch, channels, length)`, would drown the others in any sum. It warns of them."""
    peaks = sizes(curves)
    ordered = peaks[peaks > torch.finfo(peaks.dtype).tiny].sort().values
    wild = peaks / WILD > (ordered[3 * (len(ordered) - 1) // 4] if len(ordered) else 1)
    if wild.any():
        first = int(wild.nonzero()[0])
        warnings.warn(
            f"{int(wild.sum())} curve(s) reach over {WILD:g} times as far as most, as curve {first} does with "
            f"{peaks[first]:.3g}: {consequence}. If such samples are fill values, hide them with mask=",
            stacklevel=4,
        )
    return wild


def warn_if_gradient(curves: Tensor, name: str, stacklevel: int) -> None:
    if torch.is_grad_enabled() and curves.requires_grad:
        message = f"{name} requires grad, but the result will carry none: detach it, or use RegistrationLoss"
        warnings.warn(message, stacklevel=stacklevel)


def warn_if_transposed(curves: Tensor, name: str, stacklevel: int) -> None:
    if has_values(curves) and looks_transposed(curves.detach()):
        _, channels, length = curves.shape
        warnings.warn(f"{name} has {channels} channels of only {length} samples. {TRANSPOSE}", stacklevel=stacklevel)
