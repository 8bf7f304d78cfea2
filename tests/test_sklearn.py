import importlib
import sys

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchfrechet import AlignmentWarning, frechet_kmeans
from torchfrechet.sklearn import FrechetAligner, FrechetKMeans


@pytest.fixture
def labelled():
    """Bumps of two heights, at times that hide the difference from a Euclidean distance."""
    random, kinds = np.random.default_rng(0), np.arange(16) % 2
    lags = np.linspace(0, 1, 48) - random.uniform(0.38, 0.62, (16, 1))
    return (1 + 0.4 * kinds[:, None]) * np.exp(-0.5 * (lags / 0.06) ** 2) + random.normal(0, 0.01, (16, 48)), kinds


# The checks' rows are random numbers, not curves, and the solvers are right to say so
@pytest.mark.filterwarnings("ignore::torchfrechet.ConvergenceWarning", "ignore::torchfrechet.AlignmentWarning")
@parametrize_with_checks([FrechetAligner(), FrechetKMeans(2)])
def test_the_estimators_pass_scikit_learns_checks(estimator, check):
    check(estimator)


def test_aligning_first_lets_plain_kmeans_see_the_shapes(labelled):
    curves, kinds = labelled
    plain = KMeans(2, random_state=0)
    assert adjusted_rand_score(kinds, plain.fit_predict(curves)) < 0.5
    assert adjusted_rand_score(kinds, make_pipeline(FrechetAligner(), plain).fit_predict(curves)) == 1


def test_a_grid_search_finds_that_timing_should_be_free(labelled):
    search = GridSearchCV(FrechetKMeans(2, random_state=0), {"timing": [1e3, 0.0]}, scoring="adjusted_rand_score", cv=2)
    assert search.fit(*labelled).best_params_ == {"timing": 0.0} and search.best_score_ == 1


def test_the_clusters_are_those_of_the_function_and_the_score_is_minus_the_inertia(labelled):
    curves = np.stack([labelled[0], -labelled[0]], 1)
    model = FrechetKMeans(2, random_state=3).fit(curves)
    assert model.labels_.tolist() == model.predict(curves).tolist() == frechet_kmeans(curves, 2, seed=3).groups.tolist()
    assert model.score(curves) == pytest.approx(-model.inertia_, rel=1e-3)
    with pytest.raises(ValueError, match=r"fitted shape, \(2, 48\)"):
        model.predict(curves[..., :30])


def test_without_scikit_learn_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "torchfrechet.sklearn")
    with pytest.raises(ImportError, match="pip install 'scikit-learn"):
        importlib.import_module("torchfrechet.sklearn")


def test_partial_fit_continues_a_fit_or_begins_one_and_fit_starts_afresh(labelled):
    curves = labelled[0][labelled[0].argmax(1).argsort()]  # so that the two halves differ in timing
    whole = FrechetAligner().fit(curves)
    for begin in (FrechetAligner.fit, FrechetAligner.partial_fit):
        aligner = begin(FrechetAligner(), curves[:8]).partial_fit(curves[8:12]).partial_fit(curves[12:])
        np.testing.assert_allclose(aligner.mean_, whole.mean_, atol=0.03)
        np.testing.assert_allclose(aligner.transform(curves), whole.transform(curves), atol=0.06)
        assert aligner.n_samples_seen_ == 16
    assert abs(aligner.fit(-curves).partial_fit(-curves).mean_ + whole.mean_).max() < 0.03


def test_partial_fit_takes_masks_and_lists_and_keeps_out_an_outlier_if_robust(labelled):
    curves, mask = labelled[0].copy(), np.arange(48) != np.arange(16)[:, None]
    expected = FrechetAligner().fit(curves).mean_
    listed = [curve[: 48 - index % 2] for index, curve in enumerate(labelled[0])]
    curves[0] += 5 * np.sin(np.arange(48))
    with pytest.warns(AlignmentWarning, match="1 of 16"):
        aligner = FrechetAligner(robust=True).partial_fit(np.where(mask, curves, np.nan), mask=mask)
    np.testing.assert_allclose(aligner.partial_fit(listed).mean_, expected, atol=0.1)
