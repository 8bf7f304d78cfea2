"""One huge sample in one curve, such as netCDF's fill value, costs no other curve."""

import pytest
import torch

from torchfrechet import frechet_kmeans, frechet_mean, nearest, pairwise_distances, principal_components
from torchfrechet.sklearn import FrechetAligner, FrechetKMeans

pytestmark = pytest.mark.filterwarnings("ignore::torchfrechet.AlignmentWarning")


@pytest.fixture
def sound(bumps):
    """Bumps and dips in turn."""
    return bumps(torch.linspace(0.4, 0.6, 12)) * torch.tensor([1, -1]).repeat(6)[:, None] + 0.02 * torch.randn(12, 64)


@pytest.fixture(params=[-1e6, 9.96921e36])
def spoilt(sound, request):
    """A further curve, the last, holds the huge sample."""
    return torch.cat([sound, sound[:1].index_fill(1, torch.tensor(20), request.param)])


def test_distances_between_the_others_stay(sound, spoilt):
    distances = pairwise_distances(spoilt)
    torch.testing.assert_close(distances[:-1, :-1], pairwise_distances(sound), rtol=1e-3, atol=0)
    assert distances.isfinite().all() and (distances[-1, :-1] > 1e4).all()


def test_the_others_keep_their_neighbours(sound, spoilt):
    distances, indices = nearest(spoilt, spoilt, 2, shortlist=4)
    assert indices[:-1].equal(nearest(sound, sound, 2, shortlist=4)[1])
    assert indices[-1, 0] == 12 and distances.isfinite().all()


@pytest.mark.parametrize("timing", [0.0, 0.1])
def test_the_clusters_and_their_means_stay(sound, spoilt, timing):
    with pytest.warns(UserWarning, match="as curve 12 does"):
        result = frechet_kmeans(spoilt, 2, timing=timing)
    assert result.groups[:-1].tolist() == [0, 1] * 6 and result.weights[-1] == 0
    torch.testing.assert_close(result.mean, frechet_kmeans(sound, 2, timing=timing).mean, rtol=0, atol=0.03)


def test_the_estimators_learn_from_the_others(sound, spoilt):
    with pytest.warns(UserWarning, match="as curve 12 does"):
        assert FrechetKMeans(2, random_state=0).fit(spoilt).predict(spoilt)[:-1].tolist() == [0, 1] * 6
    with pytest.warns(UserWarning, match="as curve 6 does"):
        aligned = FrechetAligner().fit_transform(spoilt[::2])
    assert aligned[:-1] == pytest.approx(FrechetAligner().fit_transform(sound[::2]), abs=0.03)


def test_the_components_are_those_of_the_others(sound, spoilt):
    result = frechet_mean(spoilt[::2], weights=torch.arange(7) < 6)
    with pytest.warns(UserWarning, match="left out"):
        found = principal_components(result, 1)
    expected = principal_components(frechet_mean(sound[::2]), 1)
    assert found.timing.scores[-1].isnan().all()
    torch.testing.assert_close(found.timing.scores[:-1], expected.timing.scores, rtol=0, atol=0.003)
    torch.testing.assert_close(found.amplitude.variances, expected.amplitude.variances, rtol=0.3, atol=0)
