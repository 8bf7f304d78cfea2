"""Curves that need the global search, many B-splines, or free ends."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

from torchfrechet import SplineWarp, TranslationWarp, frechet_mean, register
from torchfrechet.simulate import deformable_model

TIME = torch.linspace(0, 1, 200)
every_seed = pytest.mark.parametrize("seed", range(3))
weak_trials_may_be_marked = pytest.mark.filterwarnings("ignore::torchfrechet.AlignmentWarning")


def bump(time, centre, width):
    return torch.exp(-0.5 * ((time - centre) / width) ** 2)


def uniform(seed, low, high, *shape):
    return torch.tensor(np.random.default_rng(seed).uniform(low, high, shape), dtype=torch.float32)


@every_seed
def test_a_narrow_wave_is_found_anywhere_in_the_window(seed):
    centres = uniform(seed, 0.15, 0.85, 30, 1)
    result = frechet_mean(bump(TIME, centres, 0.02) + 0.03 * torch.randn(30, 200))
    torch.testing.assert_close(result.to_curve_time([centres.mean()]), centres, atol=0.005, rtol=0)


@every_seed
@weak_trials_may_be_marked
def test_the_latency_of_sparse_spike_trains_is_found(seed):
    latency, delays = uniform(seed, 0, 0.5, 40, 1, 1), uniform(seed + 10, 0.1, 0.4, 20, 1)
    spikes = torch.poisson(0.02 + 0.4 * bump(TIME[::2], latency + delays, 0.02))
    found = frechet_mean(gaussian_filter1d(spikes.numpy(), 2)).to_curve_time([0.5])
    assert np.corrcoef(found[:, 0], latency.flatten())[0, 1] > 0.98


@every_seed
@weak_trials_may_be_marked
def test_idle_channels_do_not_outvote_the_few_that_respond(seed):
    latency = uniform(seed, 0.15, 0.85, 45, 1, 1)
    spikes = torch.poisson(0.02 + 1.5 * (torch.arange(80) < 2)[:, None] * bump(TIME[::2], latency, 0.02))
    found = frechet_mean(gaussian_filter1d(spikes.numpy(), 2)).to_curve_time([0.5])
    assert np.corrcoef(found[:, 0], latency.flatten())[0, 1] > 0.98


def test_register_reaches_a_template_far_from_the_curves():
    aligned = register(bump(TIME, torch.linspace(0.3, 0.85, 12)[:, None], 0.04), bump(TIME, 0.2, 0.04)).aligned
    assert (aligned.argmax(1) - 40).abs().max() <= 1


@every_seed
@pytest.mark.parametrize("warp", [TranslationWarp(periodic=True), SplineWarp(6, periodic=True)], ids=repr)
def test_cycles_that_start_anywhere_are_aligned(warp, seed):
    phase = 2 * torch.pi * (torch.arange(40) / 40 + uniform(seed, 0, 1, 25, 1))
    cycles = torch.stack([phase.sin(), (2 * phase).cos() + phase.cos()], 1) + 0.05 * torch.randn(25, 2, 40)
    assert frechet_mean(cycles, warp=warp).aligned.std(0).mean() < 0.06


def test_a_periodic_warp_follows_seasons_that_come_early_and_late(rms):
    warp = SplineWarp(5, periodic=True)
    truth = deformable_model(lambda t: torch.sin(4 * torch.pi * t) + torch.cos(2 * torch.pi * t), warp=warp, noise=0.02)
    assert rms(frechet_mean(truth.curves, warp=warp).theta - truth.theta) < 0.15 * rms(truth.theta)


@every_seed
def test_the_ends_move_when_whole_curves_are_shifted_and_nothing_is_nan(seed):
    shifts = uniform(seed, -0.08, 0.08, 20, 1)
    result = frechet_mean(torch.cos(5 * torch.pi * (TIME - shifts)))
    torch.testing.assert_close(
        result.positions[:, 20:-20], (TIME + shifts - shifts.mean())[:, 20:-20], atol=2e-3, rtol=0
    )
    assert result.theta.shape == (20, result.warp.n_params)
    assert result.aligned.isfinite().all()


def test_the_ends_stay_when_the_curves_do_not_move_them():
    truth = deformable_model(lambda t: torch.sin(4 * torch.pi * t) + t, n_curves=30, noise=0.02)
    ends = frechet_mean(truth.curves).positions[:, [0, -1]]
    torch.testing.assert_close(ends, torch.tensor([0.0, 1.0]).expand_as(ends), atol=1e-6, rtol=0)


def test_many_narrow_peaks_get_many_splines_and_a_heartbeat_few(beats):
    centres, heights = uniform(0, 0.04, 0.96, 40), uniform(1, 0.05, 1, 40)

    def chromatogram(time):
        return (heights * bump(time[..., None], centres, 0.0012)).sum(-1)

    truth = deformable_model(chromatogram, warp=SplineWarp(25), n_curves=12, length=3000, spread=0.002, noise=0.002)
    result = frechet_mean(truth.curves)
    wrong = result.to_curve_time(centres) - truth.warp.map_points(centres, -truth.theta)
    assert (wrong.abs() < 1 / 3000).float().mean() > 0.95
    assert result.warp.n_params > 2 * frechet_mean(beats(length=3000).curves).warp.n_params


def test_a_small_peak_is_aligned_beside_one_a_hundred_times_as_tall():
    time, moves = torch.linspace(0, 1, 2000), uniform(0, -0.004, 0.004, 2, 20, 1)
    curves = 100 * bump(time, 0.25 + moves[0], 0.002) + bump(time, 0.7 + moves[1], 0.002) + 0.01 * torch.randn(20, 2000)
    peaks = frechet_mean(curves).aligned[:, 1000:].argmax(1)
    assert (peaks - peaks.median()).abs().max() <= 1


def test_a_peak_a_hundredth_as_tall_as_its_neighbours_is_aligned_too():
    time, moves = torch.linspace(0, 1, 4000), uniform(0, -0.003, 0.003, 3, 20, 1)
    heights = uniform(1, 0.7, 1.3, 3, 20, 1) * torch.tensor([1, 0.01, 1])[:, None, None]
    peaks = bump(time - moves, torch.tensor([0.3, 0.55, 0.8])[:, None, None], uniform(2, 5e-4, 7e-4, 3, 20, 1))
    found = frechet_mean((heights * peaks).sum(0)).aligned[:, 2000:2400].argmax(1)
    assert (found - found.median()).abs().max() <= 2


@pytest.mark.parametrize("seed", range(4))
def test_a_gain_does_not_stand_in_for_the_shift_of_a_sine(seed):
    shifts = torch.tensor(np.random.default_rng(seed).normal(0, 0.04, (20, 1)), dtype=torch.float32)
    curves = torch.sin(4 * torch.pi * (TIME + shifts))
    assert frechet_mean(curves).aligned[:, 20:-20].var(0).sum() < 0.01 * curves[:, 20:-20].var(0).sum()
