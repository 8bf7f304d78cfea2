import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline
from torch._subclasses import FakeTensorMode

from torchfrechet import DiffeomorphicWarp, FrechetLoss, InverseConsistencyLoss, TranslationWarp, project_zero_sum

FAST = DiffeomorphicWarp(5, integrator="fast")
GROUPS = torch.tensor([7, 0, 7, 0, 7, 10**12])
both_losses = pytest.mark.parametrize("loss_type", [FrechetLoss, InverseConsistencyLoss])


def problem(length=24):
    """Curves, theta and a mask."""
    return torch.randn(6, 2, length).double(), 0.03 * torch.randn(6, 5).double(), torch.rand(6, 2, length) > 0.25


def velocity(theta):
    """The paper's field, from SciPy's B-splines."""
    cells = len(theta) + 3
    return BSpline(np.arange(-3, cells + 4) / cells, np.pad(theta, 3), 3)


def roll(curves, shifts):
    return np.stack([np.roll(curve, shift, -1) for curve, shift in zip(curves, shifts, strict=True)])


@given(batch=st.integers(1, 9), size=st.integers(1, 5))
def test_projection_is_the_orthogonal_one_onto_zero_sums(batch, size):
    theta = np.random.default_rng(batch).normal(size=(batch, size))
    ones = np.ones((batch, 1))
    np.testing.assert_allclose(project_zero_sum(theta), theta - ones @ np.linalg.pinv(ones) @ theta, atol=1e-12)


@pytest.mark.parametrize("theta", [torch.zeros(3), torch.zeros(0, 2), torch.full((2, 2), torch.inf)])
def test_projection_refuses_bad_theta(theta):
    with pytest.raises(ValueError, match="theta must"):
        project_zero_sum(theta)


def test_frechet_loss_is_the_papers_criterion():
    grid, phases, theta = np.linspace(0, 1, 400), np.arange(6)[:, None] / 5, problem()[1].numpy() + 0.02
    flows = [
        solve_ivp(lambda _, x, row=row: velocity(-row)(x), (0, 1), grid, rtol=1e-9, atol=1e-11).y[:, -1]
        for row in theta - theta.mean(0)
    ]
    expected = np.sin(9 * np.stack(flows) + phases).var(0).mean()
    assert FrechetLoss(FAST)(np.sin(9 * grid + phases), theta).item() == pytest.approx(expected, rel=1e-5)


@both_losses
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("masked", [None, "curves", "channels"])
def test_losses_match_numpy_on_whole_sample_shifts(loss_type, grouped, masked):
    curves, _, mask = problem()
    mask = {None: None, "curves": mask[:, 0], "channels": mask}[masked]
    hidden = False if mask is None else ~mask.view(6, -1, 24).expand_as(curves).numpy()
    shifts, groups = np.array([3, -1, 0, 2, -6, 2]), GROUPS.numpy() * grouped
    values = np.where(hidden, np.nan, curves)
    aligned = np.ma.masked_invalid(roll(values, -shifts))
    # A shift keeps distances, so the two losses agree
    expected = np.ma.stack([aligned[k] - aligned[groups == groups[k]].mean(0) for k in range(6)]).var()
    loss = loss_type(TranslationWarp())(values, shifts[:, None] / 24, groups=groups if grouped else None, mask=mask)
    assert loss.item() == pytest.approx(expected, rel=1e-9)


def test_inverse_consistency_compares_in_the_time_of_each_curve():
    curves, theta, _ = problem()
    theta = theta + 0.05
    aligned = FAST(curves, -theta)
    means = torch.stack([aligned[group == GROUPS].mean(0) for group in GROUPS])
    expected = (curves - FAST(means, theta)).square().mean()
    torch.testing.assert_close(InverseConsistencyLoss(FAST)(curves, theta, groups=GROUPS), expected)


def test_squeezing_cheats_the_frechet_loss_and_not_inverse_consistency():
    bump = torch.exp(-(((torch.linspace(0, 1, 600) - 0.5) / 0.04) ** 2))
    curves, groups = torch.stack([bump, -bump, 0 * bump, 0 * bump]), [0, 0, 1, 1]
    squeeze = torch.tensor([1.0, 1.0, -1.0, -1.0])[:, None] * torch.tensor([0.3, 0.2, 0, -0.2, -0.3])
    frechet, consistency = (
        loss(curves, squeeze, groups=groups) / loss(curves, 0 * squeeze, groups=groups)
        for loss in (FrechetLoss(FAST), InverseConsistencyLoss(FAST))
    )
    assert frechet < 0.3
    assert consistency == pytest.approx(1, abs=1e-3)


@given(offset=st.floats(-0.2, 0.2), gain=st.floats(0.1, 10))
def test_frechet_loss_ignores_order_and_a_common_theta_and_scales_as_a_variance(offset, gain):
    (curves, theta, mask), order, loss = problem(), torch.randperm(6), FrechetLoss(FAST)
    changed = loss(gain * curves[order] + 3, theta[order] + offset, groups=GROUPS[order], mask=mask[order])
    torch.testing.assert_close(changed, gain**2 * loss(curves, theta, groups=GROUPS, mask=mask))


@both_losses
def test_penalty_adds_the_mean_integral_of_the_squared_slope_of_the_field(loss_type):
    curves, theta, _ = problem()
    used = theta - theta.mean(0) if loss_type is FrechetLoss else theta
    expected = np.mean([velocity(row)((np.arange(4000) + 0.5) / 4000, 1) ** 2 for row in used.numpy()])
    added = loss_type(FAST, penalty=3.0)(curves, theta) - loss_type(FAST)(curves, theta)
    assert added.item() == pytest.approx(3 * expected, rel=1e-5)


@both_losses
def test_gradients_match_finite_differences(loss_type):
    curves, theta, mask = problem(8)
    loss = loss_type(FAST, penalty=0.1)
    inputs = curves.requires_grad_(), theta.requires_grad_()
    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(lambda *both: loss(*both, groups=GROUPS, mask=mask), inputs, fast_mode=True)


@both_losses
def test_masked_samples_reach_neither_the_loss_nor_its_gradient(loss_type):
    curves, theta, mask = problem()
    mask[0], mask[..., 5:9] = False, False
    results = []
    for filler in (0.0, 1e9, torch.nan):
        inputs = curves.where(mask, filler).requires_grad_(), theta.requires_grad_()
        loss = loss_type(FAST)(*inputs, groups=GROUPS, mask=mask)
        results.append((loss, *torch.autograd.grad(loss, inputs)))
    torch.testing.assert_close(results[1:], [results[0]] * 2)
    assert not results[0][1][~mask].any()


@both_losses
def test_one_group_and_a_full_mask_change_nothing(loss_type, device):
    (curves, theta), loss = (tensor.float().to(device) for tensor in problem()[:2]), loss_type(FAST)
    plain = loss(curves, theta)
    torch.testing.assert_close(loss(curves, theta, groups=[3] * 6, mask=np.ones((6, 24), bool)), plain)


@both_losses
def test_identical_or_unobserved_curves_cost_nothing(loss_type):
    curves, theta, mask = problem()
    assert loss_type(FAST)(curves[:1].expand(6, -1, -1), 0 * theta) < 1e-25
    assert loss_type(FAST)(curves, theta, mask=mask & False) == 0


@both_losses
def test_half_precision_curves_are_summed_in_float32(loss_type):
    curves, theta, _ = problem()
    curves = (1000 * curves).half()
    torch.testing.assert_close(loss_type(FAST)(curves, theta), loss_type(FAST)(curves.float(), theta))


@both_losses
def test_losses_compile_as_one_graph(loss_type):
    curves, theta, mask = problem()
    compiled = torch.compile(loss_type(FAST), fullgraph=True, backend="aot_eager")
    expected = loss_type(FAST)(curves, theta, groups=GROUPS, mask=mask)
    torch.testing.assert_close(compiled(curves, theta, groups=GROUPS, mask=mask), expected)


@both_losses
@pytest.mark.parametrize("masked", [False, True])
def test_losses_keep_to_the_device_of_the_curves(loss_type, masked):
    with FakeTensorMode():
        curves, theta = torch.empty(6, 2, 24, device="cuda"), torch.empty(6, 5, device="cuda")
        groups, mask = torch.empty(6, dtype=torch.long, device="cuda"), curves > 0 if masked else None
        loss = loss_type(DiffeomorphicWarp(5, integrator="fast", steps=1), penalty=1.0)
        assert loss(curves, theta, groups=groups, mask=mask).device.type == "cuda"


@both_losses
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"curves": torch.zeros(0, 9)}, ValueError, "curves must not be empty"),
        ({"curves": torch.full((6, 9), torch.nan)}, ValueError, "curves must be finite"),
        ({"curves": torch.full((6, 9), torch.nan), "mask": torch.ones(6, 9).bool()}, ValueError, "where mask is True"),
        ({"theta": torch.zeros(1, 5)}, ValueError, "a row for each of the 6 curves"),
        ({"theta": torch.zeros(6, 4)}, ValueError, r"theta must have shape \(batch, 5\)"),
        ({"groups": [0, 1]}, ValueError, "groups must have shape"),
        ({"groups": [0.5] * 6}, TypeError, "groups must be integer"),
        ({"groups": [-1] * 6}, ValueError, "from 0 up"),
        ({"mask": torch.ones(6, 9)}, TypeError, "mask must be boolean"),
        ({"mask": torch.ones(9).bool()}, ValueError, "mask must have shape"),
    ],
)
def test_bad_input_is_named(loss_type, change, error, message):
    with pytest.raises(error, match=message):
        loss_type(FAST)(**{"curves": torch.zeros(6, 9), "theta": torch.zeros(6, 5)} | change)


@both_losses
def test_bad_options_are_named(loss_type):
    with pytest.raises(ValueError, match="penalty"):
        loss_type(FAST, penalty=-1)
    with pytest.raises(TypeError, match="warp must be"):
        loss_type(DiffeomorphicWarp)
