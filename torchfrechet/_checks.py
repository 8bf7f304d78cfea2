"""Conversion and validation of what callers pass in."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Array = Tensor | ArrayLike


def has_values(*tensors: Tensor) -> bool:
    """Whether values can be read: not while tracing or under `vmap`, nor from meta or fake tensors."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not any(
        tensor.is_meta
        or isinstance(tensor, torch._subclasses.FakeTensor)
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        for tensor in tensors
    )


def all_finite(tensor: Tensor) -> bool:
    """`isfinite().all()` without a temporary of the tensor's size."""
    return tensor.numel() == 0 or all(math.isfinite(end) for end in tensor.detach().aminmax())


def as_tensor(name: str, value: Array, like: Tensor | None = None) -> Tensor:
    """`value` as a tensor of real numbers or booleans. Only what is not yet a tensor goes to the device of `like`."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(f"{name} must be a plain array, got a masked array: pass its data, and its mask as mask=")
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            # torch refuses negative strides and foreign byte orders, and warns of read-only arrays
            array = np.require(array, array.dtype.newbyteorder("="), ["C", "W"])
            value = torch.as_tensor(array, device=None if like is None else "cpu")
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers, got {type(value).__name__}") from error
        if like is not None and like.device.type != "cpu":  # Python's floats are float64, which Apple's GPUs lack
            value = (value.to(at_least_float32(like).dtype) if value.is_floating_point() else value).to(like.device)
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    return value


def as_real(name: str, value: Array, like: Tensor | None = None, *, finite: bool = True) -> Tensor:
    """`value` as a floating-point tensor; integers take torch's default dtype."""
    tensor = as_tensor(name, value, like)
    tensor = tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())
    if finite:
        check_finite(name, tensor)
    return tensor


def check_finite(name: str, tensor: Tensor, hint: str = "") -> None:
    if has_values(tensor) and not all_finite(tensor):
        index = tuple((~tensor.isfinite()).nonzero()[0].tolist())
        found = "NaN" if tensor[index].isnan() else "an infinite value"
        raise ValueError(f"{name} must be finite, got {found} at index {index}{hint}")


def as_curves(curves: Array, name: str = "curves", *, finite: bool = True) -> Tensor:
    """`curves` as a floating-point tensor, `(batch, length)` or `(batch, channels, length)`."""
    tensor = as_real(name, curves, finite=finite)
    shape = tuple(tensor.shape)
    if 0 in shape:
        raise ValueError(f"{name} must not be empty, got shape {shape}")
    if tensor.ndim not in (2, 3):
        raise ValueError(f"{name} must have shape (batch, length) or (batch, channels, length), got {shape}")
    if shape[-1] < 2:
        raise ValueError(f"{name} must have a length of at least 2 samples, got shape {shape}")
    return tensor


def as_mask(mask: Array, curves: Tensor, *, finite: bool = True) -> Tensor:
    """`mask` as `(batch, 1 or channels, length)` booleans. With `finite`, `curves` must be finite under it."""
    tensor = as_tensor("mask", mask).to(curves.device)
    if tensor.dtype != torch.bool:
        raise TypeError(f"mask must be boolean, True where a sample was observed, got {tensor.dtype}")
    channels = tensor.shape[1] if tensor.ndim == 3 else 1
    fits = tensor.ndim in (2, 3) and tensor.shape[0] == curves.shape[0] and tensor.shape[-1] == curves.shape[-1]
    if not fits or channels not in (1, with_channels(curves).shape[1]):
        raise ValueError(
            f"mask must have shape (batch, length) or that of curves, {tuple(curves.shape)}, got {tuple(tensor.shape)}"
        )
    tensor = with_channels(tensor)
    if finite:
        check_finite("curves", with_channels(curves).where(tensor, 0).view_as(curves), ", where mask is True")
    return tensor


def as_groups(groups: Array, curves: Tensor) -> Tensor:
    """`groups` as `(batch,)` non-negative int64 labels."""
    tensor = as_tensor("groups", groups).to(curves.device)
    if tensor.is_floating_point():
        raise TypeError(f"groups must be integer labels, got {tensor.dtype}")
    if tensor.shape != curves.shape[:1]:
        raise ValueError(f"groups must have shape (batch,) = ({len(curves)},), got {tuple(tensor.shape)}")
    tensor = tensor.long()
    if has_values(tensor) and tensor.min() < 0:
        raise ValueError(f"groups must be labels from 0 up, got {int(tensor.min())}")
    return tensor


def with_channels(curves: Tensor) -> Tensor:
    """`(batch, length)` as `(batch, 1, length)`; `(batch, channels, length)` as it is."""
    return curves.unsqueeze(1) if curves.ndim == 2 else curves


def at_least_float32(tensor: Tensor) -> Tensor:
    """Half precision cannot tell neighbouring samples' times apart."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_integer(name: str, value: Any, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value!r}")


def check_number(name: str, value: Any, minimum: float, *, inclusive: bool = False) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value) or float(value) < minimum or (value == minimum and not inclusive):
        raise ValueError(f"{name} must be finite and {'at least' if inclusive else 'above'} {minimum}, got {value!r}")
