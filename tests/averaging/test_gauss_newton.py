import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from torchfrechet import (
    AlignmentWarning,
    DiffeomorphicWarp,
    SplineWarp,
    TranslationWarp,
    _curves,
    frechet_mean,
    register,
)
from torchfrechet.simulate import deformable_model
from torchfrechet.warps import Warp
from torchfrechet.warps._compiling import Kernel


def bump(time, centre, width):
    return torch.exp(-0.5 * ((time - centre) / width) ** 2)


SHAPES = {
    "bumps": lambda t: bump(t, 0.3, 0.06) + 0.7 * bump(t, 0.7, 0.08),
    "burst": lambda t: bump(t, 0.5, 0.08) * torch.sin(60 * t),
    "step": lambda t: torch.tanh(20 * (t - 0.5)),
    "ten cycles": lambda t: torch.sin(20 * torch.pi * t),  # invisible at the coarsest scale
}
SMOOTH = DiffeomorphicWarp(6, integrator="fast", stretch_ends=True)


def oracle(truth):
    return truth.warp(truth.curves, -truth.theta).mean(0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("length", "noise"), [(50, 0.05), (200, 0.3), (5000, 0.1)])
def test_the_error_is_near_the_oracles_on_curves_that_are_not_ecg(shape, length, noise, rms):
    truth = deformable_model(SHAPES[shape], warp=SMOOTH, n_curves=30, length=length, noise=noise, seed=length)
    assert rms(frechet_mean(truth.curves).mean - truth.mean) < 1.4 * rms(oracle(truth) - truth.mean)


@pytest.mark.parametrize("colour", [0, 0.9])
def test_noise_is_not_aligned_when_the_curves_are_not_warped(colour, beats, rms):
    truth = beats(n_curves=60, spread=0, noise=0)
    noise = torch.tensor(lfilter([0.05], [1, -colour], np.random.default_rng(0).normal(size=(60, 160))))
    assert rms(frechet_mean(truth.curves + noise).mean - truth.mean) < 1.05 * rms(noise.mean(0))


def test_gains_and_offsets_are_not_taken_for_warps(beats, rms):
    truth = beats(spread=0, noise=0.005)
    result = frechet_mean(truth.curves * (0.5 + torch.rand(24, 1)) + torch.randn(24, 1))
    assert rms(result.positions - torch.linspace(0, 1, 160)) < 0.1 / 160


def test_warps_do_not_chase_the_error_of_interpolating_a_narrow_peak(rms):
    spikes = deformable_model(lambda t: bump(t, 0.3, 0.004) - bump(t, 0.6, 0.006), warp=SMOOTH, length=200, seed=200)
    assert rms(frechet_mean(spikes.curves).mean - spikes.mean) < 0.2 * rms(spikes.curves.mean(0) - spikes.mean)


def test_periodic_shifts_of_a_third_of_the_window_are_recovered(beats):
    shifts, warp = torch.linspace(-1 / 3, 1 / 3, 24)[:, None], TranslationWarp()
    theta = frechet_mean(warp(beats(spread=0).curves, shifts), warp=warp).theta
    torch.testing.assert_close(theta, shifts, atol=0.2 / 160, rtol=0)


def test_theta_sums_to_zero_and_the_warps_average_to_the_identity(beats):
    weights = torch.rand(24)
    result = frechet_mean(beats(spread=0.03).curves, weights=weights)
    torch.testing.assert_close(result.weights, weights / weights.sum())
    assert (result.weights @ result.theta).abs().max() < 1e-6
    torch.testing.assert_close(result.weights @ result.positions, torch.linspace(0, 1, 160), atol=2e-5, rtol=0)
    torch.testing.assert_close(result.mean, result.weights @ result.aligned)


@pytest.mark.parametrize("record", ["203", "207", "208", "233"])
def test_mixed_beats_are_not_squeezed(record, data):
    import wfdb

    signal = wfdb.rdrecord(str(data / "mitdb" / record), sampto=21600).p_signal.T
    marks = wfdb.rdann(str(data / "mitdb" / record), "atr", sampto=21600 - 156)
    peaks = [
        peak for peak, symbol in zip(marks.sample, marks.symbol, strict=True) if symbol not in "+~|[]" and peak > 100
    ]
    curves = np.stack([signal[:, peak - 100 : peak + 156] for peak in peaks])
    with pytest.warns(AlignmentWarning) as caught:
        results = [frechet_mean(leads) for leads in (curves, curves[:, 0], curves[:, 1])]
    assert record != "207" or len(caught) == 3  # three shapes, of which none is the majority's
    for result in results:
        assert 0.2 < result.min_slope.min() < result.max_slope.max() < 5


@pytest.mark.parametrize("size", [2, 1e3, 1e20])
def test_a_few_artefacts_cannot_drag_the_robust_mean(size, beats, rms):
    truth = beats()
    spoilt = torch.cat([truth.curves, size * torch.randn(4, 160).cumsum(1) / 10])
    with pytest.warns(AlignmentWarning):
        result, plain = frechet_mean(spoilt, robust=True), frechet_mean(spoilt)
    assert result.weights[24:].max() < 1e-6
    assert rms(result.mean - truth.mean) < 1.2 * rms(frechet_mean(truth.curves).mean - truth.mean)
    assert rms(plain.mean - truth.mean) > 0.05


@pytest.mark.parametrize("options", [{}, {"noise": 0.002, "variation": 0.02}, {"noise": 0.2}], ids=str)
def test_the_robust_mean_costs_under_a_tenth_on_clean_curves(options, beats, rms):
    for truth in (beats(seed=seed, **options) for seed in range(3)):
        curves = truth.curves * torch.linspace(0.8, 1.2, 24)[:, None]
        robust, plain = (rms(frechet_mean(curves, robust=flag).mean - truth.mean) for flag in (True, False))
        assert robust < 1.1 * plain


def test_half_the_samples_may_be_missing_and_a_channel_or_a_curve_altogether(beats, rms):
    truth = beats(n_curves=40)
    curves, mask = torch.stack([truth.curves, -truth.curves], 1), torch.rand(40, 2, 160) > 0.5
    mask[:20, 1] = mask[0] = mask[..., :3] = False
    result = frechet_mean(curves, mask=mask)
    assert result.mean[:, 0].isnan().all()
    assert result.residuals.isnan().tolist() == [True] + [False] * 39
    assert rms(result.mean[0, 8:] - truth.mean[8:]) < 0.4 * rms(truth.curves.mean(0) - truth.mean)


@pytest.mark.parametrize("warp", [None, TranslationWarp()])
def test_curves_of_unequal_length_each_span_the_window(warp, beats, rms):
    curves = [beats(length=length, warp=warp, noise=0.002).curves[j] for j, length in enumerate(range(114, 162, 2))]
    result = frechet_mean(curves, warp=warp)
    assert rms(result.mean - beats(warp=warp).mean) < 0.005
    torch.testing.assert_close(result.apply(curves), result.aligned, atol=1e-4, rtol=0)
    masks = [torch.arange(len(curve)) != 5 for curve in curves]
    gappy = [curve.where(mask, torch.nan) for curve, mask in zip(curves, masks, strict=True)]
    assert rms((frechet_mean(gappy, warp=warp, mask=masks).mean - result.mean)[10:]) < 0.002


@pytest.mark.parametrize("masked", [False, True])
def test_the_kernels_chunks_and_plain_torch_agree(masked, beats, monkeypatch):
    curves = torch.stack([beats().curves, beats(noise=0.1).curves], 1).double()
    options = {"groups": torch.arange(24) % 2, "mask": torch.rand(24, 160) > 0.1 if masked else None}
    fast = frechet_mean(curves, warp=DiffeomorphicWarp(integrator="fast", steps=12), **options)
    monkeypatch.setattr(_curves, "CPU_CHUNK", 1600)
    plain = frechet_mean(curves, warp=DiffeomorphicWarp(integrator="rk4", steps=12), **options)
    torch.testing.assert_close(fast.theta, plain.theta, atol=1e-5, rtol=0)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("warp", [None, SplineWarp(8, periodic=True), TranslationWarp(periodic=False)], ids=repr)
def test_the_path_that_a_gpu_takes_gives_what_the_kernels_give(warp, masked, beats, monkeypatch):
    truth = beats(noise=0.05)
    curves = torch.stack([beats().curves, truth.curves], 1).double()
    options = {"warp": warp, "mask": torch.rand(24, 2, 160) > 0.1 if masked else None}

    def solve():
        return frechet_mean(curves, groups=torch.arange(24) % 2, **options), register(curves, curves[0], **options)

    def only_the_path(kernel, *arguments, call=Kernel.__call__):
        assert kernel.__name__ == "_best_paths"
        call(kernel, *arguments)

    compiled = solve()
    monkeypatch.setattr(Warp, "uses_kernels", lambda *_: False)
    monkeypatch.setattr(Kernel, "__call__", only_the_path)
    for one, other in zip(compiled, solve(), strict=True):
        assert one.iterations == other.iterations
        torch.testing.assert_close(one.positions, other.positions, atol=1e-4, rtol=0)
        torch.testing.assert_close(one.landmark_error([0.4, 0.7]), other.landmark_error([0.4, 0.7]), atol=0, rtol=0.01)


def test_a_solve_leaves_the_number_of_threads_alone(beats):
    seen, threads = set(), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        frechet_mean(beats().curves, progress=lambda _: seen.add(torch.get_num_threads()))
    finally:
        torch.set_num_threads(threads)
    assert seen == {2}


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(-100, 100))
def test_order_and_baseline_do_not_matter(beats, seed, baseline):
    curves, order = beats(n_curves=8, seed=seed).curves.double(), torch.randperm(8)
    torch.testing.assert_close(frechet_mean(curves[order] + baseline).mean - baseline, frechet_mean(curves).mean)


@pytest.mark.parametrize("warp", [None, TranslationWarp(), TranslationWarp(periodic=False)], ids=repr)
def test_register_aligns_each_new_curve_on_its_own(warp, beats, rms):
    truth = beats(warp=warp, zero_sum=False)
    result = register(truth.curves, truth.mean, warp=warp)
    assert result.residuals.max() < 0.025
    assert rms(result.aligned - truth.mean) == pytest.approx(rms(result.residuals), rel=1e-4)
    torch.testing.assert_close(result.aligned, result.warp(truth.curves, -result.theta))
    torch.testing.assert_close(
        register(truth.curves[:1], truth.mean, warp=warp).theta, result.theta[:1], atol=1e-4, rtol=0
    )


def test_register_takes_a_single_curve_and_a_template_for_each_curve(beats, rms):
    truth = beats(noise=0.005)
    torch.testing.assert_close(
        register(truth.curves[3], truth.mean).theta, register(truth.curves, truth.mean).theta[3:4]
    )
    templates = beats(noise=0, seed=1).curves
    assert rms(register(truth.curves, templates).aligned - templates) < 0.1 * rms(truth.curves - templates)


def test_register_refuses_a_template_of_other_channels():
    with pytest.raises(ValueError, match=r"template must be shaped like one curve, \(2, 9\)"):
        register(torch.randn(3, 2, 9), torch.randn(9))


@pytest.mark.filterwarnings("ignore:1 of 100 curves locked")
@pytest.mark.parametrize("noise", [1, 3])
def test_a_signal_buried_in_noise_comes_out_no_worse_than_by_plain_averaging(noise, rms):
    truth = deformable_model(SHAPES["bumps"], warp=SMOOTH, n_curves=100, length=200, noise=noise)
    assert rms(frechet_mean(truth.curves).mean - truth.mean) < 1.15 * rms(truth.curves.mean(0) - truth.mean)


@pytest.mark.parametrize("gap", [0.1, 0.3])
def test_two_peaks_that_do_not_overlap_meet_halfway(gap):
    mean = frechet_mean(bump(torch.linspace(0, 1, 201), torch.tensor([[0.5 - gap / 2], [0.5 + gap / 2]]), 0.02)).mean
    assert (mean.argmax(), mean.max()) == (100, pytest.approx(1, abs=0.01))


def test_a_mixture_of_unlike_shapes_that_no_warp_helps_gets_a_warning_but_heavy_noise_does_not():
    time = torch.linspace(0, 1, 200)
    shapes = torch.stack([bump(time, 0.5, 0.1), -bump(time, 0.5, 0.1), (6 * torch.pi * time).sin() / 3])
    with pytest.warns(AlignmentWarning, match="Group unlike shapes"):
        frechet_mean(shapes.repeat(10, 1) + 0.02 * torch.randn(30, 200))
    with warnings.catch_warnings(record=True, action="always") as caught:
        frechet_mean(shapes[0] + torch.randn(30, 200))
    assert not [one for one in caught if "Group unlike shapes" in str(one.message)]


def test_steep_warps_are_recovered_from_clean_curves(rms):
    truth = deformable_model(lambda t: torch.sin(4 * torch.pi * t) + t, length=200, n_curves=20, spread=0.05)
    assert rms(frechet_mean(truth.curves, warp=truth.warp).theta - truth.theta) < 0.05 * rms(truth.theta)


def test_register_finds_the_warps_whatever_the_units_and_leaves_flat_curves_alone(beats):
    truth = beats(noise=0.005)
    curves = torch.cat([1000 * truth.curves + 5000, torch.zeros(1, 160)])
    with pytest.warns(AlignmentWarning, match="1 of 25"):
        result = register(curves, truth.mean)
    assert (result.aligned[:-1].argmax(1) - truth.mean.argmax()).abs().max() <= 1
    assert not result.theta[-1].any()


@pytest.mark.parametrize("spread", [0, 0.01])
def test_the_smallest_groups_converge_though_their_priors_rest_on_little(spread, beats):
    truth = beats(n_curves=600, spread=spread, noise=0.05, variation=0.03)
    assert register(truth.curves, truth.mean).iterations < 60
    assert frechet_mean(truth.curves, groups=torch.arange(600) // 3).iterations < 60
