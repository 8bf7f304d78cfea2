import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfrechet import ConvergenceWarning, frechet_kmeans
from torchfrechet.analysis import find_clusters


def clusters(curves, k, **options):
    return find_clusters(curves, k, **{"timing": 0.0, "warp": None, "seed": 0, "max_iterations": 50} | options)


@pytest.fixture
def shapes(bumps):
    """Eight rounds of one bump, a taller one and two, each at a time of its own."""
    at = 0.35 + 0.3 * torch.rand(3, 8)
    kinds = [bumps(at[0]), 1.6 * bumps(at[1]), bumps(at[2] - 0.1, width=0.04) + bumps(at[2] + 0.1, width=0.04)]
    return torch.stack(kinds, 1).flatten(0, 1) + 0.02 * torch.randn(24, 64)


def test_it_recovers_planted_shapes_and_their_sharp_means(shapes, device):
    result = frechet_kmeans(shapes.to(device), 3)
    assert result.groups.tolist() == [0, 1, 2] * 8
    assert result.mean.amax(1).tolist() == pytest.approx([1, 1.6, 1], rel=0.05)


def test_timing_makes_clusters_of_early_and_late_curves(bumps):
    curves = bumps([0.35, 0.35, 0.65, 0.65]) * torch.tensor([1, 1.4, 1, 1.4])[:, None]
    assert clusters(curves, 2).labels.tolist() == [0, 1, 0, 1]
    assert clusters(curves, 2, timing=10.0).labels.tolist() == [0, 0, 1, 1]


def test_the_seed_decides_and_the_global_generator_is_left_alone():
    curves, state = torch.randn(36, 2, 8), torch.get_rng_state()
    first, again, other = (clusters(curves, 4, seed=seed).labels for seed in (1, 1, 2))
    assert first.equal(again) and not first.equal(other)
    assert torch.get_rng_state().equal(state)


@settings(max_examples=10)
@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 99))
def test_no_cluster_is_empty_even_among_copies(k, distinct, seed):
    curves = torch.linspace(0, 1, 8) * (torch.arange(6) % distinct)[:, None]
    found = clusters(curves, k, seed=seed)
    assert found.labels.unique().tolist() == list(range(k)) and found.centres.isfinite().all()
    assert (found.inertia < 1e-9) == (k >= distinct)


def test_stopping_short_warns(shapes):
    with pytest.warns(ConvergenceWarning, match="max_iterations=1"):
        clusters(shapes[:6], 3, max_iterations=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"k": 0}, "k must be at least 1"), ({"k": 5}, "k must be at most"), ({"k": 2, "seed": -1}, "seed")],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        frechet_kmeans(torch.randn(4, 9), **options)


def test_the_result_reports_the_rounds_and_not_the_means_steps(shapes):
    result = frechet_kmeans(shapes, 3)
    assert (result.converged, result.stop_reason, result.iterations) == (True, "stable clusters", 2)
    with pytest.warns(ConvergenceWarning, match="still changing"):
        result = frechet_kmeans(shapes, 3, max_iterations=1)
    assert (result.converged, result.stop_reason, result.iterations) == (False, "iteration limit", 1)


def test_the_means_go_from_sharp_to_plain_as_timing_grows(bumps):
    curves = bumps([0.4, 0.45, 0.55, 0.6])
    free, priced, rigid = (frechet_kmeans(curves, 1, timing=timing).mean[0] for timing in (1e-3, 30.0, 1e7))
    torch.testing.assert_close(rigid, curves.mean(0), rtol=0, atol=1e-3)
    assert free.max() > 0.98 and rigid.max() + 0.03 < priced.max() < 0.95


@pytest.mark.parametrize("timing", [0.0, 0.01])
def test_curves_may_have_gaps_and_lengths_of_their_own(bumps, timing):
    curves = [(1 + j % 2) * bumps([0.4 + j / 40], 50 + 5 * j)[0] for j in range(8)]
    masks = [(torch.arange(len(curve)) - 6 * j).abs() > 1 for j, curve in enumerate(curves)]
    holed = [curve.where(mask, torch.nan) for curve, mask in zip(curves, masks, strict=True)]
    result = frechet_kmeans(holed, 2, mask=masks, timing=timing)
    assert result.groups.tolist() == [0, 1] * 4
    assert result.mean.amax(1).tolist() == pytest.approx([1, 2], rel=0.05)
