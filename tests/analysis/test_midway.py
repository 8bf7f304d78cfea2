import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

from torchfrechet import DiffeomorphicWarp, RegistrationLoss, SplineWarp, align_midway


@pytest.fixture
def pair(bumps):
    return bumps([0.4, 0.6]), 1.3 * bumps([0.5, 0.45])


@pytest.mark.parametrize("warp", [None, SplineWarp(6), SplineWarp(6, periodic=True)])
def test_its_squared_error_and_displacements_make_up_the_loss_and_its_gradients(pair, warp, device):
    x, y = (curves.to(device).requires_grad_() for curves in pair)
    first, second, displacements = align_midway(x, y, 2.0, warp=warp)
    loss = RegistrationLoss(warp, 2.0, "none")
    factor = 1 + loss.warp.roughness(loss.align(x, y).theta) / 2
    rebuilt, expected = (first - second).square().mean(1) * factor + 2 * displacements.square().mean(1), loss(x, y)
    assert_close(rebuilt, expected, rtol=1e-4, atol=0)
    assert_close(*(torch.autograd.grad(one.sum(), (x, y)) for one in (rebuilt, expected)), rtol=1e-3, atol=1e-6)
    assert not displacements.requires_grad and displacements[0, 28] < 0 < displacements[1, 33]


def test_a_padded_pair_fills_the_output_and_its_padding_gets_no_gradient(bumps):
    x = pad(bumps([0.4], 40), (0, 24), value=torch.nan).requires_grad_()
    first, second, _ = align_midway(x, pad(bumps([0.6], 50), (0, 5), value=1e30), 0.0, [40], [50])
    assert_close(first, bumps([0.5]), rtol=0, atol=0.05)
    assert_close(first, second, rtol=0, atol=0.02)
    (first - second).abs().mean().backward()
    assert x.grad[0, :40].any() and not x.grad[0, 40:].any()


def test_linear_reading_keeps_one_hot_targets_valid_for_cross_entropy(bumps):
    labels = (bumps([0.4, 0.6]) > 0.5).long()
    targets = torch.nn.functional.one_hot(labels).mT.float()
    predicted, wanted, _ = align_midway((4 * targets.roll(5, -1)).softmax(1), targets, mode="linear")
    assert wanted.min() >= 0 and predicted.min() > 0
    assert -(wanted * predicted.log()).sum(1).mean() < 0.1


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")  # torch's own
@pytest.mark.parametrize("lengths", [None, torch.tensor([50, 64])])
def test_it_compiles_whole_and_runs_under_vmap(pair, lengths):
    def l1(x, y):
        first, second, _ = align_midway(x, y, 1.0, lengths)
        return (first - second).abs().mean()

    x, y = pair[0].requires_grad_(), pair[1]
    compiled, expected = torch.compile(l1, fullgraph=True, backend="aot_eager")(x, y), l1(x, y)
    assert_close(torch.autograd.grad(compiled, x), torch.autograd.grad(expected, x))
    assert_close(torch.func.vmap(l1)(torch.stack([x, y]), torch.stack([y, x])), expected.expand(2), rtol=1e-3, atol=0)


def test_an_overflow_spoils_its_own_pair_alone_and_bad_arguments_are_named(pair):
    x, y = pair
    x[0, 3] = torch.inf
    first, _, displacements = align_midway(x, y)
    assert first[0].isnan().all() and displacements[0].isnan().all() and first[1].isfinite().all()
    with pytest.raises(ValueError, match="target must be finite"):
        align_midway(y, x)
    with pytest.raises(ValueError, match="lengths must be from 2"):
        align_midway(y, y, lengths=[64, 65])
    with pytest.raises(TypeError, match="must be a SplineWarp"):
        align_midway(y, y, warp=DiffeomorphicWarp())
