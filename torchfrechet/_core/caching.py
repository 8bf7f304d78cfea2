"""Tensors that depend only on sizes and settings. Small jobs would spend most of their time making them again."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import TypeVar

import torch
from torch import Tensor

from .._checks import has_values

_Result = TypeVar("_Result")

DENSE_WORK = 2**21
"""Up to so many multiplications, one matrix product beats the dozen small operators of a linear map along time."""

LONGEST_DENSE = 512
"""Longer curves never use such a matrix, which would not stay in the processor's cache."""


def cached(make: Callable[..., _Result]) -> Callable[..., _Result]:
    """Decorate `make(like, *settings)`, which takes nothing from `like` but its dtype and device."""

    @lru_cache(maxsize=16)
    def kept(dtype: torch.dtype, device: torch.device, *settings: Hashable) -> _Result:
        with torch.inference_mode(False), torch.autocast(device.type, enabled=False):  # later calls may differ in both
            return make(torch.empty(0, dtype=dtype, device=device), *settings)

    @wraps(make)
    def get(like: Tensor, *settings: Hashable) -> _Result:
        return kept(like.dtype, like.device, *settings) if has_values(like) else make(like, *settings)

    return get


def linear_map(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Decorate `function(curves, *settings)`, which is linear in each channel, so that small jobs use its matrix."""

    @cached
    def matrix(like: Tensor, length: int, *settings: Hashable) -> Tensor:
        impulses = torch.eye(length, dtype=like.dtype, device=like.device)[:, None]
        return function(impulses, *settings)[:, 0].contiguous()

    @wraps(function)
    def apply(curves: Tensor, *settings: Hashable) -> Tensor:
        length = curves.shape[-1]
        if length > LONGEST_DENSE or curves.numel() * length > DENSE_WORK:
            return function(curves, *settings)
        return curves @ matrix(curves, length, *settings)

    return apply
