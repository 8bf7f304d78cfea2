import copy
import pickle
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close

from torchfrechet import FrechetNorm, RunningMean, SplineWarp, TranslationWarp


def waves(delays, length=48):
    """`(batch, 2, length)`."""
    lags = torch.linspace(0, 1, length) - torch.as_tensor(delays).view(-1, 1, 1) - torch.tensor([[0.4], [0.6]])
    return torch.exp(-0.5 * (lags / 0.06) ** 2)


DELAYS = torch.linspace(-0.08, 0.08, 6)


def assert_aligned(curves, delay=0.0):
    assert_close(curves, waves(delay).expand_as(curves).to(curves), atol=0.05, rtol=0)


@pytest.fixture
def layer():
    layer = FrechetNorm(2, 48)
    layer(waves(DELAYS))
    return layer.eval()


@pytest.mark.parametrize("warp", [None, TranslationWarp(periodic=False), SplineWarp(5, periodic=True)])
def test_it_aligns_the_first_batch_and_later_ones_without_any_weights(warp, device):
    layer = FrechetNorm(2, 48, warp=warp).to(device)
    assert_aligned(layer(waves(DELAYS).to(device)))
    assert_aligned(layer.eval()(3 * waves([0.15, -0.15]).to(device) + 2).sub(2) / 3)
    assert_aligned(layer.mean[None])
    assert not list(layer.parameters())


def test_until_it_has_a_mean_inputs_and_gradients_pass_unwarped():
    curves = waves(DELAYS).requires_grad_()
    aligned = FrechetNorm(2, 48).eval()(curves)
    assert_close(aligned, curves)
    assert_close(torch.autograd.grad(aligned.sum(), curves)[0], torch.ones_like(curves))


def test_in_eval_mode_an_output_depends_on_its_own_input_alone(layer):
    curves = torch.cat([waves([0.1, -0.05]) + 0.05 * torch.randn(2, 2, 48), 1e4 * torch.randn(2, 2, 48)])
    before = copy.deepcopy(layer.state_dict())
    assert_close(layer(curves)[:2], torch.cat([layer(curves[:1]), layer(curves[1:2])]), atol=1e-3, rtol=0)
    assert_close(layer.state_dict(), before, atol=0, rtol=0)


def test_training_moves_the_mean_to_the_average_timing_and_forgets_by_the_half_life():
    layer = FrechetNorm(2, 48, half_life=6)
    layer(waves(DELAYS - 0.06))
    assert_aligned(layer(waves(DELAYS + 0.06)), -0.06)
    assert_aligned(layer.mean[None], 0.02)
    assert layer.count == pytest.approx(9)


def test_the_displacements_are_the_delays(layer):
    aligned, displacements = layer(waves(DELAYS), return_displacements=True)
    assert_aligned(aligned)
    assert_close(displacements[:, 19:29], DELAYS[:, None].expand(-1, 10), atol=3e-3, rtol=0)


@pytest.mark.parametrize("training", [False, True])
def test_gradients_reach_the_input_through_the_warp(layer, training):
    """A delay changes a curve's displacements by as much, and its aligned self hardly at all."""
    delays = DELAYS.clone().requires_grad_()
    aligned, displacements = layer.train(training)(waves(delays), return_displacements=True)
    moves = torch.autograd.grad(displacements[:, 19:29].mean(1).sum(), delays, retain_graph=True)[0]
    assert_close(moves, torch.ones(6), atol=0.05, rtol=0)
    assert torch.autograd.grad(aligned[:, 0, 16].sum(), delays)[0].abs().max() < 1  # with the warp held it is 10


def test_gradients_agree_with_finite_differences(layer):
    curves = (waves(DELAYS) + 0.02 * torch.randn(6, 2, 48)).double().requires_grad_()
    direction, weights = torch.randn(2, 6, 2, 48).double()
    slopes = (torch.autograd.grad(layer(curves), curves, weights)[0] * direction).sum((1, 2))
    ahead, behind = (layer(curves.detach() + step * direction) for step in (1e-6, -1e-6))
    # The best path has no derivative, and a few steps do not quite forget it
    assert (slopes - ((ahead - behind) * weights).sum((1, 2)) / 2e-6).norm() < 0.05 * slopes.norm()


@pytest.mark.parametrize("by_mask", [False, True])
def test_padding_has_no_influence_and_gets_no_gradient(layer, by_mask):
    curves, lengths = [waves(0.07, 40), waves(-0.07, 70)], torch.tensor([40, 70])
    padded = torch.cat([nn.functional.pad(one, (0, 75 - one.shape[-1]), value=torch.nan) for one in curves])
    padding = padded.requires_grad_().isnan()
    given = {"mask": ~padding} if by_mask else {"lengths": lengths}
    aligned = layer(padded, **given)
    assert_close(aligned, torch.cat([layer(one) for one in curves]), atol=2e-3, rtol=0)
    gradient = torch.autograd.grad(aligned.sum(), padded)[0]
    assert gradient.isfinite().all() and not gradient[padding].any()
    fresh = FrechetNorm(2, 48)
    fresh(padded, **given)
    assert_aligned(fresh.mean[None])


@pytest.mark.parametrize("lengths", [None, [48] * 9])
def test_flat_curves_stay_and_those_that_are_not_finite_give_nan_and_stay_out_of_the_mean(lengths):
    curves = torch.cat([waves(DELAYS), torch.zeros(3, 2, 48)])
    curves[-2:, 0, 5] = torch.tensor([torch.nan, torch.inf])
    layer = FrechetNorm(2, 48)
    assert layer(curves[-2:]).isnan().all() and layer.count == 0
    aligned, displacements = layer(curves.requires_grad_(), lengths, return_displacements=True)
    assert_aligned(aligned[:6])
    assert not aligned[6].any() and not displacements[6].any()
    assert aligned[7:].isnan().all() and displacements[7:].isnan().all()
    assert torch.autograd.grad(aligned[:7].sum(), curves)[0].isfinite().all()
    assert_aligned(layer.mean[None] * 7 / 6)


def test_one_channel_needs_no_axis_and_arrays_will_do():
    assert_close(FrechetNorm(1, 48)(waves(DELAYS)[:, 0].numpy()), waves([0.0] * 6)[:, 0], atol=0.05, rtol=0)


def test_autocast_changes_nothing_and_half_precision_stays_out_of_the_mean(layer):
    twin, curves = copy.deepcopy(layer).train(), waves(DELAYS).requires_grad_()
    expected = layer.train()(curves)
    with torch.autocast("cpu", torch.bfloat16):
        aligned = twin(curves)
    assert_close(aligned, expected)
    assert_close(*(torch.autograd.grad(one.square().sum(), curves) for one in (aligned, expected)))
    aligned = twin.bfloat16()(curves.bfloat16())
    assert aligned.dtype == torch.bfloat16 and twin.mean.dtype == torch.float32
    assert_aligned(aligned)


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # dynamo's own, at any break in a graph
def test_a_compiled_model_trains_as_an_eager_one_does():
    model = nn.Sequential(nn.Conv1d(2, 2, 1), FrechetNorm(2, 48), nn.Flatten(), nn.Linear(96, 1))
    twin = copy.deepcopy(model)
    compiled = torch.compile(twin, backend="aot_eager")
    for curves in (waves(DELAYS), waves(DELAYS + 0.03)):
        for one in (model, compiled):
            one(curves).square().mean().backward()
    assert_close(twin.state_dict(), model.state_dict())
    assert_close([one.grad for one in twin.parameters()], [one.grad for one in model.parameters()])


def test_training_can_follow_inference_mode():
    layer, curves = FrechetNorm(2, 48), waves(DELAYS).requires_grad_()
    with torch.inference_mode():
        layer(waves(DELAYS))
    (layer(curves) + layer(curves)).sum().backward()
    assert curves.grad.any()


def test_the_mean_travels_by_state_dict_pickle_and_weight_averaging():
    model, curves = nn.Sequential(FrechetNorm(2, 48), nn.BatchNorm1d(2)), waves([0.1])
    averaged = AveragedModel(model)
    model(waves(DELAYS))
    averaged.update_parameters(model)
    with torch.device("meta"):
        loaded = FrechetNorm(2, 48)
    loaded.to_empty(device="cpu").load_state_dict(model[0].state_dict())
    for layer in (loaded, pickle.loads(pickle.dumps(model[0])), averaged.module[0]):
        assert_aligned(layer.eval()(curves))
    assert set(loaded.state_dict()) == {"version", "total", "coverage", "weight", "timed_weight"}
    with pytest.raises(RuntimeError, match="size mismatch"):
        FrechetNorm(2, 40).load_state_dict(loaded.state_dict())
    with pytest.raises(ValueError, match="format version 3"):
        loaded.load_state_dict(loaded.state_dict() | {"version": torch.tensor(3)})


def test_it_runs_on_fake_tensors():
    layer = FrechetNorm(1, 8, warp=SplineWarp(4), iterations=1)
    with FakeTensorMode() as mode:
        state = {name: mode.from_tensor(one) for name, one in layer.named_buffers()}
        aligned = torch.func.functional_call(layer, state, (torch.empty(3, 1, 10), torch.empty(3, dtype=torch.long)))
    assert aligned.shape == (3, 1, 8)


def test_no_tensor_strays_to_the_default_device():
    layer, running, curves = FrechetNorm(2, 48), RunningMean(half_life=9), waves(DELAYS)
    with torch.device("meta"):
        aligned = layer(curves)
        running.update(curves)
        running.merge(running)
    assert_aligned(torch.cat([aligned, running.mean[None]]))


def test_bad_input_is_refused(layer):
    for call, error, message in [
        (lambda: layer(torch.randn(4, 3, 48)), ValueError, r"shape \(batch, 2, samples\)"),
        (lambda: layer(torch.randn(48)), ValueError, "shape"),
        (lambda: layer(waves(DELAYS), [49] * 6), ValueError, "lengths must be from 2"),
        (lambda: layer(waves(DELAYS), mask=torch.ones(6, 48)), TypeError, "boolean"),
        (lambda: FrechetNorm(0, 48), ValueError, "channels"),
        (lambda: FrechetNorm(1, 48.0), TypeError, "length"),
        (lambda: FrechetNorm(1, 48, half_life=-1), ValueError, "half_life"),
        (lambda: FrechetNorm(1, 48, warp="spline"), TypeError, "warp"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_the_manuals_examples_average_a_stream_and_classify_by_timing():
    page, names = (Path(__file__).parents[2] / "docs" / "streams.md").read_text("utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    assert names["running"].mean.max() == pytest.approx(1, abs=0.03) and names["running"].count == 256
    assert_close(names["resumed"].mean, names["running"].mean)
    assert (names["aligned"].argmax(-1) - 50).abs().max() <= 1
    assert names["features"].shape == (32, 2, 101)
