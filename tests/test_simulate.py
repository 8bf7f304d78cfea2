import pytest
import torch
from scipy.special import zeta

from torchfrechet import DiffeomorphicWarp, TranslationWarp
from torchfrechet.simulate import deformable_model


@pytest.mark.parametrize("warp", [TranslationWarp(), DiffeomorphicWarp(integrator="rk4")], ids=repr)
def test_minus_theta_aligns_the_curves_to_the_mean(warp):
    for shape in (None, torch.sin(torch.arange(1000) * 2 * torch.pi / 1000).expand(2, -1)):
        truth = deformable_model(shape, length=1000, warp=warp)
        assert (warp(truth.curves, -truth.theta) - truth.mean).abs().max() < 1e-3 < truth.curves.std(0).mean()
        assert truth.theta.sum(0).abs().max() < 1e-6


def test_the_variances_are_the_models():
    def draw(**options):
        return deformable_model(torch.zeros(64), n_curves=4000, warp=TranslationWarp(), **options)

    assert draw(spread=0.3).theta.std().item() == pytest.approx(0.3, rel=0.05)
    assert draw(noise=0.3).curves.std().item() == pytest.approx(0.3, rel=0.05)
    assert draw(variation=0.3).curves.var().item() == pytest.approx(0.09 * (1 + 2 * zeta(3)), rel=0.05)


def test_the_seed_alone_decides_the_draw():
    state = torch.get_rng_state()
    first, again, other = (deformable_model(noise=0.1, seed=seed).curves for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
