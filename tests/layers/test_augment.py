import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import DiffeomorphicWarp, RandomWarp, TranslationWarp

RAMPS = torch.linspace(0, 1, 101).expand(2000, -1)  # a warped ramp is the warp itself


def test_nothing_changes_in_eval_mode_or_at_zero_strength():
    curves = torch.randn(4, 2, 30)
    assert torch.equal(RandomWarp().eval()(curves), curves)
    assert torch.equal(RandomWarp(0)(curves), curves)


@pytest.mark.parametrize(("warp", "factor"), [(None, 0.7), (TranslationWarp(periodic=False), 1.0)])
def test_samples_move_as_far_as_documented_and_either_way(warp, factor):
    moves = (RandomWarp(0.02, warp=warp)(RAMPS) - RAMPS)[:, 25:75]
    assert moves.std() == pytest.approx(factor * 0.02, rel=0.06)
    assert moves.mean(0).abs().max() < 0.002


@given(strength=st.floats(0.001, 0.1), length=st.integers(2, 200))
def test_warps_are_increasing_and_keep_the_ends(strength, length):
    warped = RandomWarp(strength)(torch.linspace(0, 1, length).expand(5, -1))
    assert (warped.diff() > 0).all()
    torch.testing.assert_close(warped[:, [0, -1]], torch.tensor([0.0, 1.0]).expand(5, -1))


def test_channels_share_a_warp_and_curves_do_not():
    warped = RandomWarp()(RAMPS[:2, None].expand(-1, 3, -1))
    torch.testing.assert_close(warped[:, 0], warped[:, 2])
    assert (warped[0] - warped[1]).abs().max() > 0.005


def test_a_seed_repeats_the_warps_and_a_second_call_does_not():
    torch.manual_seed(1)
    first, second = RandomWarp()(RAMPS[:3]), RandomWarp()(RAMPS[:3])
    torch.manual_seed(1)
    assert torch.equal(RandomWarp()(RAMPS[:3]), first)
    assert not torch.equal(first, second)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_output_follows_the_input_and_passes_gradients(dtype, device):
    curves = torch.randn(3, 2, 40, dtype=dtype, device=device, requires_grad=True)
    warped = RandomWarp()(curves)
    assert (warped.shape, warped.dtype, warped.device) == (curves.shape, dtype, curves.device)
    warped.sum().backward()
    assert curves.grad.float().mean().item() == pytest.approx(1, abs=0.02)  # interpolation weights sum to one


def test_it_stores_nothing_and_runs_on_the_meta_device():
    assert not RandomWarp().state_dict()
    assert RandomWarp()(torch.empty(3, 40, device="meta")).is_meta


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: RandomWarp(-0.1), ValueError, "strength must be finite and at least 0"),
        (lambda: RandomWarp(DiffeomorphicWarp()), TypeError, "strength must be a number"),
        (lambda: RandomWarp(warp="fast"), TypeError, "warp must be"),
        (lambda: RandomWarp()(torch.zeros(9)), ValueError, r"\(batch, length\)"),
        (lambda: RandomWarp()(torch.full((2, 9), torch.nan)), ValueError, "NaN"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
