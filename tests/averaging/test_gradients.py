import pytest
import torch
from torch.autograd import forward_ad

from torchfrechet import DiffeomorphicWarp, ecg, frechet_mean, register
from torchfrechet._core import gradient
from torchfrechet.simulate import deformable_model


@pytest.fixture(scope="module")
def real():
    """Ten normal beats of the demo record."""
    record = ecg.demo_record()
    average = ecg.average_beats(record.signal[:, :10_000], record.fs)
    beats = torch.from_numpy(average.beats[average.group == 0, 0, 40:232:2]).double()
    return beats[beats.isfinite().all(1)][:10]


def changes(curves):
    """Of each curve's timing, and of its height."""
    time = torch.linspace(0, 1, curves.shape[-1])
    amounts = torch.randn(len(curves), *[1] * (curves.ndim - 1))
    return {
        "timing": amounts * torch.gradient(curves, dim=-1)[0] * torch.sin(torch.pi * time),
        "height": amounts * curves,
    }


def outputs(result):
    parts = result.mean, result.aligned, result.theta, result.to_curve_time([0.3, 0.75])
    return [part.nan_to_num() for part in parts]


def assert_gradients_match_differences(solve, given, change, step=1e-4, outputs=outputs):
    """Each output is weighed by its own difference, so that no small derivative hides in a large one."""
    with torch.no_grad():
        ahead, behind = (outputs(solve(given + side * step * change)) for side in (1, -1))
    leaf = given.clone().requires_grad_()
    for output, after, before in zip(outputs(solve(leaf)), ahead, behind, strict=True):
        difference = (after - before) / (2 * step)
        (found,) = torch.autograd.grad(output, leaf, difference, retain_graph=True)
        assert float((found * change).sum()) == pytest.approx(float(difference.square().sum()), rel=0.01)


@pytest.mark.parametrize("kind", ["timing", "height"])
def test_the_means_gradients_are_its_finite_differences(kind, real):
    assert_gradients_match_differences(lambda x: frechet_mean(x, differentiable=True), real, changes(real)[kind])


def test_registers_gradients_in_the_curves_and_the_template_are_its_finite_differences(real):
    both = torch.cat([real.mean(0, keepdim=True), real])
    change = changes(both)["timing"] + 0.2 * changes(both)["height"]
    assert_gradients_match_differences(lambda x: register(x[1:], x[0], differentiable=True), both, change)


@pytest.mark.parametrize("seed", range(2))
def test_gradients_hold_on_noisy_bumps_that_lie_far_apart(seed):
    torch.manual_seed(seed)
    time = torch.linspace(0, 1, 100).double() - 0.1 * torch.randn(9, 1)
    curves = (-0.5 * ((time - 0.35) / 0.04) ** 2).exp() + 0.7 * (-0.5 * ((time - 0.65) / 0.05) ** 2).exp()
    curves = curves + 0.1 * torch.randn(9, 100)
    change = torch.randn(9, 100)
    assert_gradients_match_differences(lambda x: frechet_mean(x, differentiable=True), curves, change, step=1e-5)
    assert_gradients_match_differences(lambda x: register(x[1:], x[0], differentiable=True), curves, change, step=1e-5)


def test_narrow_bumps_that_need_steep_warps_have_the_same_mean_with_gradients():
    torch.manual_seed(12)
    centres = torch.tensor([0.25, 0.5, 0.75]) + 0.04 * torch.randn(32, 3)
    bumps = torch.exp(-(((torch.linspace(0, 1, 200) - centres[..., None]) / 0.02) ** 2))
    curves = torch.tensor([1.0, 0.6, 0.8]) @ bumps + 0.02 * torch.randn(32, 200)
    assert (frechet_mean(curves, differentiable=True).mean - frechet_mean(curves).mean).abs().max() < 0.05


def test_the_weights_get_gradients(real):
    weights = torch.rand(10).double() + 0.5
    assert_gradients_match_differences(
        lambda w: frechet_mean(real, weights=w, differentiable=True), weights, torch.randn(10)
    )


def test_gradients_hold_for_a_flow(real):
    warp = DiffeomorphicWarp(4, integrator="fast")
    assert_gradients_match_differences(
        lambda x: frechet_mean(x, warp=warp, differentiable=True), real[:5], changes(real[:5])["timing"]
    )


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # torch's own forward mode
def test_second_derivatives_forward_mode_and_torch_func_raise(real):
    leaf = real[:3].clone().requires_grad_()
    (first,) = torch.autograd.grad(frechet_mean(leaf, differentiable=True).mean.square().sum(), leaf, create_graph=True)
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        torch.autograd.grad(first.sum(), leaf)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        register(real, forward_ad.make_dual(real[0], real[1]), differentiable=True)
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.grad(lambda x: frechet_mean(x, differentiable=True).mean.sum())(real)


def test_the_differentiable_mean_is_as_good_as_the_plain_one(beats, rms):
    truth = beats(spread=0.03)
    plain, smooth = (rms(frechet_mean(truth.curves, differentiable=flag).mean - truth.mean) for flag in (False, True))
    assert smooth < 1.1 * plain


def test_white_noise_at_a_high_rate_does_not_roughen_the_gradients():
    def shape(time):
        return torch.exp(-(((time - 0.4) / 0.04) ** 2)) - 0.5 * torch.exp(-(((time - 0.7) / 0.08) ** 2))

    curves = deformable_model(shape, n_curves=8, length=600, noise=0.02).curves.double()
    change = 0.2 * torch.randn(8, 1) * curves.mean(0)
    assert_gradients_match_differences(lambda x: frechet_mean(x, differentiable=True), curves, change)


def test_gradients_hold_with_channels_masks_and_groups_and_what_is_masked_gets_none(real):
    curves, mask = torch.stack([real, real.roll(3, 1) ** 2], 1), torch.rand(10, 2, 96) > 0.05

    def solve(x):
        return frechet_mean(x, mask=mask, groups=list("ab") * 5, differentiable=True)

    assert_gradients_match_differences(solve, curves, changes(curves)["timing"])
    leaf = curves.where(mask, torch.nan).requires_grad_()
    solve(leaf).mean.nan_to_num().square().sum().backward()
    assert leaf.grad.isfinite().all()
    assert not leaf.grad[~mask].any()


@pytest.mark.parametrize("seed", [4, 5, 6])
def test_scattered_gaps_do_not_keep_a_few_curves_from_their_fixed_point(seed, real):
    torch.manual_seed(seed)
    curves, mask = torch.stack([real, real.roll(3, 1) ** 2], 1), torch.rand(10, 2, 96) > 0.05
    assert frechet_mean(curves, mask=mask, groups=list("ab") * 5, differentiable=True).converged


@pytest.mark.parametrize("seed", range(4))
def test_the_warps_gradients_hold_with_many_scattered_gaps(seed, real):
    torch.manual_seed(seed)
    mask = torch.rand(10, 96) > 0.3

    def solve(x):
        return frechet_mean(x, mask=mask, differentiable=True)

    assert_gradients_match_differences(
        solve, real, real.std() * torch.randn_like(real), outputs=lambda result: [result.theta]
    )


def test_float32_and_autocast_give_the_gradient_of_float64(real):
    def slope(curves, autocast=False):
        leaf = curves.clone().requires_grad_()
        with torch.autocast("cpu", enabled=autocast):
            loss = frechet_mean(leaf, differentiable=True).to_curve_time([0.3]).square().sum()
        return torch.autograd.grad(loss, leaf)[0]

    exact = slope(real)
    for autocast in (False, True):
        assert (slope(real.float(), autocast) - exact).norm() < 0.01 * exact.norm()


def test_the_graph_does_not_grow_with_the_iterations(real, monkeypatch):
    def saved_and_steps():
        sizes, steps.count = [], 0
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            frechet_mean(real.clone().requires_grad_(), differentiable=True)
        return sum(sizes), steps.count

    def steps(*arguments, iterate=gradient.take_steps):
        steps.count += 1
        return iterate(*arguments)

    monkeypatch.setattr(gradient, "take_steps", steps)
    monkeypatch.setitem(gradient.TOLERANCE, torch.float64, 1e-14)
    saved, many = saved_and_steps()
    monkeypatch.setitem(gradient.TOLERANCE, torch.float64, 1e-3)
    same, few = saved_and_steps()
    assert (same, many > 2 * few) == (saved, True)


def test_without_the_flag_results_are_plain_and_a_warning_names_it(beats):
    truth = beats()
    with pytest.warns(UserWarning, match="differentiable=True"):
        assert not frechet_mean(truth.curves.clone().requires_grad_()).mean.requires_grad
    with pytest.warns(UserWarning, match="differentiable=True"):
        assert not register(truth.curves, truth.mean.clone().requires_grad_()).residuals.requires_grad
