"""A layer that normalises timing."""

from .layer import FrechetNorm

__all__ = ["FrechetNorm"]
