"""Align curves in time and average them."""

from . import augment as augment
from . import layer as layer
from ._layers import FrechetNorm, RandomWarp, RegistrationLayer
from ._resampling import invert_positions, resample
from .analysis import (
    Matches,
    RegistrationLoss,
    align_midway,
    find_matches,
    frechet_kmeans,
    nearest,
    pairwise_distances,
    principal_components,
)
from .averaging import (
    Alignment,
    AlignmentWarning,
    ConvergenceWarning,
    RunningMean,
    frechet_mean,
    procrustes_mean,
    register,
)
from .loss import FrechetLoss, InverseConsistencyLoss, project_zero_sum
from .optim import AdaptiveDescent
from .smoothing import fourier_smooth, wavelet_smooth
from .warps import DiffeomorphicWarp, SplineWarp, TranslationWarp, Warp

__all__ = [
    "AdaptiveDescent",
    "Alignment",
    "AlignmentWarning",
    "ConvergenceWarning",
    "DiffeomorphicWarp",
    "FrechetLoss",
    "FrechetNorm",
    "InverseConsistencyLoss",
    "Matches",
    "RandomWarp",
    "RegistrationLayer",
    "RegistrationLoss",
    "RunningMean",
    "SplineWarp",
    "TranslationWarp",
    "Warp",
    "align_midway",
    "find_matches",
    "fourier_smooth",
    "frechet_kmeans",
    "frechet_mean",
    "invert_positions",
    "nearest",
    "pairwise_distances",
    "principal_components",
    "procrustes_mean",
    "project_zero_sum",
    "register",
    "resample",
    "wavelet_smooth",
]
