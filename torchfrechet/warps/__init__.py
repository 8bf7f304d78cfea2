"""Families of warps φ_θ of the unit window, as modules."""

from ._base import Warp
from ._diffeomorphic import DiffeomorphicWarp
from ._fast import fast_kernel_is_cached
from ._translation import TranslationWarp

__all__ = ["DiffeomorphicWarp", "TranslationWarp", "Warp", "fast_kernel_is_cached"]
