"""Warps that carry their targets: labels, masks, event times and per-sample outputs."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad
from torch.testing import assert_close

from torchfrechet import (
    Alignment,
    FrechetNorm,
    RandomWarp,
    RegistrationLoss,
    SplineWarp,
    frechet_mean,
    invert_positions,
    resample,
)

FAMILIES = [None, SplineWarp(5), SplineWarp(5, periodic=True)]


def bumps(centres, length=100):
    return torch.exp(-0.5 * ((torch.linspace(0, 1, length) - torch.tensor(centres)[:, None]) / 0.05) ** 2)


def classes(curves):
    return 4 * (curves > 0.5)


@pytest.mark.parametrize("warp", FAMILIES)
def test_a_random_warps_positions_give_its_curves_and_move_labels_masks_and_events_with_them(warp, device):
    x, periodic = bumps([0.3, 0.5, 0.7], 200).to(device), bool(warp and warp.periodic)
    torch.manual_seed(1)
    warped, positions = RandomWarp(0.04, warp=warp)(x, return_positions=True)
    torch.manual_seed(1)
    assert warped.equal(RandomWarp(0.04, warp=warp)(x))
    assert_close(resample(x, positions, periodic=periodic), warped)

    labels, mask = (resample(one, positions, periodic=periodic) for one in (classes(x), x > 0.5))
    assert labels.unique().tolist() == [0, 4] and mask.dtype == torch.bool and mask.equal(labels > 0)
    assert (labels != classes(warped)).sum() <= 6 < (classes(x) != classes(warped)).sum()
    peaks = torch.tensor([[0.3], [0.5], [0.7]], device=device) * 199 / (199 + periodic)
    events = resample(invert_positions(positions, periodic=periodic), peaks, periodic=periodic)
    assert_close((199 + periodic) * events[:, 0], warped.argmax(1).float(), rtol=0, atol=0.6)


def test_in_eval_mode_the_positions_leave_everything_in_place():
    x = bumps([0.3, 0.6])
    warped, positions = RandomWarp().eval()(x, return_positions=True)
    assert warped.equal(x) and resample(classes(x), positions).equal(classes(x))


@pytest.mark.parametrize("warp", FAMILIES)
@pytest.mark.parametrize("before", [0, 13])
def test_padding_stays_in_place_and_never_enters_a_curves_labels(warp, before):
    x = pad(bumps([0.2, 0.5, 0.8] * 5, 80), (before, 40 - before), value=torch.nan)
    layout = {"mask": x.isfinite()} if before else {"lengths": [80] * 15}
    warped, positions = RandomWarp(0.05, warp=warp)(x, **layout, return_positions=True)
    labels = resample(classes(x).where(x.isfinite(), -100), positions, periodic=bool(warp and warp.periodic))
    assert (labels == -100).equal(x.isnan())
    assert ((labels != classes(warped)) & x.isfinite()).sum(1).max() <= 2


@given(st.integers(0, 99), st.sampled_from([*FAMILIES[1:], SplineWarp(5, fixed_ends=True)]))
def test_inverted_positions_are_those_of_minus_theta(seed, warp):
    theta = 0.03 * torch.randn(3, 5, generator=torch.Generator().manual_seed(seed)) + 0.4 * warp.periodic
    grid = warp.sampling.grid(200, theta)
    inverse, expected = (
        invert_positions(warp.map_points(grid, theta), periodic=warp.periodic),
        warp.map_points(grid, -theta),
    )
    inside = warp.periodic | ((expected >= 0) & (expected <= 1))
    assert_close(inverse[inside], expected[inside], rtol=0, atol=1e-4)


def test_outputs_come_back_from_behind_the_layer_to_each_curves_own_time_with_gradients():
    x = bumps([0.4, 0.45, 0.55, 0.6]).requires_grad_()
    aligned, positions = FrechetNorm(1, 100)(x, return_positions=True)
    back = resample(aligned, invert_positions(positions))
    assert_close(back, x, rtol=0, atol=0.01)
    assert torch.autograd.grad(back.sum(), x)[0].isfinite().all()


def test_linear_reading_is_numpys_and_keeps_probabilities():
    probabilities, positions = torch.rand(2, 3, 9).mul(9).softmax(1), 1.2 * torch.rand(2, 20) - 0.1
    found = resample(probabilities, positions, mode="linear")
    assert_close(found.sum(1), torch.ones(2, 20))
    np.testing.assert_allclose(
        found[1, 2], np.interp(positions[1], np.linspace(0, 1, 9), probabilities[1, 2]), atol=1e-6
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: resample(torch.ones(2, 9), torch.rand(3, 9)), "batch of positions"),
        (lambda: resample(torch.ones(2, 9), torch.rand(9)), r"positions must have shape \(batch, m\)"),
        (lambda: resample(torch.ones(2, 9), torch.rand(2, 9), mode="spline"), "mode must be one of"),
        (lambda: resample([[1, 2]], [[torch.nan]]), "positions must be finite"),
        (lambda: invert_positions(0.01 * torch.randn(2, 9)), "must rise.*displacements"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("form", ["tensor", "array", "finer", "list", "uneven"])
def test_an_alignment_moves_classes_without_making_up_any(form):
    centres = [0.4, 0.47, 0.53, 0.6]
    time = torch.linspace(0, 1, 100) ** 1.2 if form == "uneven" else None
    curves = bumps(centres) if time is None else torch.exp(-0.5 * ((time - torch.tensor(centres)[:, None]) / 0.05) ** 2)
    labels = {
        "array": classes(curves).numpy(),
        "finer": classes(bumps(centres, 300)),
        "list": [classes(bumps([centre], 70 + 10 * j)[0]) for j, centre in enumerate(centres)],
    }.get(form, classes(curves))
    result = frechet_mean(curves, time=time)
    moved = result.apply(labels, mode="nearest")
    assert moved.dtype == torch.int64 and moved.unique().tolist() == [0, 4]
    assert (moved != classes(bumps([0.5], moved.shape[1]))).float().mean(1).max() <= 0.025
    smooth = result.apply(labels, mode="linear")
    assert smooth.min() == 0 and smooth.max() == 4 and (smooth - moved).abs().max() < 3


def test_masked_classes_come_out_as_nan():
    curves, mask = bumps([0.45, 0.55]), (torch.arange(100) > 10).expand(2, -1)
    moved = frechet_mean(curves).apply(classes(curves), mask=mask, mode="nearest")
    assert moved[:, :4].isnan().all() and moved[:, 20:].unique().tolist() == [0, 4]


def test_the_losss_alignment_remembers_the_lengths_also_once_saved(tmp_path):
    x = torch.cat([pad(bumps([0.4], 60), (0, 40), value=torch.nan), bumps([0.6])])
    result = RegistrationLoss().align(x, bumps([0.5, 0.5]), lengths=[60, 100], target_lengths=[100, 100])
    result.save(tmp_path / "a.npz")
    for one in (result, Alignment.load(tmp_path / "a.npz")):
        assert_close(one.apply(x), result.aligned, rtol=0, atol=0.01)
        assert (one.apply(classes(x), mode="nearest") != classes(bumps([0.5]))).sum(1).max() <= 2
    finer = torch.cat([pad(bumps([0.4], 120), (0, 80)), bumps([0.6], 200)])
    assert (result.apply(finer, lengths=[120, 200]).argmax(1) - 99.5).abs().max() <= 1
