import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import BSpline

from torchfrechet import DiffeomorphicWarp, FrechetLoss
from torchfrechet.warps import _threads

every_integrator = pytest.mark.parametrize("integrator", ["adjoint", "rk4", "fast"])
both_bases = pytest.mark.parametrize("stretch_ends", [False, True])


def field(theta, stretch_ends=False):
    """The velocity as SciPy's B-spline."""
    control = np.r_[-theta[0], 0, theta, 0, -theta[-1]] if stretch_ends else np.pad(theta, 3)
    cells = len(control) - 3
    return BSpline(np.arange(-3, cells + 4) / cells, control, 3)


def scipy_flow(points, theta, stretch_ends=False):
    v = field(theta, stretch_ends)
    return solve_ivp(lambda _, x: v(x), (0, 1), points, rtol=1e-9, atol=1e-11).y[:, -1]


def closed_form(points, theta):
    """φ, φ' and the paper's ∂φ/∂θ_k = φ' ∫ h_k(ψ) / ψ' du, as one ODE."""
    v, basis = field(theta), [field(unit) for unit in np.eye(len(theta))]

    def rates(_, state):
        x, slope, *_ = state.reshape(-1, len(points))
        return np.concatenate([v(x), v(x, 1) * slope, *[h(x) / slope for h in basis]])

    start = np.concatenate([points, np.ones_like(points), np.zeros(len(theta) * len(points))])
    end = solve_ivp(rates, (0, 1), start, rtol=1e-9, atol=1e-11).y[:, -1].reshape(-1, len(points))
    return end[0], end[1], end[1] * end[2:]


@every_integrator
@both_bases
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_flow_agrees_with_scipy_and_minus_theta_inverts_it(integrator, stretch_ends, dtype):
    warp = DiffeomorphicWarp(integrator=integrator, stretch_ends=stretch_ends)
    theta, points = 0.08 * torch.randn(24, 10, dtype=dtype), torch.linspace(0, 1, 101, dtype=dtype)
    positions = warp.map_points(points, theta)
    expected = [scipy_flow(points.double().numpy(), row, stretch_ends) for row in theta.double().numpy()]
    assert positions.dtype == dtype
    np.testing.assert_allclose(positions, expected, atol=1e-4, rtol=0)
    assert (warp.map_points(positions, -theta) - points).abs().max() < 5e-4


@every_integrator
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 5e-3), (torch.float64, 1e-4)])
def test_gradients_are_the_papers_closed_form(integrator, dtype, tolerance):
    theta = (0.05 * torch.randn(1, 10, dtype=dtype)).requires_grad_()
    points, weights = torch.rand(45, dtype=dtype).requires_grad_(), torch.randn(45, dtype=dtype)
    (DiffeomorphicWarp(integrator=integrator).map_points(points, theta) * weights).sum().backward()
    _, slope, jacobian = closed_form(points.detach().double().numpy(), theta.detach().double().numpy()[0])
    np.testing.assert_allclose(theta.grad[0], jacobian @ weights.numpy(), atol=tolerance)
    np.testing.assert_allclose(points.grad, slope * weights.numpy(), atol=tolerance)


@every_integrator
def test_gradient_of_the_criterion_is_the_papers_with_its_sign_mended(integrator):
    grid, phases = np.linspace(0, 1, 400), np.array([[0.0], [0.4], [-0.3]])
    theta = 0.03 * torch.randn(3, 10, dtype=torch.float64)
    theta = (theta - theta.mean(0)).requires_grad_()
    FrechetLoss(DiffeomorphicWarp(integrator=integrator))(np.sin(9 * grid + phases), theta).backward()
    positions, _, jacobian = map(np.array, zip(*[closed_form(grid, -t) for t in theta.detach().numpy()], strict=True))
    aligned, slope = np.sin(9 * positions + phases), 9 * np.cos(9 * positions + phases)
    expected = -2 / 3 * (-jacobian * (slope * (aligned.mean(0) - aligned))[:, None]).mean(-1)
    np.testing.assert_allclose(theta.grad, expected - expected.mean(0), atol=1e-4)


@every_integrator
@both_bases
def test_gradients_agree_with_finite_differences(integrator, stretch_ends):
    warp = DiffeomorphicWarp(4, integrator=integrator, stretch_ends=stretch_ends)
    curves = torch.randn(2, 2, 9, dtype=torch.float64, requires_grad=True)
    theta = (0.06 * torch.randn(2, 4, dtype=torch.float64)).requires_grad_()
    points = torch.rand(2, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(warp, (curves, theta), fast_mode=integrator == "adjoint")
    assert torch.autograd.gradcheck(warp.map_points, (points, theta), fast_mode=integrator == "adjoint")


@pytest.mark.parametrize("integrator", ["rk4", "fast"])
@both_bases
def test_the_solvers_jacobian_is_autograds(integrator, stretch_ends):
    theta, points = 0.04 * torch.randn(3, 7, dtype=torch.float64), torch.rand(3, 37, dtype=torch.float64)
    reference = DiffeomorphicWarp(7, integrator="rk4", stretch_ends=stretch_ends)
    expected = torch.autograd.functional.jacobian(lambda t: reference.map_points(points, t).sum(0), theta)
    warp = DiffeomorphicWarp(7, integrator=integrator, stretch_ends=stretch_ends)
    positions, jacobian = warp.linearize(points, theta)
    torch.testing.assert_close(positions, reference.map_points(points, theta), atol=1e-4, rtol=0)
    torch.testing.assert_close(jacobian, expected.permute(1, 2, 0), atol=2e-3, rtol=0)


@given(st.integers(1, 40), st.integers(1, 100), st.floats(0, 1), st.booleans(), st.integers(0, 999))
def test_the_kernels_are_the_torch_loop_for_any_size_and_order_of_points(n_basis, m, size, stretch_ends, seed):
    torch.manual_seed(seed)
    theta = (size / (n_basis + 3) * torch.randn(3, n_basis, dtype=torch.float64)).requires_grad_()
    points, weights = torch.rand(3, m, dtype=torch.float64, requires_grad=True), torch.randn(3, m)
    results = []
    for integrator in ("fast", "rk4"):
        warp = DiffeomorphicWarp(n_basis, integrator=integrator, stretch_ends=stretch_ends, steps=48)
        positions = warp.map_points(points, theta)
        results.append((positions, *torch.autograd.grad((positions * weights).sum(), (points, theta))))
    torch.testing.assert_close(results[0][0], results[1][0], atol=1e-8, rtol=0)
    torch.testing.assert_close(*results, atol=2e-4, rtol=2e-4)


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_nothing(openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr(_threads, "_openmp", lambda: None)
    theta, points = (0.05 * torch.randn(101, 10)).requires_grad_(), torch.linspace(0, 1, 1000)
    results, threads = [], torch.get_num_threads()
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            positions = DiffeomorphicWarp(integrator="fast").map_points(points, theta)
            results.append((positions, *torch.autograd.grad(positions, theta, torch.ones_like(positions))))
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(*results)  # torch's own products may round otherwise on more threads


def test_an_interrupt_in_a_thread_reaches_the_caller(monkeypatch):
    def kernel(first, stop, _):
        if first > 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        _threads.launch(kernel, 10**6, torch.zeros(4))


@every_integrator
def test_a_warp_does_not_depend_on_its_batch(integrator, device):
    warp, points = DiffeomorphicWarp(integrator=integrator), torch.linspace(0, 1, 64, device=device)
    theta = torch.cat([0.08 * torch.randn(2, 10), torch.zeros(200, 10)]).to(device)
    alone = torch.cat([warp.map_points(points, row[None]) for row in theta[:2]])
    assert (warp.map_points(points, theta)[:2] - alone).abs().max() < 1e-4


@every_integrator
@pytest.mark.parametrize("size", [0.15, 0.3, 1, 50])
def test_strong_fields_give_an_increasing_warp_or_an_error(integrator, size):
    try:
        positions = DiffeomorphicWarp(integrator=integrator).map_points(
            torch.linspace(0, 1, 99), size * torch.randn(3, 10)
        )
    except ValueError as error:
        assert size > 0.15
        assert "theta is too large" in str(error)
    else:
        assert (positions.diff() > 0).all()


@pytest.mark.parametrize("integrator", ["rk4", "fast"])
def test_too_few_steps_are_refused_and_under_vmap_give_nan(integrator):
    warp, theta = DiffeomorphicWarp(integrator=integrator, steps=1), 0.2 * torch.randn(2, 10)
    with pytest.raises(ValueError, match="could fold"):
        warp.map_points([0.5], theta)
    assert torch.vmap(lambda row: warp.map_points([0.5], row[None]))(theta).isnan().all()


@pytest.mark.parametrize("method", ["rk4", "bosh3"])
def test_torchdiffeqs_other_methods_take_enough_steps(method):
    theta, points = 0.08 * torch.randn(1, 10), np.linspace(0, 1, 50, dtype=np.float32)
    positions = DiffeomorphicWarp(method=method).map_points(points, theta)
    np.testing.assert_allclose(positions[0], scipy_flow(points, theta[0].numpy()), atol=1e-4)


def test_two_solves_before_one_backward_keep_their_own_gradients():
    warp, theta = DiffeomorphicWarp(), (0.03 * torch.randn(2, 1, 10)).requires_grad_()
    together = torch.autograd.grad(sum(warp.map_points([0.3, 0.6], row).sum() for row in theta), theta)[0]
    apart = sum(torch.autograd.grad(warp.map_points([0.3, 0.6], row).sum(), theta)[0] for row in theta)
    assert together.abs().sum(-1).min() > 0.5
    torch.testing.assert_close(together, apart)


@every_integrator
def test_second_derivatives_are_right_or_refused(integrator):
    warp = DiffeomorphicWarp(3, integrator=integrator)
    theta = (0.05 * torch.randn(1, 3, dtype=torch.float64)).requires_grad_()
    if integrator == "rk4":
        assert torch.autograd.gradgradcheck(lambda t: warp.map_points([0.3, 0.55], t), theta)
    else:
        with pytest.raises(RuntimeError, match="rk4"):
            torch.autograd.functional.hessian(lambda t: warp.map_points([0.3], t).sum(), theta)


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")  # from inside torch 2.14
def test_the_operator_passes_opcheck():
    control = torch.nn.functional.pad(0.05 * torch.randn(3, 10), (3, 3)).requires_grad_()
    report = torch.library.opcheck(
        torch.ops.torchfrechet.flow.default, (torch.rand(3, 45).requires_grad_(), control, None)
    )
    assert set(report.values()) == {"SUCCESS"}


@both_bases
def test_roughness_is_the_integral_of_the_squared_slope_of_the_field(stretch_ends):
    theta = torch.randn(1, 5, dtype=torch.float64)
    v = field(theta[0].numpy(), stretch_ends)
    expected, _ = quad(lambda t: v(t, 1) ** 2, 0, 1, points=v.t[4:-4])
    assert DiffeomorphicWarp(5, stretch_ends=stretch_ends).roughness(theta).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integrator": "rk5"}, "integrator must be one of"),
        ({"n_basis": 0}, "n_basis must be at least 1"),
        ({"method": "dopri6"}, "method must be one of"),
        ({"integrator": "fast", "rtol": 1e-3}, "belong to integrator='adjoint'"),
        ({"steps": 4}, "steps needs a method"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        DiffeomorphicWarp(**options)


def test_points_outside_the_window_are_refused():
    with pytest.raises(ValueError, match=r"\[0, 1\]"):
        DiffeomorphicWarp().map_points([0, 120], torch.zeros(1, 10))
