import warnings

import pytest
import torch

from torchfrechet import AlignmentWarning, DiffeomorphicWarp, TranslationWarp, frechet_mean, register

TIME = torch.linspace(0, 1, 160)
STRANGERS = {
    "noise": lambda curves: 0.25 * torch.randn_like(curves),
    "drift": lambda curves: 0.05 * torch.randn_like(curves).cumsum(1),
    "inverted": lambda curves: -curves,
    "reversed": lambda curves: curves.flip(1),
    "another beat": lambda curves: torch.sin(9 * TIME) * (TIME - 0.5).abs().lt(0.3) + 0.02 * torch.randn_like(curves),
}


@pytest.mark.parametrize("kind", STRANGERS)
def test_curves_that_share_no_shape_are_marked_and_counted(kind, beats):
    curves = beats(n_curves=40).curves
    curves[:3] = STRANGERS[kind](curves[:3])
    with pytest.warns(AlignmentWarning, match="3 of 40 curves.*robust=True"):
        assert frechet_mean(curves).misaligned.tolist() == [True] * 3 + [False] * 37


def test_curves_that_a_stiff_warp_leaves_on_the_wrong_wave_are_marked(beats):
    truth = beats(n_curves=40, spread=0.003)
    curves = torch.cat([truth.curves[:2].roll(-50, 1), truth.curves[2:]])
    with pytest.warns(AlignmentWarning, match="2 of 40"):
        result = register(curves, truth.mean, warp=DiffeomorphicWarp(3, integrator="fast"))
    assert result.misaligned.tolist() == ((result.aligned.argmax(1) - 64).abs() > 3).tolist()


@pytest.mark.parametrize("options", [{"noise": 0}, {"noise": 0.3}, {"variation": 0.03}, {"spread": 0.04}], ids=str)
def test_under_one_good_curve_in_a_hundred_is_marked(options, beats):
    curves = beats(n_curves=400, **options).curves * (0.7 + 0.6 * torch.rand(400, 1))
    with warnings.catch_warnings(action="ignore", category=AlignmentWarning):
        assert frechet_mean(curves, groups=torch.arange(400) // 40).misaligned.sum() < 4


def test_a_burst_of_noise_is_no_wrong_wave(beats):
    curves = beats(n_curves=40).curves
    curves[0] += 0.1 * torch.randn(160)
    assert not frechet_mean(curves).misaligned.any()


@pytest.mark.parametrize("level", [0, 3])
def test_a_flat_curve_gets_the_identity_and_moves_no_other(level, beats):
    curves = beats().curves
    with pytest.warns(AlignmentWarning, match="1 of 25"):
        result = frechet_mean(torch.cat([curves, torch.full((1, 160), level)]))
    assert not result.theta[-1].any()
    torch.testing.assert_close(result.positions[-1], TIME)
    torch.testing.assert_close(result.positions[:-1], frechet_mean(curves).positions, atol=1e-4, rtol=0)
    assert result.landmark_error([0.5])[-1].isnan()


def features(channels, length=400):
    """Smooth noise, whose waves are about ten samples wide."""
    taps = torch.exp(-0.5 * (torch.arange(-12, 13) / 4) ** 2)
    return torch.nn.functional.conv1d(torch.randn(channels, 1, length + 24), taps[None, None] / taps.norm())[:, 0]


def test_a_right_warp_is_not_marked_though_half_of_each_curve_is_its_own():
    shared, warp = features(12), DiffeomorphicWarp(4, integrator="fast")
    theta = 0.04 * torch.randn(4, 4)
    result = register(warp(torch.stack([shared + features(12) for _ in theta]), theta), shared + features(12))
    assert (result.positions - warp.map_points(result.time, -theta)).abs().mean() < 0.005
    assert result.residuals.min() > 1 and not result.misaligned.any()


def test_a_curve_with_content_of_its_own_is_not_marked_among_alike_ones():
    curves = features(12) + 0.1 * torch.randn(8, 12, 400)
    curves[0] += features(12)
    result = frechet_mean(curves)
    assert result.residuals[0] > 4 * result.residuals[1:].max() and not result.misaligned.any()


@pytest.mark.parametrize("channels", [1, 12])
def test_a_warp_that_is_wrong_over_a_third_of_the_window_is_marked(channels):
    template = features(channels)
    curves = torch.stack([template, torch.cat([template[:, :270], template[:, 250:-20]], 1)])
    with pytest.warns(AlignmentWarning, match="1 of 2"):  # a shift cannot follow the jump
        result = register(curves + 0.1 * torch.randn_like(curves), template, warp=TranslationWarp(periodic=False))
    assert result.misaligned.tolist() == [False, True]


def test_channels_that_repeat_one_another_give_unrelated_curves_no_more_evidence():
    curves, template = features(4)[:, None].expand(-1, 12, -1), features(1).expand(12, -1)
    with pytest.warns(AlignmentWarning, match="4 of 4"):
        register(curves, template)


def test_register_does_not_take_strong_noise_for_a_wrong_warp(beats):
    truth = beats(n_curves=200, noise=0.2)
    with warnings.catch_warnings(action="ignore", category=AlignmentWarning):
        assert register(truth.curves, truth.mean).misaligned.sum() < 4
