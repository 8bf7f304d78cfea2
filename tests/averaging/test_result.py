import numpy as np
import pytest
import torch
from scipy import stats

from torchfrechet import TranslationWarp, frechet_mean, procrustes_mean


@pytest.mark.parametrize("warp", [None, TranslationWarp(), TranslationWarp(periodic=False)], ids=repr)
def test_a_landmark_on_the_mean_is_found_on_every_curve_and_back(warp, beats):
    truth = beats(warp=warp, noise=0.005)
    result = frechet_mean(truth.curves, warp=warp)
    landmarks = torch.tensor([0.0, 0.4, 0.72])
    found = result.to_curve_time(landmarks)
    torch.testing.assert_close(found, truth.warp.map_points(landmarks, -truth.theta), atol=0.004, rtol=0)
    torch.testing.assert_close(result.to_mean_time(found), landmarks.expand(24, -1))
    with pytest.raises(ValueError, match="units of the window"):
        result.to_curve_time([115])


@pytest.mark.parametrize("options", [{"noise": 0.02}, {"noise": 0.1, "variation": 0.01}], ids=str)
def test_95_percent_intervals_hold_the_true_landmarks_about_that_often(options, beats):
    points, covered = torch.linspace(0.1, 0.9, 9), []
    for truth in (beats(n_curves=40, seed=seed, **options) for seed in range(12)):
        result = frechet_mean(truth.curves)
        wrong = result.to_curve_time(points) - truth.warp.map_points(points, -truth.theta)
        covered.append(wrong.abs() < 1.96 * result.landmark_error(points))
    assert 0.90 < torch.cat(covered).float().mean() < 0.98


def test_a_landmark_is_sure_on_a_steep_wave_and_unsure_where_the_curve_is_flat(beats):
    steep, gentle, flat = frechet_mean(beats(n_curves=60).curves).landmark_error([0.42, 0.66, 0.93]).mean(0)
    assert 2 * steep < gentle < flat / 2


def test_the_error_of_a_shift_is_near_the_bound_of_cramer_and_rao(beats):
    truth = beats(warp=TranslationWarp(), n_curves=100, noise=0.05)
    fine = beats(warp=TranslationWarp(), length=16_000, n_curves=1).mean.double()
    bound = 0.05 / (160 * (16_000 * fine.diff()).square().mean()).sqrt()
    errors = frechet_mean(truth.curves, warp=truth.warp).landmark_error([0.5])
    assert 1 < errors.mean() / bound < 1.3


def test_the_papers_methods_have_no_landmark_error_and_say_so(beats):
    with pytest.raises(ValueError, match="default method"):
        procrustes_mean(beats(spread=0.005).curves).landmark_error([0.5])


def test_theta_fits_the_results_warp_and_differs_from_the_alignment_by_one_warp_that_all_share(beats):
    result = frechet_mean(beats(spread=0.03).curves)
    shared = result.warp.map_points(result.positions.clamp(0, 1), result.theta)[:, 20:-20]
    torch.testing.assert_close(shared, shared[:1].expand_as(shared), atol=1e-5, rtol=0)
    torch.testing.assert_close(shared[0], result.time[20:-20], atol=0.01, rtol=0)


def test_the_warps_apply_to_other_channels_at_any_rate(beats, rms):
    truth, finer = beats(noise=0.005), beats(length=400, noise=0)
    result = frechet_mean(truth.curves)
    torch.testing.assert_close(result.apply(2 * truth.curves), 2 * result.aligned)
    assert rms(result.apply(finer.curves[:, None]) - finer.mean) < 0.01
    assert result.apply(truth.curves, mask=truth.curves < 0.5)[:, 64].isnan().all()


def test_slopes_and_residuals_describe_each_curve(beats):
    result = frechet_mean(beats().curves)
    slopes = np.diff(result.positions) / np.diff(np.linspace(0, 1, 160))
    np.testing.assert_allclose(result.min_slope, slopes.min(1), rtol=1e-5)
    np.testing.assert_allclose(result.max_slope, slopes.max(1), rtol=1e-5)
    torch.testing.assert_close(result.residuals, (result.aligned - result.mean).square().mean(1).sqrt())


def test_without_timing_the_band_is_students_interval(beats):
    mask = torch.rand(24, 160) > 0.1
    result = frechet_mean(beats().curves.double(), mask=mask, groups=[0] * 23 + [1])
    aligned = result.aligned[:23]
    error = stats.sem(aligned, nan_policy="omit")
    expected = stats.t.interval(0.9, aligned.isfinite().sum(0) - 1, aligned.nanmean(0), error)
    for edge, reference in zip(result.confidence_band(0.9, timing=False), expected, strict=True):
        torch.testing.assert_close(edge[0], torch.as_tensor(reference))
        assert edge[1].isnan().all()


def test_the_band_covers_the_true_mean_even_on_its_flanks(beats):
    draws = [beats(zero_sum=False, seed=seed) for seed in range(40)]
    result = frechet_mean(torch.cat([draw.curves for draw in draws]), groups=torch.arange(40).repeat_interleave(24))
    lower, upper = result.confidence_band()
    covered = ((lower < draws[0].mean) & (draws[0].mean < upper)).float()
    assert 0.92 < covered.mean() < 0.98
    assert covered[:, 58:76].mean() > 0.88


def test_autocast_leaves_a_landmarks_error_as_it_is(beats):
    result = frechet_mean(beats(n_curves=12).curves.float())
    with torch.autocast("cpu", torch.bfloat16):
        errors = result.landmark_error([0.4])
    torch.testing.assert_close(errors, result.landmark_error([0.4]))
