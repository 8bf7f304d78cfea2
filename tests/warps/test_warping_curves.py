import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode

from torchfrechet import DiffeomorphicWarp, FrechetLoss, SplineWarp, TranslationWarp, frechet_mean, procrustes_mean
from torchfrechet.warps._sampling import Sampling, fill_gaps

TRACEABLE = [
    DiffeomorphicWarp(integrator="rk4"),
    DiffeomorphicWarp(integrator="fast"),
    TranslationWarp(),
    TranslationWarp(periodic=False),
    SplineWarp(6),
    SplineWarp(6, periodic=True),
]
every_warp = pytest.mark.parametrize("warp", [DiffeomorphicWarp(), *TRACEABLE], ids=repr)


@every_warp
def test_a_warped_curve_is_the_function_at_the_mapped_points(warp, device):
    grid = torch.arange(200, device=device) / (200 if warp.periodic else 199)
    theta = 0.04 * torch.randn(4, warp.n_params, device=device)
    positions = warp.map_points(grid, theta)
    expected = torch.sin(4 * torch.pi * (positions if warp.periodic else positions.clamp(0, 1)))
    warped = warp(torch.sin(4 * torch.pi * grid).expand(4, -1), theta)
    torch.testing.assert_close(warped, expected, atol=1e-4, rtol=0)


@every_warp
def test_channels_share_a_warp_and_zero_theta_is_the_identity(warp):
    curves, theta = torch.randn(3, 2, 31), 0.04 * torch.randn(3, warp.n_params)
    torch.testing.assert_close(warp(curves, theta)[:, 1], warp(curves[:, 1], theta))
    torch.testing.assert_close(warp(curves, 0 * theta), curves, atol=2e-5, rtol=0)


@every_warp
def test_output_follows_the_dtype_of_the_curves(warp):
    theta = 0.02 * torch.randn(2, warp.n_params)
    for dtype in (torch.bfloat16, torch.float32, torch.float64):
        assert warp(torch.randn(2, 16).to(dtype), theta).dtype == dtype
    integers = np.arange(32, dtype=">i2").reshape(2, 16)[:, ::-1]
    integers.flags.writeable = False
    torch.testing.assert_close(warp(integers, theta), warp(torch.arange(32.0).view(2, 16).flip(-1), theta))


@every_warp
def test_autocast_leaves_positions_in_float32(warp):
    grid = torch.arange(600.0) / (600 if warp.periodic else 599)
    curves, theta = torch.sin(4 * torch.pi * grid).expand(2, -1), 0.02 * torch.randn(2, warp.n_params)
    with torch.autocast("cpu", torch.bfloat16):
        positions, warped = warp.map_points(grid, theta), warp(curves, theta)
    assert positions.dtype == torch.float32
    assert (positions.diff() > 0).all()  # bfloat16 has 128 numbers between 0.5 and 1, for 300 samples
    exact = warp.map_points(grid.double(), theta.double())
    expected = torch.sin(4 * torch.pi * (exact if warp.periodic else exact.clamp(0, 1)))
    torch.testing.assert_close(warped, expected.float(), atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")
@pytest.mark.parametrize("warp", TRACEABLE, ids=repr)
def test_a_trace_made_at_the_identity_holds_for_other_warps_and_sizes(warp):
    curves, theta = torch.sin(9 * torch.linspace(0, 1, 80) + torch.rand(5, 1)), 0.1 * torch.randn(5, warp.n_params)
    for function, inputs in ((warp, curves), (lambda points, theta: warp.map_points(points, theta), torch.rand(80))):
        example = inputs[:1, :50] if inputs.ndim == 2 else inputs[:50]
        traced = torch.jit.trace(function, (example, 0 * theta[:1]))
        torch.testing.assert_close(traced(inputs, theta), function(inputs, theta), atol=2e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")
def test_the_adjoint_refuses_a_trace_which_would_freeze_its_steps():
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(DiffeomorphicWarp(), (torch.rand(2, 20), torch.zeros(2, 10)))


class Float64OnDevices(TorchFunctionMode):
    """Notes each function that leaves a float64 tensor off the CPU."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.dtype == torch.float64 and not result.is_cpu:
            self.found.append(function)
        return result


@pytest.mark.parametrize("convert", [list, np.array])
def test_lists_and_arrays_reach_a_device_in_the_dtype_of_what_is_there(convert):
    warp, theta, there = TranslationWarp(periodic=False), convert([[0.1], [0.2]]), torch.empty(2, 8, device="meta")
    with Float64OnDevices() as watch:
        warp(there, theta), FrechetLoss(warp)(there, theta)
        warp.map_points(there, theta), warp.map_points(convert([0.5]), there[:, :1])
    assert watch.found == []
    assert warp.map_points(there.double(), theta).dtype == torch.float64


def test_an_expanded_curve_is_shifted_and_differentiated_as_its_copy_is():
    curve, theta = torch.randn(1, 1, 32, requires_grad=True), torch.tensor([[0.25], [0.5]])
    shifted = TranslationWarp()(curve.expand(2, 3, -1), theta)
    torch.testing.assert_close(shifted[:, 2], torch.cat([curve[0].roll(8), curve[0].roll(16)]))
    torch.testing.assert_close(torch.autograd.grad(shifted.sum(), curve)[0], torch.full_like(curve, 6))


@pytest.mark.parametrize("warp", TRACEABLE[:4], ids=repr)  # a CPU build cannot slice the fake θ of the others
def test_nothing_is_left_on_the_cpu(warp):
    if warp.periodic and torch.__version__ < "2.7":
        pytest.skip("this torch runs the FFT of a fake tensor on the real device")
    with FakeTensorMode():
        warped = warp(torch.empty(3, 2, 20, device="cuda"), torch.empty(3, warp.n_params, device="cuda"))
    assert (warped.device.type, warped.shape) == ("cuda", (3, 2, 20))


@given(st.integers(2, 60), st.integers(-70, 70))
def test_a_periodic_shift_by_whole_samples_is_a_roll(length, shift):
    curves = torch.randn(1, length, dtype=torch.float64)
    torch.testing.assert_close(TranslationWarp()(curves, [[shift / length]]), curves.roll(shift, -1))


def test_gradient_of_periodic_shifts_is_the_papers_fourier_form():
    curves, theta = np.random.default_rng(0).normal(size=(5, 33)), np.array([[0.1], [-0.2], [0.03], [0.0], [0.07]])
    k = np.fft.fftfreq(33, 1 / 33)
    shifted = np.fft.fft(curves) / 33 * np.exp(2j * np.pi * k * theta)
    expected = -2 / 5 * (2j * np.pi * k * shifted * shifted.mean(0).conj()).real.sum(-1)
    theta = torch.tensor(theta, requires_grad=True)
    FrechetLoss(TranslationWarp())(curves, theta).backward()
    np.testing.assert_allclose(theta.grad[:, 0], expected)


def test_gradient_of_plain_shifts_is_the_papers_with_the_boundary_factor_mended():
    def f(t):  # flat near both ends, where it differs, so that holding the end values is exact
        return np.tanh(30 * (t - np.array([[0.45], [0.5], [0.6]]))) + 0.5

    grid, theta = np.linspace(0, 1, 4001), np.array([[0.02], [-0.03], [0.01]])
    slope = (f(grid + theta + 1e-6) - f(grid + theta - 1e-6)) / 2e-6
    expected = -2 / 3 * trapezoid(slope * f(grid + theta).mean(0), grid) + (f(1 + theta) ** 2 - f(theta) ** 2)[:, 0] / 3
    theta = torch.tensor(theta, requires_grad=True)
    FrechetLoss(TranslationWarp(periodic=False))(f(grid), theta).backward()
    np.testing.assert_allclose(theta.grad[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize("periodic", [True, False])
def test_gradients_of_shifts_agree_with_finite_differences(periodic):
    curves, theta = torch.randn(2, 2, 10).double().requires_grad_(), (0.1 * torch.randn(2, 1)).double().requires_grad_()
    assert torch.autograd.gradcheck(TranslationWarp(periodic=periodic), (curves, theta))


def test_interpolation_is_exact_for_parabolas_up_to_the_ends():
    grid, positions = torch.linspace(0, 1, 6), torch.rand(1, 200)
    torch.testing.assert_close(Sampling().read((grid**2 - grid)[None, None], positions)[0], positions**2 - positions)


@given(st.lists(st.booleans(), min_size=2, max_size=20).filter(any))
def test_gaps_are_filled_as_numpy_interpolates(observed):
    mask, curve, index = torch.tensor(observed), torch.randn(len(observed)), np.arange(len(observed))
    filled = fill_gaps(curve.where(mask, torch.nan), mask)
    np.testing.assert_allclose(filled, np.interp(index, index[observed], curve[mask]), atol=1e-6)


@pytest.mark.parametrize(
    ("curves", "theta", "message"),
    [
        (torch.zeros(0, 8), torch.zeros(0, 1), "curves must not be empty"),
        (torch.zeros(8), torch.zeros(1, 1), r"\(batch, length\).*got \(8,\)"),
        (torch.tensor([[0, torch.nan]]), torch.zeros(1, 1), r"NaN at index \(0, 1\)"),
        (torch.tensor([[0, torch.inf]]), torch.zeros(1, 1), "infinite"),
        (torch.zeros(2, 8), torch.zeros(2, 3), r"theta must have shape \(batch, 1\)"),
        (torch.zeros(2, 8), torch.zeros(1, 1), "a row for each of the 2 curves"),
        (torch.zeros(1, 8), torch.tensor([[torch.nan]]), "theta must be finite"),
    ],
)
def test_bad_input_is_named(curves, theta, message):
    with pytest.raises(ValueError, match=message):
        TranslationWarp()(curves, theta)


@pytest.mark.parametrize("family", [DiffeomorphicWarp, SplineWarp])
def test_a_basis_too_large_is_refused_before_it_takes_memory(family):
    with pytest.raises(ValueError, match="n_basis must be at most 10000"):
        family(100_000)
    for average in (frechet_mean, procrustes_mean):
        with pytest.raises(ValueError, match="n_basis must be at most 1024 to solve"):
            average(torch.randn(20_000, 8), warp=family(1025))  # their covariances would take 84 GB
    assert family(5000).map_points([0.5], torch.full((1, 5000), 1e-4)).item() == pytest.approx(0.5001)


@pytest.mark.parametrize("warp", [SplineWarp(4), TranslationWarp(periodic=False)], ids=repr)
def test_a_sample_on_the_windows_end_has_the_slope_from_within_whatever_torchs_clamp_gives(warp):
    theta = torch.zeros(1, warp.n_params, dtype=torch.float64, requires_grad=True)
    ramp = torch.linspace(0, 3, 9, dtype=torch.float64)[None]
    for end in (0, -1):
        (slope,) = torch.autograd.grad(warp(ramp, theta)[0, end], theta)
        assert abs(float(slope.sum())) == pytest.approx(3)
