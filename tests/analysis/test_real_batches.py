"""The loss as a training loop meets it: padded, overflowing, and under torch's transforms."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.nn.utils.rnn import pad_sequence

from torchfrechet import RegistrationLoss, SplineWarp

EACH = RegistrationLoss(reduction="none")


@pytest.fixture
def pair(bumps):
    return bumps([0.4, 0.55], 48), 1.3 * bumps([0.47, 0.5], 48)


def wave(length, phase):
    return torch.sin(2 * torch.pi * (torch.linspace(0, 1, length) ** (1 + phase) + phase)).double() * (1 + phase)


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(2, 70), st.integers(2, 70)), min_size=2, max_size=3), st.booleans())
def test_a_padded_pair_has_the_loss_and_gradient_that_it_has_alone(sizes, periodic):
    loss = RegistrationLoss(SplineWarp(4, periodic=True) if periodic else None, 0.1, "none")
    inputs = [wave(n, 0.1).requires_grad_() for n, _ in sizes]
    targets = [wave(m, 0.2) for _, m in sizes]
    alone = torch.cat([loss(x[None], y[None]) for x, y in zip(inputs, targets, strict=True)])
    x = pad_sequence(inputs, True, torch.nan)
    lengths, target_lengths = zip(*sizes, strict=True)
    padded = loss(x, pad_sequence(targets, True, 1e30), lengths=lengths, target_lengths=target_lengths)
    torch.testing.assert_close(padded, alone, rtol=1e-5, atol=1e-9)
    expected = pad_sequence(torch.autograd.grad(alone.sum(), inputs), True)
    torch.testing.assert_close(torch.autograd.grad(padded.sum(), x)[0], expected, rtol=1e-3, atol=1e-6)


def test_the_rate_at_which_a_curve_is_sampled_hardly_matters(bumps):
    values = [float(EACH(bumps([0.4], n), 1.5 * bumps([0.5], m))) for n, m in [(200, 200), (60, 200), (300, 90)]]
    assert values == pytest.approx([values[0]] * 3, rel=0.03)


def test_the_third_argument_is_the_mask_unless_it_counts_samples(pair):
    mask = torch.arange(48) < torch.tensor([[30], [48]])
    lengths = mask.sum(1)
    assert EACH(*pair, mask).equal(EACH(*pair, mask=mask))
    assert EACH(*pair, lengths).equal(EACH(*pair, lengths=lengths, target_lengths=lengths))
    assert EACH(*pair, lengths, [40, 41]).equal(EACH(*pair, lengths=lengths, target_lengths=[40, 41]))


def test_align_returns_the_warp_whose_cost_is_the_loss(bumps):
    x, y = bumps([0.4, 0.55], 200), 1.3 * bumps([0.47, 0.5], 150)
    found = EACH.align(x, y)
    assert found.aligned.shape == y.shape and (found.aligned.argmax(1) - y.argmax(1)).abs().max() <= 1
    there = (found.warp(x, -found.theta) - 1.3 * bumps([0.47, 0.5], 200)).square().mean(1)
    back = (found.warp(y, found.theta) - bumps([0.4, 0.55], 150)).square().mean(1)
    expected = (there + back) / 2 * (1 + found.warp.roughness(found.theta) / 2)
    torch.testing.assert_close(EACH(x, y), expected, rtol=0.02, atol=0)


def test_align_ignores_padding(pair):
    x, y = pair
    padded = EACH.align(torch.cat([x, torch.full((2, 9), torch.nan)], 1), y, lengths=[48, 48])
    torch.testing.assert_close(padded.aligned, EACH.align(x, y).aligned, rtol=0, atol=1e-3)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize("masked", [False, True])
def test_an_overflow_spoils_its_own_loss_and_no_other(pair, bad, masked):
    x, y = pair
    mask = (torch.arange(48) != 21).expand(2, -1) if masked else None
    sound = EACH(x, y, mask)
    x[0, 20] = bad
    values = EACH(x.requires_grad_(), y, mask)
    values.sum().backward()
    assert not values[0].isfinite() and x.grad[1].isfinite().all()
    torch.testing.assert_close(values[1], sound[1], rtol=1e-3, atol=0)


def test_a_gradient_scaler_skips_the_step_of_an_infinite_prediction(pair):
    x, y = pair
    x[0, 20] = torch.inf
    offset = torch.zeros(1, requires_grad=True)
    scaler = torch.amp.GradScaler("cpu", init_scale=4)
    scaler.scale(RegistrationLoss()(x + offset, y)).backward()
    scaler.step(torch.optim.SGD([offset], 1))
    scaler.update()
    assert offset == 0 and scaler.get_scale() == 2


@pytest.mark.parametrize("options", [{}, {"lengths": torch.tensor([40, 48])}, {"mask": torch.ones(2, 48).bool()}])
def test_torch_func_gives_the_gradient_of_backward(pair, options):
    x, y = pair
    loss = RegistrationLoss()
    expected = torch.autograd.grad(loss(x.requires_grad_(), y, **options), x)[0]
    torch.testing.assert_close(torch.func.grad(lambda x: loss(x, y, **options))(x.detach()), expected)
    torch.testing.assert_close(torch.func.jacrev(lambda x: loss(x, y, **options))(x.detach()), expected)


def twice(loss, x):
    (gradient,) = torch.autograd.grad(loss(x.requires_grad_()), x, create_graph=True)
    return torch.autograd.grad(gradient.square().sum(), x)


def forward_mode(loss, x):
    with forward_ad.dual_level():
        return loss(forward_ad.make_dual(x, x))


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")  # torch's own, as forward mode loads
@pytest.mark.parametrize(
    ("transform", "words"),
    [
        (twice, "no second derivatives"),
        (lambda loss, x: torch.autograd.functional.hessian(loss, x), "no second derivatives"),
        (lambda loss, x: torch.func.grad(lambda x: torch.func.grad(loss)(x).square().sum())(x), "no second deriv"),
        (lambda loss, x: torch.func.hessian(loss)(x), "forward mode"),
        (forward_mode, "forward mode"),
        (lambda loss, x: torch.func.jvp(loss, (x,), (x,)), "forward mode"),
    ],
)
def test_derivatives_that_would_miss_the_warps_share_are_refused(pair, transform, words):
    with pytest.raises(NotImplementedError, match=words):
        transform(lambda x: RegistrationLoss()(x, pair[1]), pair[0])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"lengths": [1, 48]}, ValueError, "^lengths must be from 2.*curve 0"),
        ({"target_lengths": [48, 49]}, ValueError, "target_lengths must be from 2.*curve 1"),
        ({"lengths": [40.0, 48.0]}, TypeError, "lengths must be integers"),
        ({"target_lengths": [48]}, ValueError, "target_lengths must have shape"),
    ],
)
def test_bad_lengths_are_named(pair, options, error, words):
    with pytest.raises(error, match=words):
        EACH(*pair, **options)
