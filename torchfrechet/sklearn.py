"""Alignment and clustering as scikit-learn estimators.

`X` is `(n_curves, length)` or `(n_curves, channels, length)`, and results are NumPy arrays.
"""

from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ._checks import check_integer
from .analysis import find_clusters, pairwise_distances
from .averaging import frechet_mean, register
from .warps import Warp

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        ClusterMixin,
        OneToOneFeatureMixin,
        TransformerMixin,
    )
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "torchfrechet.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["FrechetAligner", "FrechetKMeans"]


class _CurveTransformer(TransformerMixin, BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _curves(self, X: ArrayLike, like: np.ndarray | None = None) -> Tensor:
        """`X` as curves to fit, or as curves shaped `like` a fitted one."""
        least = 2 if like is None and getattr(X, "ndim", 2) == 2 else 1
        options = {"dtype": [np.float64, np.float32], "allow_nd": True, "ensure_min_features": least}
        array = validate_data(self, X, reset=like is None, **options)
        if like is not None and array.shape[1:] != like.shape:
            raise ValueError(f"X must hold curves of the fitted shape, {like.shape}, got {array.shape[1:]}")
        return torch.from_numpy(np.require(array, requirements=["C", "W"]))


class FrechetAligner(OneToOneFeatureMixin, _CurveTransformer):
    """Learn the Fréchet mean of the training curves, and align curves to it.

    Args:
        warp: The family of warps. By default `frechet_mean` chooses it.
        robust: Take the weight off training curves that are far from the mean.

    Attributes:
        mean_: Like one curve.
        warp_: The family that `fit` used, and that `transform` keeps to.
    """

    def __init__(self, *, warp: Warp | None = None, robust: bool = False) -> None:
        self.warp, self.robust = warp, robust

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the mean of `X`. `y` is ignored."""
        result = frechet_mean(self._curves(X), warp=self.warp, robust=self.robust)
        self.mean_, self.warp_ = result.mean.numpy(), result.warp
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return `X` with each curve warped onto `mean_`, whatever other curves come with it."""
        check_is_fitted(self)
        return register(self._curves(X, self.mean_), self.mean_, warp=self.warp_).aligned.numpy()


class FrechetKMeans(ClassNamePrefixFeaturesOutMixin, ClusterMixin, _CurveTransformer):
    """k-means under `pairwise_distances`, with the clusters of `frechet_kmeans`.

    Args:
        n_clusters: The number of clusters. None is left empty.
        timing: The price of a warp, as for `RegistrationLoss`.
        warp: The family of warps, as for `RegistrationLoss`.
        max_iter: A limit on the rounds of assigning and averaging.
        random_state: Chooses the first centres. An integer is the `seed` of `frechet_kmeans`.

    Attributes:
        cluster_centers_: `(n_clusters, ...)`, the mean of each cluster's aligned curves.
        labels_: `(n_curves,)`, the cluster of each training curve.
        inertia_: The sum of the squared distances from the training curves to their centres.
        n_iter_: The number of rounds.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        timing: float = 0.0,
        warp: Warp | None = None,
        max_iter: int = 50,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_clusters, self.timing, self.warp = n_clusters, timing, warp
        self.max_iter, self.random_state = max_iter, random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Cluster `X`. `y` is ignored."""
        check_integer("n_clusters", self.n_clusters, 1)
        check_integer("max_iter", self.max_iter, 1)
        curves, seed = self._curves(X), self.random_state
        if len(curves) < self.n_clusters:
            raise ValueError(f"n_clusters={self.n_clusters} must be at most n_samples={len(curves)}")
        random = check_random_state(seed)
        seed = int(seed if isinstance(seed, int | np.integer) else random.randint(2**31 - 1))
        found = find_clusters(
            curves, self.n_clusters, timing=self.timing, warp=self.warp, seed=seed, max_iterations=self.max_iter
        )
        self.cluster_centers_, self.labels_ = found.centres.numpy(), found.labels.numpy()
        self.inertia_, self.n_iter_, self._n_features_out = found.inertia, found.iterations, self.n_clusters
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return the distance from each curve to each centre, `(n_curves, n_clusters)`."""
        return self._distances(X)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the nearest centre of each curve, `(n_curves,)`."""
        return self._distances(X).argmin(1)

    def score(self, X: ArrayLike, y: object = None) -> float:
        """Return minus the sum of the squared distances from the curves to their nearest centres."""
        return -float(np.square(self._distances(X).min(1), dtype=np.float64).sum())

    def _distances(self, X: ArrayLike) -> np.ndarray:
        """Not through `transform`, which `set_output` may make return a table."""
        check_is_fitted(self)
        curves = self._curves(X, self.cluster_centers_[0])
        centres = torch.tensor(self.cluster_centers_, dtype=curves.dtype, device="cpu")
        return pairwise_distances(curves, centres, self.timing, warp=self.warp).numpy()
