"""Align curves in time and average them."""

from .loss import FrechetLoss, project_zero_sum
from .optim import AdaptiveDescent
from .smoothing import fourier_smooth, wavelet_smooth
from .warps import DiffeomorphicWarp, TranslationWarp, Warp

__all__ = [
    "AdaptiveDescent",
    "DiffeomorphicWarp",
    "FrechetLoss",
    "TranslationWarp",
    "Warp",
    "fourier_smooth",
    "project_zero_sum",
    "wavelet_smooth",
]
