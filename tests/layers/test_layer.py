"""What the layer computes and learns."""

import re
from itertools import product
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torchfrechet import (
    DiffeomorphicWarp,
    FrechetLoss,
    InverseConsistencyLoss,
    RegistrationLayer,
    SplineWarp,
    TranslationWarp,
)

SHIFTS = TranslationWarp(periodic=False)


def bumps(count, length=64, width=0.06):
    centres = 0.4 + 0.2 * torch.rand(count, 1, 1)
    return torch.exp(-(((torch.linspace(0, 1, length) - centres) / width) ** 2))


def randomized(layer, scale=0.3):
    nn.init.normal_(layer.head.weight, std=scale)
    return layer


def fit(model, loss, steps=60):
    optimizer = torch.optim.Adam(model.parameters(), 2e-3)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    model.eval().requires_grad_(False)


@pytest.mark.parametrize("warp", [None, DiffeomorphicWarp(), SHIFTS, TranslationWarp()])
@pytest.mark.parametrize("shape", [(3, 2), (1, 37), (3, 1, 128), (2, 3, 1001)])
def test_it_starts_as_the_identity_at_any_length(warp, shape):
    layer, curves = RegistrationLayer(shape[1] if len(shape) == 3 else 1, warp=warp), torch.randn(shape)
    assert not layer.predict_theta(curves).any()
    torch.testing.assert_close(layer(curves), curves, atol=1e-6 * shape[-1], rtol=0)


@pytest.mark.parametrize(
    ("warp", "loss_type"),
    [*product([None, SHIFTS], [FrechetLoss, InverseConsistencyLoss]), (SplineWarp(6), InverseConsistencyLoss)],
)
def test_it_learns_to_align_new_curves_one_at_a_time_and_leaves_their_mean_in_place(warp, loss_type):
    layer, curves, new = RegistrationLayer(1, warp=warp), bumps(32), bumps(20)
    fit(layer, lambda: loss_type(layer.warp)(curves, layer.predict_theta(curves)))
    aligned = torch.cat([layer(curve[None]) for curve in new])
    assert aligned.var(0).mean() < 0.05 * new.var(0).mean()
    assert aligned.mean(0).argmax().item() == pytest.approx(curves.argmax(-1).float().mean().item(), abs=1.5)


def test_it_learns_from_the_loss_of_a_task_alone():
    layer, curves = RegistrationLayer(1), bumps(32)
    model = nn.Sequential(layer, nn.Flatten())
    target = torch.exp(-(((torch.linspace(0, 1, 64) - curves.argmax(-1).float().mean() / 63) / 0.06) ** 2))
    fit(model, lambda: (model(curves) - target).square().mean())
    assert layer(curves).var(0).mean() < 0.05 * curves.var(0).mean()


@pytest.mark.parametrize("groups", [torch.zeros(12).long(), torch.arange(12) % 3])
def test_the_frechet_loss_scores_the_curves_that_the_layer_returns(groups):
    layer, curves = randomized(RegistrationLayer(1)).requires_grad_(False), bumps(12)
    for _ in range(120):
        theta = layer.predict_theta(curves)
    aligned = torch.cat([layer.eval()(curve[None]) for curve in curves])
    torch.testing.assert_close(aligned, layer.warp(curves, -theta), atol=1e-4, rtol=0)
    variance = torch.stack([aligned[groups == group].var(0, correction=0) for group in groups.unique()]).mean()
    torch.testing.assert_close(FrechetLoss(layer.warp)(curves, theta, groups=groups), variance, atol=0, rtol=1e-3)


def test_a_training_batch_of_one_is_aligned_as_in_eval_mode_and_gives_gradients():
    layer, curve = randomized(RegistrationLayer(1)), bumps(1)
    aligned = layer(curve)
    aligned.square().sum().backward()
    assert layer.head.weight.grad.any()
    torch.testing.assert_close(aligned, layer.eval()(curve))


@given(max_slope=st.floats(1.1, 50), scale=st.sampled_from([1.0, 1e3, 1e12]), training=st.booleans())
def test_slopes_keep_their_bound_whatever_the_weights(max_slope, scale, training):
    layer = randomized(RegistrationLayer(1, max_slope=max_slope), scale).double()
    layer.running_mean.copy_(-layer.eval().predict_theta(bumps(1))[0].detach())  # the worst that training could leave
    theta = layer.train(training).predict_theta(torch.cat([bumps(4), torch.randn(4, 1, 64)]).double())
    slopes = layer.warp.map_points(torch.linspace(0, 1, 201).double(), -theta).diff() * 200
    assert 1 / max_slope <= slopes.min() < slopes.max() <= max_slope


@given(st.floats(1.1, 50), st.floats(0.01, 0.5), st.sampled_from([1.0, 1e12]), st.booleans())
def test_a_spline_keeps_both_bounds_whatever_the_weights(max_slope, max_shift, scale, periodic):
    layer = RegistrationLayer(1, warp=SplineWarp(5, periodic=periodic), max_slope=max_slope, max_shift=max_shift)
    layer, grid = randomized(layer, scale).double().eval(), torch.linspace(0, 1, 201).double()
    layer.running_mean.copy_(-layer.predict_theta(bumps(1))[0].detach())
    positions = layer.warp.map_points(grid, -layer.predict_theta(torch.cat([bumps(4), torch.randn(4, 1, 64)]).double()))
    assert 1 / max_slope <= (200 * positions.diff()).min() < (200 * positions.diff()).max() <= max_slope
    assert (positions - grid).abs().max() <= max_shift


def test_shifts_reach_their_bound_and_no_further():
    encoder = nn.Sequential(nn.Flatten(), nn.Linear(64, 64, bias=False))
    layer = randomized(RegistrationLayer(1, warp=SHIFTS, encoder=encoder, max_shift=0.1), 1e4)
    curves = bumps(1) * torch.tensor([-1.0] + [1.0] * 99)[:, None, None]
    assert 0.098 < layer.predict_theta(curves).abs().max() <= 0.1


@pytest.mark.parametrize(("gain", "offset"), [(1000, 5000), (1e-30, 0), (1e30, 0)])
def test_theta_does_not_depend_on_units(gain, offset):
    layer, curves = randomized(RegistrationLayer(1)).eval(), bumps(4)
    expected = layer.predict_theta(curves)
    torch.testing.assert_close(layer.predict_theta(gain * curves + offset), expected, atol=1e-5, rtol=0)


def test_theta_hardly_depends_on_the_sampling_rate():
    layer, curves = randomized(RegistrationLayer(1)).eval(), bumps(4, 2001)
    fine, coarse = layer.predict_theta(curves), layer.predict_theta(curves[..., ::8])
    assert (fine - coarse).abs().max() < 0.02 * fine.std(0).max()


def test_flat_curves_stay_flat_with_finite_gradients():
    layer, curves = randomized(RegistrationLayer(2)), torch.full((3, 2, 50), 0.1, requires_grad=True)
    aligned = layer(curves)
    aligned.sum().backward()
    assert torch.equal(aligned, curves)
    assert all(tensor.grad.isfinite().all() for tensor in (curves, *layer.parameters()))


def test_the_users_encoder_sees_the_raw_curves_and_is_trained():
    encoder, curves, seen = nn.Sequential(nn.Flatten(), nn.Linear(64, 7)), bumps(16), []
    encoder.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    layer, before = RegistrationLayer(1, encoder=encoder, features=7), encoder[1].weight.clone()
    fit(layer, lambda: FrechetLoss(layer.warp)(curves, layer.predict_theta(curves)))
    assert torch.equal(seen[0], curves)
    assert not torch.equal(encoder[1].weight, before)
    assert layer(curves).var(0).mean() < 0.1 * curves.var(0).mean()


def test_numpy_integers_are_accepted():
    layer, counts = randomized(RegistrationLayer(1)).eval(), (1000 * bumps(3)).short()
    assert torch.equal(layer(counts.numpy()), layer(counts.float()))


@pytest.mark.parametrize(
    ("options", "curves", "error", "message"),
    [
        ({"channels": 0}, None, ValueError, "channels must be at least 1"),
        ({"warp": "fast"}, None, TypeError, "warp must be"),
        ({"encoder": nn.Flatten}, None, TypeError, "encoder must be an nn.Module instance"),
        ({"max_slope": 1}, None, ValueError, "max_slope must be finite and above 1"),
        ({"max_slope": 1e9}, None, ValueError, "max_slope must be below"),
        ({"warp": DiffeomorphicWarp(integrator="rk4", steps=2)}, None, ValueError, "more steps"),
        ({"max_shift": 0.1}, None, ValueError, "max_shift belongs to a TranslationWarp"),
        ({"warp": SHIFTS, "max_slope": 2}, None, ValueError, "max_slope belongs to a DiffeomorphicWarp"),
        ({"warp": SHIFTS, "max_shift": 0}, None, ValueError, "max_shift must be finite and above 0"),
        ({"encoder": nn.Flatten()}, torch.zeros(3, 2, 9), ValueError, r"\(3, 64\), got \(3, 18\)"),
        ({}, torch.zeros(3, 9, 2), ValueError, r"2 channel\(s\), got \(3, 9, 2\)"),
        ({}, torch.zeros(2, 9), ValueError, r"2 channel\(s\), got \(2, 9\)"),
        ({}, torch.zeros(0, 2, 9), ValueError, "must not be empty"),
        ({}, torch.full((3, 2, 9), torch.nan), ValueError, "NaN"),
    ],
)
def test_bad_input_is_named(options, curves, error, message):
    with pytest.raises(error, match=message):
        RegistrationLayer(**{"channels": 2} | options)(curves)


def test_a_batch_that_overflows_the_encoder_does_not_spoil_the_running_mean():
    layer = randomized(RegistrationLayer(1, encoder=nn.Flatten()), 1e30)
    with pytest.raises(ValueError, match="theta must be finite"):
        layer(1e30 * bumps(4))
    assert layer.running_mean.isfinite().all()


def test_the_example_in_the_docs_aligns_and_classifies():
    page, names = (Path(__file__).parents[2] / "docs" / "layer.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    curves, labels = names["new_curves"], names["new_labels"]
    assert names["accuracy"] > 0.95
    assert names["aligned"][labels == 0].var(0).mean() < 0.3 * curves[labels == 0].var(0).mean()
