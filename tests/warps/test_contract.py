"""A family that users write from `Warp`'s docstring alone serves wherever the library's own do."""

import pytest
import torch
from torch.testing import assert_close

import torchfrechet as tf

TIME = torch.linspace(0, 1, 64)


class Odds(tf.Warp):
    """It multiplies the odds t / (1 − t) by exp(4θ), which is the flow of the field v = 4θ t (1 − t)."""

    n_params = 1

    def roughness(self, theta):
        return 16 / 3 * theta[:, 0] ** 2

    def carry(self, points, theta):
        ahead = points * (4 * theta).exp()
        return ahead / (ahead + 1 - points)

    def linearize(self, points, theta):
        positions = self.carry(points, theta)
        return positions, (4 * positions * (1 - positions))[:, None]

    def modes(self, like):
        return like.new_full((1, 1), 0.05)

    def strain(self, theta):
        return 4 * theta * torch.linspace(1, -1, 8).to(theta)

    def steepness(self, theta):
        return 4 * theta[:, 0].abs()


THETA = torch.linspace(-0.08, 0.08, 8)[:, None]
SHAPE = torch.exp(-(((TIME - 0.5) / 0.08) ** 2)).expand(8, -1)
CURVES = Odds()(SHAPE, THETA)

ALIGNERS = {
    "frechet_mean": lambda warp: tf.frechet_mean(CURVES, warp=warp).aligned,
    "procrustes_mean": lambda warp: tf.procrustes_mean(CURVES, warp=warp).aligned,
    "register": lambda warp: tf.register(CURVES, SHAPE[0], warp=warp).aligned,
    "RegistrationLoss": lambda warp: tf.RegistrationLoss(warp).align(CURVES, SHAPE).aligned,
    "FrechetNorm": lambda warp: tf.FrechetNorm(1, 64, warp=warp)(CURVES),
    "RegistrationLayer": lambda warp: tf.RegistrationLayer(1, warp=warp).align(CURVES, THETA, lengths=[64] * 8),
}


@pytest.mark.parametrize("name", ALIGNERS)
def test_a_family_of_ones_own_undoes_its_warps(name):
    assert (CURVES - SHAPE).abs().max() > 0.5
    assert_close(ALIGNERS[name](Odds()), SHAPE, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    "warp",
    [Odds(), tf.TranslationWarp(), tf.SplineWarp(6), tf.SplineWarp(6, fixed_ends=True), tf.DiffeomorphicWarp(6)],
    ids=repr,
)
def test_a_warp_of_size_one_keeps_within_its_limits(warp):
    theta = torch.randn(50, warp.n_params)
    positions = warp.map_points(TIME, theta / warp.size(theta, 2.0, 0.05)[:, None])
    if "max_shift" in warp.limits:
        assert 0.03 < (positions - TIME).abs().max() <= 0.0501
    if "max_slope" in warp.limits:
        assert 1.3 < (positions.diff() * 63).log().abs().max().exp() <= 2.01
