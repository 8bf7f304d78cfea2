"""Checking the curves that are to be compared."""

import warnings

import torch
from torch import Tensor

from .._checks import has_values
from .._curves import CurveSet
from .._input import TRANSPOSE, Curves, Names, as_curve_set, looks_transposed, without_idle_mask


def as_batch(curves: Curves, mask: Curves | None, name: str, mask_name: str, *, differentiable: bool) -> CurveSet:
    """Curves in a list keep their own lengths."""
    batch = without_idle_mask(as_curve_set(curves, mask, names=Names(name, mask_name))[0])
    if not differentiable:
        warn_if_gradient(batch.values, name, stacklevel=5)
        batch = batch.detached()
    if has_values(batch.values) and looks_transposed(batch.values):
        warn_of_layout(batch.values, name, stacklevel=5)
    return batch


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
