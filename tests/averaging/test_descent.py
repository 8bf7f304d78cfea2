import pytest
import torch

from torchfrechet import AdaptiveDescent, FrechetLoss, TranslationWarp, fourier_smooth, frechet_mean, wavelet_smooth


@pytest.mark.parametrize("warp", [None, TranslationWarp()])
@pytest.mark.parametrize(("smoothing", "smooth"), [("auto", wavelet_smooth), ("fourier", fourier_smooth)])
def test_descent_is_the_optimizer_on_the_loss_of_the_smoothed_curves(warp, smoothing, smooth, beats):
    curves = beats(n_curves=6, length=80, spread=0.01, warp=warp).curves.double()
    result = frechet_mean(curves, warp=warp, method="descent", smoothing=smoothing)
    theta = torch.zeros_like(result.theta, requires_grad=True)
    optimizer, smoothed = AdaptiveDescent([theta]), smooth(curves)

    def closure():
        optimizer.zero_grad()
        loss = FrechetLoss(result.warp)(smoothed, theta)
        loss.backward()
        return loss

    while not optimizer.converged:
        optimizer.step(closure)
    assert result.history == pytest.approx(optimizer.history)
    torch.testing.assert_close(result.theta, theta.detach())
    torch.testing.assert_close(result.mean, result.warp(smoothed, -result.theta).mean(0))
    assert result.theta.sum(0).abs().max() < 1e-12


def test_squeezing_a_wave_out_of_sight_is_not_silent():
    peaks = torch.exp(-(((torch.linspace(0, 1, 200) - torch.tensor([[0.45], [0.55]])) / 0.01) ** 2))
    with pytest.warns(UserWarning, match="squeeze waves out of sight"):
        result = frechet_mean(peaks * torch.tensor([[1], [-1]]), method="descent", smoothing=None)
    assert result.aligned.abs().max() < 0.5
