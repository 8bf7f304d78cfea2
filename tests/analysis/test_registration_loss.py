import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline, CubicSpline
from scipy.optimize import minimize
from torch.nn.functional import mse_loss

from torchfrechet import DiffeomorphicWarp, RegistrationLoss, SplineWarp, TranslationWarp
from torchfrechet._pairs import solver

EACH = RegistrationLoss(reduction="none")
FLOW = DiffeomorphicWarp(8, integrator="fast", stretch_ends=True)  # the default until 0.3.0, and so of stored losses


@pytest.fixture(scope="module")
def midway_minimum():
    """The least of the documented formula for fixed ends, by SciPy's splines and optimiser."""

    def least(x, y, count, timing):
        time, knots = np.linspace(0, 1, len(x)), np.arange(-3, count + 5) / (count + 1)
        first, second, fine = CubicSpline(time, x), CubicSpline(time, y), np.linspace(0, 1, 2001)

        def formula(theta):
            field = BSpline(knots, np.r_[-theta[0], 0, theta, 0, -theta[-1]], 3)
            misfit = np.mean((first(time + field(time) / 2) - second(time - field(time) / 2)) ** 2)
            return misfit * (1 + np.mean(field(fine, 1) ** 2) / 2) + timing * np.mean(field(time) ** 2)

        return minimize(formula, np.zeros(count), method="SLSQP", bounds=[(-0.3, 0.3)] * count, tol=1e-12).fun

    return least


def pair(bumps, length=64):
    """Two batches of two-channel curves that differ in timing and in height."""
    x = torch.stack([bumps([0.4, 0.55], length), -bumps([0.7, 0.3], length, 0.1)], 1)
    return x, torch.stack([1.3 * bumps([0.47, 0.5], length), 0.1 - bumps([0.72, 0.25], length, 0.08)], 1)


@pytest.mark.parametrize("timing", [0.0, 3.0])
def test_it_is_the_minimum_that_scipy_finds_of_the_documented_formula(bumps, timing, midway_minimum):
    x, y = bumps([0.4], 200).double(), 1.3 * bumps([0.5], 200, 0.08).double()
    loss = RegistrationLoss(SplineWarp(4, fixed_ends=True), timing)
    assert float(loss(x, y)) == pytest.approx(midway_minimum(x[0], y[0], 4, timing), rel=1e-3)


@pytest.mark.parametrize("timing", [0.0, 3.0])
def test_for_a_flow_it_is_the_minimum_of_the_same_integrals_taken_both_ways(bumps, timing):
    warp, time = DiffeomorphicWarp(3, integrator="fast", stretch_ends=True), torch.linspace(0, 1, 200).double()
    x, y = bumps([0.4], 200).double(), 1.3 * bumps([0.5], 200, 0.08).double()
    first, second = CubicSpline(time, x[0]), CubicSpline(time, y[0])

    def formula(values):
        theta = torch.tensor(values)[None]
        there, back = warp.map_points(time, torch.cat([theta, -theta])).numpy()
        misfit = np.mean((first(there) - y.numpy()) ** 2 + (second(back) - x.numpy()) ** 2) / 2
        size = np.mean((there - time.numpy()) ** 2 + (back - time.numpy()) ** 2) / 2
        return misfit * (1 + float(warp.roughness(theta)) / 2) + timing * size

    least = minimize(formula, np.zeros(3), method="SLSQP", bounds=[(-0.3, 0.3)] * 3, tol=1e-10).fun
    assert float(RegistrationLoss(warp, timing)(x, y)) == pytest.approx(least, rel=0.015)


@pytest.mark.parametrize("length", [40, 256, 3000])
def test_timing_alone_costs_almost_nothing_even_when_the_waves_do_not_overlap(bumps, length):
    x, y = bumps([0.45, 0.3, 0.7], length, 0.05), bumps([0.5, 0.55, 0.45], length, 0.05)
    assert (EACH(x, y) < 0.01 * (x - y).square().mean(1)).all()


@given(st.integers(0, 99), st.integers(2, 90), st.sampled_from([0.0, 1.0]), st.booleans())
def test_it_is_zero_for_equal_curves_symmetric_and_at_most_the_mse(seed, length, timing, rough):
    x, y = torch.randn(2, 3, length, generator=torch.Generator().manual_seed(seed))
    x, y = (x, y) if rough else (x.cumsum(1), y.cumsum(1))
    loss = RegistrationLoss(timing=timing, reduction="none")
    values = loss(torch.cat([x, y, x]), torch.cat([y, x, x])).view(3, 3)
    assert (values[0] > 0).all() and (values[0] <= 1.0001 * (x - y).square().mean(1)).all()
    torch.testing.assert_close(values[0], values[1], rtol=1e-3, atol=0)
    assert (values[2] == 0).all()


def test_flat_curves_cost_their_offset_and_have_its_gradient():
    x = torch.full((2, 30), 3.0, requires_grad=True)
    loss = RegistrationLoss()(x, torch.tensor([[1.0], [3.0]]).expand(2, 30))
    loss.backward()
    assert loss.item() == pytest.approx(2)
    assert x.grad.sum(1).tolist() == pytest.approx([2, 0], abs=1e-5)


@pytest.mark.parametrize("cheat", [lambda y: 0.5 * y, lambda y: 2 * y, lambda y: y + 0.3, torch.zeros_like])
def test_no_gain_or_offset_is_forgiven(bumps, cheat, midway_minimum):
    y = bumps([0.5])
    assert RegistrationLoss(FLOW)(cheat(y), y) > 0.5 * mse_loss(cheat(y), y)
    assert EACH(cheat(y), y) > 0.998 * midway_minimum(cheat(y)[0], y[0], 8, 0.0) > 0.49 * mse_loss(cheat(y), y)


def test_a_spurious_wave_cannot_be_squeezed_out_of_sight(bumps):
    y, spike = bumps([0.3], 200), bumps([0.7], 200, 0.01)
    assert EACH(y + spike, y) > 0.5 * spike.square().mean()


def test_timing_prices_a_shift_by_its_square_and_leads_to_the_mse(bumps):
    x, y = bumps([0.45], 100), bumps([0.45], 100).roll(10, 1)
    assert float(RegistrationLoss(TranslationWarp(), 0.01)(x, y)) == pytest.approx(0.01 * 0.1**2, rel=0.01)
    assert float(RegistrationLoss(timing=1e5)(x, y)) == pytest.approx(float(mse_loss(x, y)), rel=0.01)


def test_free_ends_follow_a_shift_of_the_whole_curve(bumps):
    x, y = bumps([0.05], 256) + bumps([0.6], 256), bumps([0.12], 256) + bumps([0.67], 256)
    loss = RegistrationLoss(SplineWarp(8))
    assert loss(x, y) < 0.5 * RegistrationLoss(FLOW)(x, y)
    torch.testing.assert_close(loss.align(x, y).theta, torch.full((1, 8), 0.07), rtol=0, atol=1e-3)


@pytest.mark.parametrize("family", [TranslationWarp(), SplineWarp(8, periodic=True)])
def test_a_periodic_family_follows_a_wave_round_the_ends(bumps, family):
    x = bumps([0.5]).roll(28, 1)
    assert RegistrationLoss(family)(x, x.roll(8, 1)) < 1e-6


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 2e-3), (torch.float32, 0.03)])
@pytest.mark.parametrize("timing", [0.0, 2.0])
def test_gradients_match_finite_differences_in_both_curves(bumps, dtype, tolerance, timing):
    curves, loss = torch.stack(pair(bumps)).double(), RegistrationLoss(timing=timing)
    leaf = curves.to(dtype, copy=True).requires_grad_()
    loss(*leaf).backward()
    later, taller = torch.gradient(curves, dim=-1)[0] * torch.tensor([1, -1]).view(2, 1, 1, 1), curves
    for change in (later, taller * torch.tensor([1, 0]).view(2, 1, 1, 1)):
        expected = float(loss(*(curves + 1e-3 * change)) - loss(*(curves - 1e-3 * change))) / 2e-3
        assert float((leaf.grad * change).sum()) == pytest.approx(expected, rel=tolerance, abs=tolerance * 1e-3)


def test_masked_samples_have_no_influence_and_no_gradient(bumps):
    (x, y), mask = pair(bumps), torch.ones(2, 64, dtype=torch.bool)
    mask[0, 20:26] = mask[0, 55:] = mask[1] = False
    holed = x.where(mask[:, None], torch.nan).requires_grad_()
    values = EACH(holed, y.where(mask[:, None], torch.inf), mask)
    values.sum().backward()
    assert values.equal(EACH(x, y, mask)) and values[1] == 0
    assert (holed.grad[0, :, ~mask[0]] == 0).all() and holed.grad.isfinite().all() and holed.grad.any()
    assert float(EACH(0 * x, 0 * x + 2, mask)[0]) == pytest.approx(4)


def test_a_pair_does_not_depend_on_the_batch_and_reductions_agree(bumps, device):
    x, y = (curves.to(device) for curves in pair(bumps))
    each = EACH(x, y)
    assert each.device.type == device.type
    torch.testing.assert_close(each[1:], EACH(x[1:], y[1:]), rtol=1e-3, atol=0)
    torch.testing.assert_close(RegistrationLoss()(x, y), each.mean())
    torch.testing.assert_close(RegistrationLoss(reduction="sum")(x, y), each.sum())


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e12])
def test_it_scales_with_the_square_of_the_unit(bumps, unit):
    x, y = pair(bumps)
    torch.testing.assert_close(EACH(unit * x, unit * y) / unit**2, EACH(x, y), rtol=1e-3, atol=0)


def test_it_works_in_inference_mode_and_under_autocast(bumps):
    x, y = pair(bumps)
    with torch.inference_mode(), torch.autocast("cpu"):
        whole, half = EACH(x, y), EACH(x.bfloat16(), y)
    assert whole.equal(EACH(x, y))
    torch.testing.assert_close(half, whole, rtol=0.03, atol=0)


def test_autograd_keeps_memory_linear_in_the_length(bumps):
    def saved(length):
        sizes, (x, y) = [], pair(bumps, length)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            EACH(x.requires_grad_(), y)
        return sum(sizes)

    assert saved(2048) == pytest.approx(8 * saved(256), rel=0.05)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: RegistrationLoss(timing=-1), ValueError, "timing"),
        (lambda x: RegistrationLoss(reduction="max"), ValueError, "reduction"),
        (lambda x: RegistrationLoss("fast"), TypeError, "warp"),
        (lambda x: EACH(x, x[:1]), ValueError, "target must have the shape of input"),
        (lambda x: EACH(x[0], x[0]), ValueError, "input must have shape"),
        (lambda x: EACH.align(x / 0, x), ValueError, "input must be finite"),
        (lambda x: EACH(x, x / 0, x > 0), ValueError, "target must be finite.*where mask is True"),
        (lambda x: EACH(x, x, x), TypeError, "mask must be boolean"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call(torch.ones(2, 9))


def test_a_free_end_hides_no_wave_that_it_moves_out_of_the_window(bumps):
    y, spike = bumps([0.5], 200), bumps([0.05], 200, 0.01)
    assert RegistrationLoss(SplineWarp(8))(bumps([0.7], 200) + spike, y) > 0.4 * spike.square().mean()


@pytest.mark.parametrize("cycles", [16, 64])
@pytest.mark.parametrize("spiky", [False, True])
def test_a_gentle_warp_of_many_cycles_is_undone(cycles, spiky):
    phase = 2 * torch.pi * (cycles * torch.linspace(0, 1, 60 * cycles) + torch.rand(6, 1))
    x = torch.exp(30 * (phase.cos() - 1)) if spiky else phase.sin()
    y = EACH.warp(x, torch.randn(6, 8) * 0.1 / cycles)
    assert (EACH(x, y) < 0.01 * (x - y).square().mean(1)).all()
    assert EACH.align(x, y).converged


def test_converged_is_false_if_a_pair_was_still_gaining_at_the_limit(bumps, monkeypatch):
    x, y = (curves.double() for curves in pair(bumps))
    found = EACH.align(x, y)
    assert (found.converged, found.stop_reason) == (True, "small step") and found.iterations > 2
    monkeypatch.setattr(solver, "POLISHED", solver.POLISHED._replace(steps=2))
    found = EACH.align(x, y)
    assert (found.converged, found.stop_reason, found.iterations) == (False, "iteration limit", 2)


@given(st.integers(0, 99), st.integers(8, 300), st.sampled_from([None, SplineWarp(6), SplineWarp(6, periodic=True)]))
def test_negating_both_curves_changes_nothing(seed, length, family):
    x, y = torch.randn(2, 8, length, generator=torch.Generator().manual_seed(seed)).cumsum(-1)
    loss = RegistrationLoss(family, reduction="none")
    torch.testing.assert_close(loss(-x, -y), loss(x, y), rtol=1e-5, atol=0)


def test_gradients_match_finite_differences_where_the_best_warp_is_as_steep_as_it_may_be(bumps):
    x, y = (bumps([0.35, 0.35]) * torch.tensor([[1], [-1]])).double().requires_grad_(), 2 * bumps([0.6, 0.45]).double()
    assert 9 * EACH.align(x, y).theta.diff().abs().max() > 1.49
    direction = torch.randn_like(x)
    slopes = (torch.autograd.grad(EACH(x, y).sum(), x)[0] * direction).sum(1)
    expected = (EACH(x + 1e-5 * direction, y) - EACH(x - 1e-5 * direction, y)) / 2e-5
    torch.testing.assert_close(slopes, expected, rtol=1e-3, atol=0)
