"""Every public call gives on another device what it gives on the CPU, and leaves its results there."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchfrechet as tf
from torchfrechet import ecg, plot, simulate

TIME = torch.linspace(0, 1, 48)
LAGS = TIME - torch.linspace(-0.05, 0.05, 6)[:, None, None] - torch.tensor([[0.4], [0.6]])
CURVES = torch.exp(-0.5 * (LAGS / 0.07) ** 2) + 0.01 * torch.randn(6, 2, 48, generator=torch.Generator().manual_seed(0))
LENGTHS = [48, 40, 44, 48, 47, 45]
WARPS = {
    "spline": tf.SplineWarp(5),
    "cycle": tf.SplineWarp(5, periodic=True),
    "fast": tf.DiffeomorphicWarp(3, integrator="fast"),
    "shift": tf.TranslationWarp(),
}


def gaps(x):
    return (torch.arange(48, device=x.device) - 5 * torch.arange(6, device=x.device)[:, None] - 8).abs() > 1


def ragged(x):
    return [curve[:, :length] for curve, length in zip(x, LENGTHS, strict=True)]


def thetas(x, warp):
    return torch.linspace(-0.03, 0.03, 6 * warp.n_params).view(6, -1).to(x)


def with_gradient(function, x):
    x = x.clone().requires_grad_()
    result = function(x)
    return result, torch.autograd.grad(result.square().sum(), x)


def built(make, x):
    """A module with the same weights on any device."""
    torch.manual_seed(0)
    return make().to(x.device)


def use_result(x):
    result = tf.frechet_mean(x, mask=gaps(x), groups=list("aabbab"), weights=[1, 2, 1, 1, 2, 1], robust=True)
    result.save("result.npz")
    loaded = tf.Alignment.load("result.npz", device=x.device)
    points, components = [0.4, 0.6], tf.principal_components(result, 1)
    moved = result.to_curve_time(points), result.to_mean_time(points), result.landmark_error(points)
    applied = result.apply(x[:, 0]), result.apply(x > 0.5, mode="nearest").float().mean(-1)
    return loaded.aligned, moved, applied, result.confidence_band(), result.max_slope, components.timing.variances


def use_stream(x):
    first, second, resumed = tf.RunningMean(half_life=50), tf.RunningMean(), tf.RunningMean().to(x.device)
    first.update(x, mask=gaps(x), weights=[1, 2, 1, 1, 2, 1])
    first.update(ragged(x))
    second.update(x.flip(0))
    resumed.load_state_dict(tf.RunningMean().merge(first).merge(second).cpu().state_dict())
    return first.mean, resumed.mean


def use_norm(warp, x):
    layer = tf.FrechetNorm(2, 40, warp=warp).to(x.device)
    return with_gradient(layer, x), layer(x, LENGTHS, gaps(x), return_positions=True), layer.eval()(x), layer.mean


def use_layer(warp, x):
    def make():
        layer = tf.RegistrationLayer(2, warp=warp)
        torch.nn.init.normal_(layer.head.weight, std=0.01)
        return layer

    layer = built(make, x)
    return with_gradient(layer, x), layer(x, LENGTHS), layer.eval()(x, mask=gaps(x))


def use_random_warp(x):
    """A device has its own random numbers, so only their use can be compared."""
    warped, positions = tf.RandomWarp(0.03)(x, LENGTHS, return_positions=True)
    return (tf.resample(x, positions) - warped)[..., :38], tf.invert_positions(positions)[:, 0]


def descend(x):
    theta, loss = x.new_zeros(6, 1, requires_grad=True), tf.FrechetLoss(WARPS["shift"])
    optimizer = tf.AdaptiveDescent([theta])

    def closure():
        optimizer.zero_grad()
        (value := loss(x, theta)).backward()
        return value

    optimizer.step(closure)
    return tf.project_zero_sum(theta)


def use_warp(warp, x):
    theta = thetas(x, warp)
    return with_gradient(lambda theta: warp(x, theta), theta), warp.map_points([0.3, 0.6], theta), warp.roughness(theta)


def use_losses(x):
    options = [{"mask": gaps(x), "groups": [0, 0, 1, 1, 0, 1]}, {"lengths": LENGTHS}]
    losses = tf.FrechetLoss(WARPS["fast"], penalty=0.1), tf.InverseConsistencyLoss(WARPS["fast"])
    return [loss(x, thetas(x, loss.warp), **one) for loss in losses for one in options]


def use_loss(warp, x):
    loss = tf.RegistrationLoss(warp, timing=0.1)
    found = with_gradient(lambda x: loss(x, x.detach().roll(1, 0), lengths=LENGTHS), x)
    return found, loss.align(x, x.roll(1, 0), gaps(x)).aligned


def search(x):
    signal = torch.cat([*x[:3], 0.01 * x[3:].flatten(1).sin()[:2]], 1)
    return tf.find_matches(signal[0], x[4, 0]), tf.find_matches(signal[1], x[4, 1], k=2).cost


def for_each_warp(name, function):
    return {f"{name} {family}": functools.partial(function, warp) for family, warp in WARPS.items()}


CALLS = {
    "frechet_mean, Alignment, principal_components": use_result,
    "frechet_mean of a list": lambda x: tf.frechet_mean(ragged(x)).mean,
    "frechet_mean at uneven times": lambda x: tf.frechet_mean(x, time=TIME**1.2).mean,
    "frechet_mean with gradients": lambda x: with_gradient(lambda x: tf.frechet_mean(x, differentiable=True).mean, x),
    "frechet_mean by descent": lambda x: tf.frechet_mean(x, method="descent", warp=WARPS["shift"]).mean,
    **for_each_warp("frechet_mean", lambda warp, x: tf.frechet_mean(x, warp=warp).mean),
    "procrustes_mean": lambda x: tf.procrustes_mean(x, warp=WARPS["shift"]).mean,
    "register": lambda x: tf.register(x, x[2], mask=gaps(x)).aligned,
    "register with gradients": lambda x: with_gradient(lambda x: tf.register(x, x[2], differentiable=True).aligned, x),
    "RunningMean": use_stream,
    "FrechetNorm": functools.partial(use_norm, None),
    "FrechetNorm shift": functools.partial(use_norm, WARPS["shift"]),
    **for_each_warp("RegistrationLayer", use_layer),
    "RandomWarp, resample, invert_positions": use_random_warp,
    **for_each_warp("Warp, SplineWarp, TranslationWarp", use_warp),
    "DiffeomorphicWarp": functools.partial(use_warp, tf.DiffeomorphicWarp(3, method="rk4")),
    "FrechetLoss, InverseConsistencyLoss": use_losses,
    "AdaptiveDescent, project_zero_sum": descend,
    "RegistrationLoss": functools.partial(use_loss, None),
    "RegistrationLoss fast": functools.partial(use_loss, WARPS["fast"]),
    "align_midway": lambda x: tf.align_midway(x, x.roll(1, 0), lengths=LENGTHS, mode="linear"),
    "pairwise_distances": lambda x: with_gradient(lambda x: tf.pairwise_distances(ragged(x), differentiable=True), x),
    "nearest": lambda x: tf.nearest(1.5 * x.repeat_interleave(2, -1), x * x.new_tensor(range(1, 7))[:, None, None], 2),
    "frechet_kmeans": lambda x: tf.frechet_kmeans(torch.cat([x, 3 * x]), 2, timing=0.1, mask=gaps(x).repeat(2, 1)).mean,
    "find_matches, Matches": search,
    "fourier_smooth, wavelet_smooth": lambda x: (tf.fourier_smooth(x), tf.wavelet_smooth(x)),
    "deformable_model, Simulation": lambda x: simulate.deformable_model(x[0], variation=0.1, noise=0.1),
}


def tensors(result):
    if dataclasses.is_dataclass(result):
        result = list(vars(result).values())
    if isinstance(result, list | tuple):
        return [tensor for part in result for tensor in tensors(part)]
    return [result] * torch.is_tensor(result)


def test_no_public_name_is_left_out():
    named = {word for name in CALLS for word in name.replace(",", "").split()}
    assert {*tf.__all__, *simulate.__all__} - named == {"AlignmentWarning", "ConvergenceWarning"}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_the_cpus_results_on_its_inputs_device(name, other_device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected, found = (tensors(CALLS[name](CURVES.to(device))) for device in ("cpu", other_device))
    assert {tensor.device.type for tensor in found} == {other_device.type}
    for ours, theirs in zip(found, expected, strict=True):
        scale = float(theirs.detach().nan_to_num().abs().max())
        assert_close(ours.cpu(), theirs, rtol=0, atol=1e-3 + 0.02 * scale, equal_nan=True)


def test_an_alignment_on_a_device_can_be_drawn(other_device):
    figure = plot.plot_alignment(tf.frechet_mean(CURVES.to(other_device)))
    assert any(axes.collections for axes in figure.axes)


def test_beats_aligned_on_a_device_give_the_cpus_mean(other_device):
    record = ecg.demo_record()
    signals = [record.signal[..., : int(12 * record.fs)]]
    [expected], [found] = (ecg.average_records(signals, record.fs, device=device) for device in ("cpu", other_device))
    np.testing.assert_allclose(found.means, expected.means, atol=0.02)
