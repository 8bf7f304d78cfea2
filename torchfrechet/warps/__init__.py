"""Families of warps φ_θ of the unit window, as modules."""

from ._base import Warp
from ._diffeomorphic import DiffeomorphicWarp
from ._translation import TranslationWarp

__all__ = ["DiffeomorphicWarp", "TranslationWarp", "Warp"]
