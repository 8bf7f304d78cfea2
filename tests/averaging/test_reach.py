"""One curve aligned to another: any smooth warp is found, and no curve depends on its companions."""

import warnings

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from torchfrechet import AlignmentWarning, SplineWarp, TranslationWarp, frechet_mean, register
from torchfrechet.simulate import deformable_model

pytestmark = pytest.mark.filterwarnings("ignore::torchfrechet.AlignmentWarning")
LENGTH = 200
TIME = np.linspace(0, 1, LENGTH)


def wiggles(rng, *shape, blur=4):
    curves = gaussian_filter1d(rng.standard_normal(shape), blur, mode="wrap")
    return curves / curves.std(-1, keepdims=True)


def bends(rng, count, time, speed=3):
    """Warps that fix 0 and 1, and whose speed varies `speed`-fold. They repeat, and are of no family of ours."""
    depth, waves, phase = (speed - 1) / (speed + 1), rng.integers(1, 3, (count, 1)), rng.uniform(0, 7, (count, 1))
    return time + depth * (np.sin(2 * np.pi * waves * time + phase) - np.sin(phase)) / (2 * np.pi * waves)


def read(templates, times, rng, noise=0.05):
    """Each of the repeating `templates`, which spans a window and a half, at its row of `times`."""
    knots = np.linspace(-0.25, 1.25, templates.shape[1])
    return np.stack([CubicSpline(knots, y)(t) for y, t in zip(templates, times, strict=True)]) + rng.normal(
        0, noise, times.shape
    )


def errors(result, seen_at, grid=TIME):
    """In samples: a curve that shows the template's times `seen_at` must be read where those are the `grid`."""
    found = np.stack([np.interp(p, grid, s) for p, s in zip(result.positions.numpy(), seen_at, strict=True)])
    inside = (grid > seen_at[:, :1]) & (grid < seen_at[:, -1:])
    return np.abs(found - grid).mean(1, where=inside) * len(grid)


@pytest.mark.parametrize("kind", ["fixed ends", "free ends", "gain", "mask"])
def test_a_warp_whose_speed_varies_threefold_is_found(kind):
    rng = np.random.default_rng(1)
    shapes, times = wiggles(rng, 20, 300), bends(rng, 20, TIME)
    times = times + rng.uniform(-0.15, 0.15, (20, 1)) * (kind == "free ends")
    curves = read(shapes, times, rng)
    if kind == "gain":
        curves = 3 + curves * rng.uniform(0.1, 10, (20, 1)) * (1 + 0.2 * np.sin(3 * TIME))
    mask = (rng.random(curves.shape) > 0.2) & (np.abs(TIME - 0.5) > 0.03) if kind == "mask" else None
    result = register(curves, read(shapes, np.tile(TIME, (20, 1)), rng, 0), mask=mask)
    assert np.median(errors(result, times)) < 0.25
    assert errors(result, times).max() < 2


def test_uneven_times_have_the_same_reach():
    rng = np.random.default_rng(2)
    shapes, uneven = wiggles(rng, 10, 300), TIME + 0.3 * TIME * (1 - TIME)
    curves = read(shapes, bends(np.random.default_rng(3), 10, uneven), rng)
    result = register(curves, read(shapes, np.tile(uneven, (10, 1)), rng, 0), time=uneven)
    grid = result.time.numpy()
    assert errors(result, bends(np.random.default_rng(3), 10, grid), grid).max() < 0.5


def test_many_channels_resolve_finer_bends():
    rng, time = np.random.default_rng(5), np.linspace(0, 1, 360)
    shapes = wiggles(rng, 64, 540)
    times = time + 0.5 * np.sin(32 * np.pi * time) / (32 * np.pi)
    curves = read(shapes, np.tile(times, (64, 1)), rng, 0.5)
    result = register(curves[None], read(shapes, np.tile(time, (64, 1)), rng, 0))
    assert errors(result, times[None], time).max() < 0.3


def test_a_cycle_that_starts_anywhere_and_winds_is_found():
    rng, time = np.random.default_rng(4), np.arange(LENGTH) / LENGTH
    shapes = wiggles(rng, 100, LENGTH)
    times = bends(rng, 100, time) + rng.random((100, 1))
    curves = np.stack([np.interp(t, time, y, period=1) for y, t in zip(shapes, times, strict=True)])
    aligned = register(curves, shapes, warp=SplineWarp(26, periodic=True)).aligned.numpy()
    assert (aligned - shapes).std(1).max() < 0.1


def test_a_long_curve_with_many_bends_is_found():
    rng, time = np.random.default_rng(5), np.linspace(0, 1, 2000)
    shape = wiggles(rng, 1, 3000, blur=10)
    times = time[None] + 0.45 * np.sin(20 * np.pi * time) / (20 * np.pi) + 0.03 * np.sin(np.pi * time)
    assert errors(register(read(shape, times, rng), read(shape, time[None], rng, 0)), times, time) < 0.5


def test_a_pair_that_no_warp_can_match_is_misaligned_alone_and_in_a_batch():
    rng = np.random.default_rng(6)
    templates = wiggles(rng, 12, LENGTH)
    curves = np.concatenate([wiggles(rng, 4, LENGTH), templates[4:]]) + rng.normal(0, 0.05, templates.shape)
    with pytest.warns(AlignmentWarning, match="4 of 12"):
        assert register(curves, templates).misaligned.tolist() == [True] * 4 + [False] * 8
    assert [bool(register(curves[j], templates[j]).misaligned) for j in (0, 11)] == [True, False]


def test_register_finds_on_a_mean_what_the_mean_found():
    time, shifts = torch.linspace(0, 1, 100), 0.07 * torch.randn(2000, 1)
    curves = (-(((time - shifts - 0.35) / 0.05) ** 2)).exp() + 0.7 * (-(((time - shifts - 0.65) / 0.06) ** 2)).exp()
    curves = curves + 0.1 * torch.randn(2000, 100)
    peaks = torch.tensor([0.35, 0.65])
    found = register(curves, frechet_mean(curves).mean).to_curve_time(peaks)
    assert ((found - peaks - shifts).abs().amax(1) > 0.04).sum() <= 10


def test_a_masked_mean_that_holds_nan_is_a_template(beats):
    truth = beats(spread=0.02)
    mask = (torch.linspace(0, 1, 160) < 0.85).expand(24, -1)
    mean = frechet_mean(truth.curves, mask=mask).mean
    assert mean.isnan().any()
    assert (register(truth.curves, mean).aligned.argmax(1) - mean.nan_to_num().argmax()).abs().max() <= 1


def test_a_narrow_companion_changes_no_other_curve_or_group():
    rng = np.random.default_rng(7)
    templates = np.concatenate([wiggles(rng, 3, 800, blur=40), wiggles(rng, 1, 800, blur=2)])
    curves = np.roll(templates, 5, 1) + rng.normal(0, 0.05, templates.shape)
    together, apart = register(curves, templates), register(curves[:3], templates[:3])
    assert together.warp.n_params > apart.warp.n_params
    torch.testing.assert_close(together.positions[:3], apart.positions, atol=1e-7, rtol=0)

    both = np.concatenate([curves[[0, 3]], templates[[0, 3]]])
    together, apart = frechet_mean(both, groups=list("abab")), frechet_mean(both[::2])
    assert together.warp.n_params > apart.warp.n_params
    torch.testing.assert_close(together.positions[::2], apart.positions, atol=1e-7, rtol=0)


def test_the_mean_does_not_jump_as_more_is_hidden(beats):
    truth, order = beats(spread=0.02), torch.rand(24, 160)
    curves = truth.curves * (0.5 + torch.rand(24, 1))
    means = torch.stack([frechet_mean(curves, mask=order > share).mean for share in torch.linspace(0.1, 0.45, 15)])
    steps = means.diff(dim=0).square().mean(1).sqrt()
    assert steps.max() < 2.5 * steps.median()


@pytest.mark.parametrize("warp", [None, TranslationWarp()], ids=repr)
def test_smooth_noise_that_outweighs_the_signal_is_not_lined_up(warp, rms):
    ratios = []
    for seed in range(5):
        truth = deformable_model(n_curves=15, warp=TranslationWarp(), spread=0.06, variation=0.4, noise=0.4, seed=seed)
        mean = frechet_mean(truth.curves, warp=warp).mean
        ratios.append(rms(mean - truth.mean) / rms(truth.curves.mean(0) - truth.mean))
    assert np.median(ratios) < 1.1


def test_shifts_are_found_under_smooth_noise_of_a_quarter_of_the_signal():
    warp, heights = TranslationWarp(periodic=True), []
    for seed in range(7):
        truth = deformable_model(n_curves=15, warp=warp, spread=0.06, variation=0.04, noise=0.04, seed=seed)
        heights.append(frechet_mean(truth.curves, warp=warp).mean.std() / truth.mean.std())
    assert min(heights) > 0.9


def test_cycles_whose_mean_cancels_exactly_are_aligned():
    phase = 2 * torch.pi * (torch.arange(20) + torch.arange(20)[:, None]) / 20
    cycles = phase.sin() + 0.6 * (2 * phase + 1).sin() + 0.01 * torch.randn(20, 20)
    assert frechet_mean(cycles, warp=TranslationWarp(periodic=True)).aligned.std(0).mean() < 0.03


@pytest.mark.parametrize("fill", [9.97e36, -3.4e38])
def test_a_fill_value_is_flagged_and_costs_no_other_curve(fill, beats, rms):
    truth = beats()
    curves = truth.curves.clone()
    curves[-1, 60] = fill
    clean = frechet_mean(curves[:-1]).mean
    assert rms(frechet_mean(curves, robust=True).mean - clean) < 0.02
    assert rms(frechet_mean(curves, weights=torch.arange(24) < 23).mean - clean) < 0.001
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = register(curves, truth.mean)
    assert (result.misaligned.nonzero().tolist(), len(caught)) == ([[23]], 1)
    torch.testing.assert_close(result.positions[:-1], register(curves[:-1], truth.mean).positions)


def test_a_fill_value_is_flagged_even_where_it_looks_like_the_templates_peak(beats):
    truth = beats(n_curves=40)
    curves = truth.curves.clone()
    curves[range(40), range(0, 160, 4)] = 9.97e36
    with warnings.catch_warnings(action="ignore"):
        assert register(curves, truth.mean).misaligned.all()
