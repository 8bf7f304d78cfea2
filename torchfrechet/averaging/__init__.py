"""Means of curves, and the warps that align the curves to them."""

from ._api import frechet_mean, procrustes_mean, register
from ._result import Alignment, ConvergenceWarning

__all__ = ["Alignment", "ConvergenceWarning", "frechet_mean", "procrustes_mean", "register"]
