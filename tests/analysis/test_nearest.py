import pytest
import torch

from torchfrechet import DiffeomorphicWarp, SplineWarp, TranslationWarp, nearest, pairwise_distances
from torchfrechet.analysis import _nearest
from torchfrechet.warps import Sampling


@pytest.fixture
def curves(bumps):
    """Two bumps of any heights, at times that hide those from a Euclidean distance."""
    at, heights = torch.rand(2, 2, 126)
    first, second = (bumps(middle + 0.16 * (at[j] - 0.5), width=0.04) for j, middle in enumerate((0.3, 0.7)))
    return (0.5 + heights[0, :, None]) * first - (0.5 + heights[1, :, None]) * second


@pytest.fixture
def few_candidates(monkeypatch):
    """So that a small collection tries every stage."""
    monkeypatch.setattr(_nearest, "_count_candidates", lambda *_: 24)
    monkeypatch.setattr(_nearest, "FIRST_ROUND", 2)


def check_against_full_search(found, full, k):
    distances, indices = found
    torch.testing.assert_close(distances, full.gather(1, indices), rtol=2e-3, atol=1e-6)
    torch.testing.assert_close(distances, full.sort().values[:, :k], rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"timing": 3.0}, {"timing": 1e9}, {"warp": SplineWarp(6)}, {"warp": DiffeomorphicWarp(6, integrator="rk4")}],
)
def test_it_finds_what_the_full_search_does(curves, options, few_candidates, device):
    queries, stored = curves[:3].to(device), curves[6:].to(device)
    full = pairwise_distances(queries, stored, **options)
    check_against_full_search(nearest(queries, stored, 2, **options), full, 2)


def test_it_solves_few_pairs_and_a_euclidean_search_would_not_do(curves, monkeypatch):
    solve, counts = _nearest.solve_pairs, []
    monkeypatch.setattr(_nearest, "solve_pairs", lambda *given: counts.append(given[3].shape[1]) or solve(*given))
    indices = nearest(curves[:6], curves, 2)[1]
    assert indices[:, 0].tolist() == list(range(6)) and sum(counts) < 6 * 20
    assert (indices[:, 1] == torch.cdist(curves[:6], curves).argsort()[:, 1]).sum() < 3


@pytest.mark.parametrize("family", [TranslationWarp(), SplineWarp(6, periodic=True)])
def test_a_cycle_is_found_wherever_it_starts(curves, family, few_candidates):
    queries = torch.stack([curves[j].roll(shift) for j, shift in enumerate([5, 30, -22])])
    assert nearest(queries, curves, warp=family)[1].flatten().tolist() == [0, 1, 2]


def test_channels_masks_and_lengths_are_those_of_the_distance(curves, few_candidates):
    both = torch.stack([curves, curves.roll(1, 0)], 1).double() + 100
    rows = [Sampling().stretch(curve[None], 50 + j % 3 * 20)[0] for j, curve in enumerate(both)]
    masks = [torch.rand(row.shape) > 0.1 for row in rows]
    rows = [row.where(mask, torch.nan) for row, mask in zip(rows, masks, strict=True)]
    full = pairwise_distances(rows[:3], rows[3:], mask=masks[:3], y_mask=masks[3:])
    check_against_full_search(nearest(rows[:3], rows[3:], mask=masks[:3], curves_mask=masks[3:]), full, 1)


def test_a_shortlist_of_all_misses_nothing_even_in_noise():
    queries, stored = torch.randn(2, 30), torch.randn(20, 30)
    check_against_full_search(nearest(queries, stored, 20, shortlist=20), pairwise_distances(queries, stored), 20)


def test_an_exact_copy_is_found_at_any_offset(curves):
    stored = torch.cat([curves.double() + 0.01 * torch.randn(126, 64) for _ in range(5)]) + 1e8
    distances, indices = nearest(stored[::90], stored)
    assert indices[:, 0].tolist() == list(range(0, 630, 90)) and not distances.any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"k": 0}, "k must be at least 1"),
        ({"k": 5}, "k must be at most the number of curves, 4"),
        ({"k": 3, "shortlist": 2}, "shortlist must be at least 3"),
        ({"curves": torch.ones(4, 2, 9)}, "curves must have the channels of queries"),
        ({"curves": torch.full((4, 9), torch.nan)}, "curves must be finite.*curves_mask="),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        nearest(**{"queries": torch.ones(2, 9), "curves": torch.ones(4, 9)} | options)
