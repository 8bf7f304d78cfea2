"""Align curves in time and average them."""

from .augment import RandomWarp
from .layer import RegistrationLayer
from .loss import FrechetLoss, InverseConsistencyLoss, project_zero_sum
from .optim import AdaptiveDescent
from .smoothing import fourier_smooth, wavelet_smooth
from .warps import DiffeomorphicWarp, TranslationWarp, Warp

__all__ = [
    "AdaptiveDescent",
    "DiffeomorphicWarp",
    "FrechetLoss",
    "InverseConsistencyLoss",
    "RandomWarp",
    "RegistrationLayer",
    "TranslationWarp",
    "Warp",
    "fourier_smooth",
    "project_zero_sum",
    "wavelet_smooth",
]
