import pytest
import torch

from torchfrechet import RegistrationLoss, TranslationWarp, align_midway, pairwise_distances
from torchfrechet.analysis import _distances


@pytest.fixture
def curves(bumps):
    return bumps([0.35, 0.5, 0.6, 0.45, 0.55]) * torch.tensor([1, 1.2, 2, -1, 0.5])[:, None]


@pytest.mark.parametrize("timing", [0.0, 2.0])
def test_each_entry_is_the_root_of_that_pairs_loss(curves, timing, device):
    x, y = 3 * curves[:2].to(device), 3 * curves[2:].to(device)
    losses = RegistrationLoss(timing=timing, reduction="none")(x.repeat_interleave(3, 0), y.repeat(2, 1))
    torch.testing.assert_close(pairwise_distances(x, y, timing), losses.sqrt().view(2, 3), rtol=1e-3, atol=0)


def test_one_set_gives_a_symmetric_matrix_with_a_zero_diagonal(curves):
    distances = pairwise_distances(curves)
    assert distances.equal(distances.T) and not distances.diagonal().any()
    torch.testing.assert_close(distances, pairwise_distances(curves, curves), rtol=1e-3, atol=0)
    assert pairwise_distances(curves[:1]).tolist() == [[0]]


def test_chunks_bound_the_pairs_in_hand_and_change_nothing(curves, monkeypatch):
    whole, solve, sizes = pairwise_distances(curves), _distances.solve_pairs, []
    monkeypatch.setattr(_distances, "CHUNK_PAIRS", 5)
    monkeypatch.setattr(_distances, "solve_pairs", lambda *given: sizes.append(given[3].shape[1]) or solve(*given))
    torch.testing.assert_close(pairwise_distances(curves), whole, rtol=1e-3, atol=0)
    assert sizes == [4, 3, 2, 1]


def test_the_nearest_curve_has_the_same_shape_rather_than_the_same_timing(bumps):
    x, y = bumps([0.35]), torch.cat([bumps([0.6]), 1.5 * bumps([0.35])])
    assert torch.cdist(x, y).argmin() == 1 and pairwise_distances(x, y).argmin() == 0


def test_curves_of_another_length_span_the_same_window(bumps):
    distances = pairwise_distances(bumps([0.5], 50).numpy(), torch.cat([bumps([0.4], 120), torch.zeros(1, 120)]))
    assert distances[0, 0] < 0.02 * distances[0, 1]


def test_a_list_may_hold_curves_of_any_length(bumps):
    distances = pairwise_distances([bumps([0.5], 50)[0], bumps([0.4], 90)[0], 2 * bumps([0.5], 70)[0]])
    assert distances[0, 1] < 0.02 * distances[0, 2]
    with pytest.raises(ValueError, match=r"x\[1\] must be finite"):
        pairwise_distances([[1.0, 2.0], [1.0, 2.0, torch.nan]])


@pytest.mark.parametrize("compare", [pairwise_distances, RegistrationLoss()])
def test_time_on_the_wrong_axis_gets_a_warning(compare):
    with pytest.warns(UserWarning, match="transpose"):
        compare(*torch.randn(2, 2, 40, 3))


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_distances_keep_the_unit_of_the_curves(curves, unit):
    torch.testing.assert_close(pairwise_distances(unit * curves) / unit, pairwise_distances(curves), rtol=1e-3, atol=0)


def test_curves_that_want_a_gradient_are_told_where_to_get_it(curves):
    with pytest.warns(UserWarning, match="RegistrationLoss"):
        assert not pairwise_distances(curves.requires_grad_()).requires_grad


def test_bad_arguments_are_named(curves):
    with pytest.raises(ValueError, match="y must have the channels of x"):
        pairwise_distances(curves, curves.expand(2, 5, 64))
    with pytest.raises(ValueError, match="y must be finite"):
        pairwise_distances(curves, curves / 0)
    with pytest.raises(ValueError, match="timing"):
        pairwise_distances(curves, timing=float("nan"))


def test_curves_are_compared_where_both_were_observed(bumps):
    x, mask = bumps([0.3, 0.36, 0.3]), torch.ones(3, 64, dtype=torch.bool)
    x[:, 45:55] = torch.tensor([[5], [torch.nan], [0]])
    mask[:2, 45:55] = False
    mask[2] = False
    distances = pairwise_distances(x, mask=mask)
    assert distances[0, 1] < 0.01 and distances[0, 2].isnan()
    assert pairwise_distances(bumps([0.3]) + bumps([0.78], width=0.02), x[1:2], y_mask=mask[1:2]) < 0.02


def test_a_distance_does_not_depend_on_the_lengths_of_the_other_curves(bumps):
    x = [bumps([0.5], 50)[0], 1.2 * bumps([0.4], 90)[0], torch.randn(400)]
    torch.testing.assert_close(pairwise_distances(x)[:2, :2], pairwise_distances(x[:2]), rtol=1e-3, atol=0)


def test_a_matrix_too_large_for_memory_is_refused_before_any_pair_is_solved():
    with pytest.raises(MemoryError, match=r"2,000,000 × 2,000,000.*Use nearest"):
        pairwise_distances(torch.zeros(2_000_000, 2))


@pytest.mark.parametrize("warp", [None, TranslationWarp()])
def test_gradients_reach_both_sets_as_those_of_the_loss_of_each_pair_do(curves, warp, device):
    x, y = (part.to(device).requires_grad_() for part in curves[:, None].expand(-1, 2, -1).split([2, 3]))
    weights, loss = torch.randn(2, 3, device=device), RegistrationLoss(warp, 1.0, "none")
    found = pairwise_distances(x, y, 1.0, warp=warp, differentiable=True)
    expected = loss(x.repeat_interleave(3, 0), y.repeat(2, 1, 1)).sqrt().view(2, 3)
    gradients = (torch.autograd.grad(one, (x, y), weights) for one in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-6)


def test_gradients_within_one_set_match_finite_differences_and_are_finite_between_equal_curves(curves):
    x, direction = torch.cat([curves, curves[:1]]).double().requires_grad_(), torch.randn(5, 64).double()
    direction, weights = torch.cat([direction, direction[:1]]), torch.rand(6, 6).double()

    def total(x):
        return (pairwise_distances(x, timing=1.0, differentiable=True) * weights).sum()

    slope = (torch.autograd.grad(total(x), x)[0] * direction).sum()
    torch.testing.assert_close(
        slope, (total(x + 1e-5 * direction) - total(x - 1e-5 * direction)) / 2e-5, rtol=2e-3, atol=0
    )


def test_autograd_keeps_no_copy_of_a_pair():
    x, y, sizes = torch.randn(16, 4, 64).cumsum(-1).requires_grad_(), torch.randn(16, 4, 64).cumsum(-1), []
    with torch.autograd.graph.saved_tensors_hooks(lambda one: sizes.append(one.numel()) or one, lambda one: one):
        pairwise_distances(x, y, differentiable=True)
    assert max(sizes) == x.numel() and sum(sizes) < 4 * x.numel()


@pytest.mark.parametrize("compare", [pairwise_distances, RegistrationLoss(), align_midway])
def test_channels_last_gets_a_warning_where_the_data_show_it_and_channels_first_gets_none(compare):
    x, y = torch.randn(2, 4, 64, 50).cumsum(-1)  # 50 samples of 64 channels
    compare(x, y)
    compare(torch.randn(4, 64, 50), torch.randn(4, 64, 50))  # white noise shows nothing
    with pytest.warns(UserWarning, match="read as 50 channels of 64 samples.*transpose"):
        compare(x.mT, y.mT)


@pytest.mark.parametrize("channels", [1, 2])
def test_swapping_the_two_sets_transposes_the_matrix_though_the_search_stops_early(bumps, channels):
    x, y = ((torch.rand(30, channels, 1) + 0.5) * bumps(0.3 + 0.4 * torch.rand(30), n)[:, None] for n in (64, 50))
    mask = None if channels == 1 else (torch.arange(64) - torch.randint(64, (30, 1))).abs() > 2
    there, back = pairwise_distances(x, y, mask=mask), pairwise_distances(y, x, y_mask=mask)
    torch.testing.assert_close(there, back.T, rtol=1e-6, atol=0)
