import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.optimize import brentq

from torchfrechet import SplineWarp

both_kinds = pytest.mark.parametrize("periodic", [False, True])
POINTS = torch.linspace(0, 1, 41, dtype=torch.float64)


def field(theta, periodic):
    """SciPy's cubic spline with these coefficients, one at each knot."""
    cells = len(theta) if periodic else len(theta) - 1
    before, after = ([theta[-1]], theta[:2]) if periodic else ([2 * theta[0] - theta[1]], [2 * theta[-1] - theta[-2]])
    spline = BSpline(np.arange(-3, cells + 4) / cells, np.r_[before, theta, after], 3)
    return lambda time: spline(time % 1 if periodic else np.clip(time, 0, 1))


@both_kinds
def test_a_point_moves_by_the_field_midway_along_its_move(periodic):
    theta = 0.2 + 0.04 * torch.randn(1, 7, dtype=torch.float64)
    velocity = field(theta[0].numpy(), periodic)
    expected = [brentq(lambda x, t=t: x - t - velocity((x + t) / 2), -1, 2) for t in POINTS.tolist()]
    np.testing.assert_allclose(SplineWarp(7, periodic=periodic).map_points(POINTS, theta)[0], expected, atol=1e-6)


@both_kinds
@given(st.integers(3, 40), st.integers(0, 999))
def test_minus_theta_is_the_inverse(periodic, n_basis, seed):
    warp, generator = SplineWarp(n_basis, periodic=periodic), torch.Generator().manual_seed(seed)
    theta = 0.2 / n_basis * torch.randn(3, n_basis, generator=generator, dtype=torch.float64) + 0.1
    there = warp.carry(POINTS.expand(3, -1), theta)
    torch.testing.assert_close(warp.carry(there, -theta), POINTS.expand(3, -1), atol=1e-5, rtol=0)


@both_kinds
@given(st.floats(0.01, 1e4), st.integers(0, 999))
def test_no_field_folds_the_warp(periodic, size, seed):
    theta = size * torch.randn(3, 9, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    slopes = SplineWarp(9, periodic=periodic).map_points(torch.linspace(0, 1, 501).double(), theta).diff() * 500
    assert 1 / 45 < slopes.min() <= slopes.max() < 45


def test_a_periodic_warp_repeats_with_the_cycle():
    warp, theta = SplineWarp(5, periodic=True), 0.3 + 0.05 * torch.randn(4, 5, dtype=torch.float64)
    ends = warp.map_points([0.0, 1.0], theta)
    torch.testing.assert_close(ends[:, 1], ends[:, 0] + 1)


@both_kinds
def test_the_kernel_and_torch_give_the_jacobian_of_finite_differences(periodic):
    warp, points = SplineWarp(6, periodic=periodic), POINTS.expand(2, -1)
    theta, nudges = 0.04 * torch.randn(2, 6, dtype=torch.float64), 1e-5 * torch.eye(6, dtype=torch.float64)
    expected = torch.stack([warp.carry(points, theta + h) - warp.carry(points, theta - h) for h in nudges], 1) / 2e-5
    for given_theta in (theta, theta.clone().requires_grad_()):  # a kernel serves only the first
        positions, jacobian = warp.linearize(points, given_theta)
        torch.testing.assert_close(positions, warp.carry(points, theta))
        torch.testing.assert_close(jacobian, expected, atol=2e-3, rtol=0)


@both_kinds
def test_gradients_reach_the_curves_and_theta(periodic):
    curves, theta = torch.randn(2, 12, dtype=torch.float64), 0.03 * torch.randn(2, 4, dtype=torch.float64)
    assert torch.autograd.gradcheck(SplineWarp(4, periodic=periodic), (curves.requires_grad_(), theta.requires_grad_()))


@pytest.mark.parametrize("options", [{}, {"periodic": True}, {"fixed_ends": True}])
def test_the_field_is_the_sum_of_the_parameters_velocities(options):
    warp, theta = SplineWarp(7, **options), 0.04 * torch.randn(3, 7, dtype=torch.float64)
    torch.testing.assert_close(theta @ warp.velocities(POINTS[None])[0], warp.field(POINTS[None], theta))
