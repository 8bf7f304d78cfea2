"""Alignment and clustering as scikit-learn estimators.

`X` is `(n_curves, length)` or `(n_curves, channels, length)`, or a list of curves that differ in length. `mask` is True
where a sample was observed, as for `frechet_mean`; the others may be NaN. Results are NumPy arrays.
"""

from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from ._checks import check_integer
from ._input import Curves, as_curve_set, is_list
from .analysis import find_clusters, pairwise_distances
from .averaging import RunningMean, find_wild, frechet_mean, register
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
    _learnt: str  # the attribute that only a finished fit leaves

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, self._learnt)

    def fit_transform(self, X: ArrayLike, y: object = None, mask: Curves | None = None) -> np.ndarray:
        """`fit` and then `transform`, both with this `mask`."""
        return self.fit(X, y, mask).transform(X, mask)

    def _curves(self, X: Any, mask: Curves | None, like: np.ndarray | None = None) -> Curves:
        """`X` as curves to fit, or as curves shaped `like` a fitted one. Those in a list may have any length."""
        if like is None:
            self.__dict__.pop(self._learnt, None)  # a fit that fails must not leave half of an earlier one
        lengths = {np.shape(curve)[-1] for curve in X} if is_list(X) else set()
        if len(lengths) > 1 or (lengths and like is not None and lengths != {like.shape[-1]}):
            channels = np.shape(X[0])[:-1]
            if like is None:
                self.__dict__.pop("feature_names_in_", None)
                self.n_features_in_ = channels[0] if channels else max(lengths)
            elif channels != like.shape[:-1]:
                raise ValueError(f"X must hold curves with the fitted channels, {like.shape}, got {np.shape(X[0])}")
            return [np.asarray(curve) for curve in X]
        least = 2 if like is None and getattr(X, "ndim", 2) == 2 else 1
        options = {"dtype": [np.float64, np.float32], "allow_nd": True, "ensure_min_features": least}
        array = validate_data(self, X, reset=like is None, ensure_all_finite=mask is None, **options)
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
        n_samples_seen_: The number of curves behind `mean_`.
    """

    _learnt = "mean_"

    def __init__(self, *, warp: Warp | None = None, robust: bool = False) -> None:
        self.warp, self.robust = warp, robust

    def fit(self, X: ArrayLike, y: object = None, mask: Curves | None = None) -> Self:
        """Find the mean of `X`. `y` is ignored."""
        curves = self._curves(X, mask)
        tame = self._tame(curves, mask)
        result = frechet_mean(curves, warp=self.warp, mask=mask, weights=tame, robust=self.robust)
        self.mean_, self.warp_ = result.mean.numpy(), result.warp
        self.n_samples_seen_ = int(tame.sum())
        self._streams: tuple[RunningMean, RunningMean] | None = None
        return self

    def partial_fit(self, X: ArrayLike, y: object = None, mask: Curves | None = None) -> Self:
        """Add `X` to the curves of `fit` and of earlier calls, in constant memory, by a `RunningMean`.

        With `robust`, a curve is judged against its own batch. `y` is ignored.
        """
        is_fitted = self.__sklearn_is_fitted__()
        if is_fitted and not hasattr(self, "n_samples_seen_"):
            raise ValueError("this aligner was stored without the number of its curves: fit it again, or clone it")
        curves = self._curves(X, mask, self.mean_ if is_fitted else None)
        tame = weights = self._tame(curves, mask)
        if self.robust:
            weights = frechet_mean(curves, warp=self.warp, mask=mask, weights=tame, robust=True).weights * tame.sum()
        new_stream = partial(RunningMean, warp=self.warp, synchronize=False)
        if is_fitted and self._streams is not None:
            fitted, running = self._streams
        else:
            # The mean that `fit` left tells nothing of how curves vary, so it stays apart from the stream
            fitted, running = new_stream(), new_stream()
            if is_fitted:
                fitted.update(self.mean_[None], mask=np.isfinite(self.mean_)[None], weights=[self.n_samples_seen_])
        if is_fitted and isinstance(curves, list):
            curves, mask = self._on_samples(curves, mask)
        running.update(curves, mask=mask, weights=weights)
        self._streams = fitted, running
        self.mean_ = new_stream().merge(fitted).merge(running).mean.numpy()
        self.warp_ = running.family
        self.n_samples_seen_ = int(tame.sum()) + (self.n_samples_seen_ if is_fitted else 0)
        return self

    def _tame(self, curves: Curves, mask: Curves | None) -> torch.Tensor:
        return ~find_wild(as_curve_set(curves, mask)[0].values, "they have no say in the mean")

    def transform(self, X: ArrayLike, mask: Curves | None = None) -> np.ndarray:
        """Return each curve of `X` warped onto `mean_`, on its samples and NaN where masked, whatever others come."""
        check_is_fitted(self)
        curves = self._curves(X, mask, self.mean_)
        if isinstance(curves, list):
            curves, mask = self._on_samples(curves, mask)
        return register(curves, self.mean_, warp=self.warp_, mask=mask).aligned.numpy()

    def _on_samples(self, curves: list[Any], mask: Curves | None) -> tuple[torch.Tensor, torch.Tensor]:
        """The curves stretched to the mean's length, and their mask."""
        stretched = as_curve_set(curves, mask)[0].stretched(self.warp_.sampling, self.mean_.shape[-1])
        return stretched.values.reshape(-1, *self.mean_.shape), stretched.observed().reshape(-1, *self.mean_.shape)


class FrechetKMeans(ClassNamePrefixFeaturesOutMixin, ClusterMixin, _CurveTransformer):
    """k-means under `pairwise_distances`, with the clusters of `frechet_kmeans`.

    Args:
        n_clusters: The number of clusters. None is left empty.
        timing: The price of a warp, as for `RegistrationLoss`.
        warp: The family of warps, as for `RegistrationLoss`.
        max_iter: A limit on the rounds of assigning and averaging.
        random_state: Chooses the first centres. An integer is the `seed` of `frechet_kmeans`.

    Attributes:
        cluster_centers_: `(n_clusters, ...)`, the mean of each cluster's aligned curves; NaN where none was observed.
        labels_: `(n_curves,)`, the cluster of each training curve.
        inertia_: The sum of the squared distances from the training curves to their centres.
        n_iter_: The number of rounds.
    """

    _learnt = "cluster_centers_"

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

    def fit(self, X: ArrayLike, y: object = None, mask: Curves | None = None) -> Self:
        """Cluster `X`. `y` is ignored."""
        curves: Any = self._curves(X, mask)
        seed = self.random_state
        check_integer("n_clusters", self.n_clusters, 1)
        check_integer("max_iter", self.max_iter, 1)
        if len(curves) < self.n_clusters:
            raise ValueError(f"n_clusters={self.n_clusters} must be at most n_samples={len(curves)}")
        random = check_random_state(seed)
        seed = int(seed if isinstance(seed, int | np.integer) else random.randint(2**31 - 1))
        found = find_clusters(
            curves,
            self.n_clusters,
            timing=self.timing,
            warp=self.warp,
            mask=mask,
            seed=seed,
            max_iterations=self.max_iter,
        )
        self.cluster_centers_, self.labels_ = found.centres.numpy(), found.labels.numpy()
        self.inertia_, self.n_iter_, self._n_features_out = found.inertia, found.iterations, self.n_clusters
        return self

    def transform(self, X: ArrayLike, mask: Curves | None = None) -> np.ndarray:
        """Return the distance from each curve to each centre, `(n_curves, n_clusters)`."""
        return self._distances(X, mask)

    def predict(self, X: ArrayLike, mask: Curves | None = None) -> np.ndarray:
        """Return the nearest centre of each curve, `(n_curves,)`."""
        return np.nan_to_num(self._distances(X, mask), nan=np.inf).argmin(1)

    def score(self, X: ArrayLike, y: object = None, mask: Curves | None = None) -> float:
        """Return minus the sum of the squared distances from the curves to their nearest centres."""
        return -float(np.nansum(np.square(np.fmin.reduce(self._distances(X, mask), 1), dtype=np.float64)))

    def _distances(self, X: ArrayLike, mask: Curves | None = None) -> np.ndarray:
        """Not through `transform`, which `set_output` may make return a table."""
        check_is_fitted(self)
        curves = self._curves(X, mask, self.cluster_centers_[0])
        centres = torch.tensor(self.cluster_centers_, dtype=getattr(curves, "dtype", None), device="cpu")
        return pairwise_distances(
            curves, centres, self.timing, warp=self.warp, mask=mask, y_mask=centres.isfinite()
        ).numpy()
