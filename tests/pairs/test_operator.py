"""The kernel behind its operator: against plain torch, finite differences, and torch's own checks."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad
from torch.testing import assert_close

from torchfrechet import SplineWarp
from torchfrechet._curves import CurveSet
from torchfrechet._pairs import Effort, Options, Stiffness, launch, solve_pairs
from torchfrechet._pairs.other_families import refine
from torchfrechet.warps import _devices
from torchfrechet.warps._field import evaluate, locate

FAMILIES = [SplineWarp(6, fixed_ends=True), SplineWarp(6), SplineWarp(6, periodic=True), SplineWarp(3, periodic=True)]
EXACT = Effort(300, 1e-13)


def cycles(warp, count, channels, length, seed=0):
    """Smooth curves that differ in timing and in shape, in float64."""
    generator = torch.Generator().manual_seed(seed)
    lag, size = torch.rand(2, count, 1, 1, generator=generator, dtype=torch.float64)
    time = warp.sampling.grid(length, lag)
    phase = 2 * torch.pi * (time + 0.05 * lag * (2 * torch.pi * time).sin() + 0.3 * torch.arange(channels)[:, None])
    return (2 * phase + 0.3 * lag).sin() + 0.4 * size * (3 * phase).cos()


def midway_cost(options, x, y, theta):
    """The definition, in torch."""
    warp = options.warp
    time, pieces = warp.sampling.grid(max(x.shape[-1], y.shape[-1]), x), warp.field_pieces(theta)
    cells = pieces[0].shape[1]
    move = evaluate(pieces, *locate(time.expand(len(x), -1) * cells, cells))
    room = torch.inf if warp.periodic else time.minimum(1 - time)
    half = (move / 2).clamp(-room, room)
    misfit = (warp.sampling.read(x, time + half) - warp.sampling.read(y, time - half)).square().mean((1, 2))
    rises = cells * (pad(theta, (1, 1)) if warp.fixed_ends else torch.cat([theta, theta[:, : warp.periodic]], 1)).diff()
    barrier = 30 * (rises.abs() - 1.5).relu().square().sum(1)  # against folding
    return misfit * (1 + warp.roughness(theta) / 2 + barrier) + options.timing * move.square().mean(1)


@pytest.mark.parametrize("warp", FAMILIES, ids=repr)
@pytest.mark.parametrize(("channels", "lengths"), [(1, (40, 40)), (3, (31, 57)), (1, (400, 300)), (2, (2, 5))])
def test_the_cost_and_its_gradients_are_those_of_the_integrals_in_torch_at_their_minimum(warp, channels, lengths):
    x, y = (cycles(warp, 3, channels, length, seed).requires_grad_() for seed, length in enumerate(lengths))
    options = Options(warp, 0.3, EXACT)
    found = solve_pairs(options, CurveSet(x), CurveSet(y))
    expected = midway_cost(options, x, y, found.theta)
    assert_close(found.distances.square(), expected)
    assert_close(*(torch.autograd.grad(cost.sum(), (x, y)) for cost in (found.distances.square(), expected)))
    if min(lengths) > 2:
        nearby = [midway_cost(options, x, y, found.theta + 1e-3 * torch.randn_like(found.theta)) for _ in range(9)]
        assert (torch.stack(nearby) > expected).all()


@pytest.mark.parametrize("warp", FAMILIES, ids=repr)
@pytest.mark.parametrize("channels", [1, 2])
def test_the_delays_are_those_of_the_warp_and_follow_both_curves_as_finite_differences_do(warp, channels):
    curves = torch.stack([cycles(warp, 4, channels, 60, seed) for seed in (0, 1)]).requires_grad_()
    options = Options(warp, 0.0, EXACT, stiffness=Stiffness(0.5, 0.03))

    def solve(curves):
        return solve_pairs(options, *map(CurveSet, curves), with_delays=True)

    found, time = solve(curves), warp.sampling.grid(60, curves)
    assert_close(found.delays, warp.map_points(time, found.theta) - time, rtol=0, atol=5e-4)
    direction, weights = torch.randn_like(curves), torch.randn_like(found.delays)
    slopes = (torch.autograd.grad(found.delays, curves, weights)[0] * direction).sum((0, 2, 3))
    expected = ((solve(curves + 1e-4 * direction).delays - solve(curves - 1e-4 * direction).delays) * weights).sum(1)
    assert (slopes - expected / 2e-4).norm() < 0.01 * slopes.norm()


@pytest.mark.parametrize("warp", FAMILIES[:3], ids=repr)
@pytest.mark.parametrize("skip_gaps", [False, True])
def test_the_torch_loop_for_other_families_finds_the_kernels_distances_with_gaps_and_padding(warp, skip_gaps):
    mask = ((torch.arange(200) - 90).abs() > 12).expand(3, 1, -1)
    x = CurveSet(cycles(warp, 3, 2, 200), None, mask)
    y = CurveSet(torch.nn.functional.pad(cycles(warp, 3, 2, 150, 1), (0, 9), value=torch.nan), torch.full((3,), 150))
    options, pairs = Options(warp, 0.3, EXACT, skip_gaps), torch.tensor([[0, 2, 2], [1, 0, 2]])
    found = solve_pairs(options, x, y, pairs)
    looped = refine(options, x, y, pairs, warp, 0.7 * found.theta, False)
    assert_close(looped.distances, found.distances, rtol=0.03, atol=0)


def test_gradients_through_scattered_gaps_match_finite_differences():
    x, y = (cycles(FAMILIES[0], 4, 2, 60, seed).requires_grad_() for seed in (0, 1))
    mask, options = torch.rand(4, 1, 60) > 0.2, Options(FAMILIES[0], 0.1, EXACT, skip_gaps=False)

    def distances(x):
        return solve_pairs(options, CurveSet(x, None, mask), CurveSet(y, None, mask)).distances

    direction = torch.randn_like(x)
    slopes = (torch.autograd.grad(distances(x).sum(), x)[0] * direction).sum((1, 2))
    assert_close(slopes, (distances(x + 1e-5 * direction) - distances(x - 1e-5 * direction)) / 2e-5, rtol=2e-3, atol=0)


@given(st.sampled_from(FAMILIES), st.integers(1, 2), st.integers(2, 700), st.booleans(), st.integers(0, 99))
def test_no_result_depends_on_what_the_scratch_held_and_no_kernel_writes_beyond_it(warp, channels, length, gaps, seed):
    generator = torch.Generator().manual_seed(seed)
    x, y = torch.randn(2, 3, channels, length, generator=generator).requires_grad_()
    mask = torch.rand(3, 1, length, generator=generator) > 0.2 if gaps else None
    results, buffers = [], []

    def filled(shape, dtype, value):
        buffers.append(np.full(np.prod(shape) + 128, 7, dtype))
        buffers[-1][64:-64] = value
        return buffers[-1][64:-64].reshape(shape)

    for value in (0, np.nan):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_devices, "_allocate", lambda shape, dtype, value=value: filled(shape, dtype, value))
            found = solve_pairs(Options(warp), CurveSet(x, None, mask), CurveSet(y), with_delays=True)
            total = found.distances.nan_to_num().sum() + found.delays.sum()
            results.append((found.distances, found.theta, *torch.autograd.grad(total, (x, y))))
    assert_close(*results, rtol=1e-3, atol=1e-5, equal_nan=True)
    assert all((buffer[:64] == 7).all() and (buffer[-64:] == 7).all() for buffer in buffers)


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # opcheck's own
@pytest.mark.parametrize("with_delays", [False, True])
def test_both_operators_pass_opcheck(with_delays, device):
    given = launch._search_trial(torch.float32)._replace(with_delays=with_delays, stiffness=[0.5, 0.0])
    given = given._make(one.to(device) if isinstance(one, torch.Tensor) else one for one in given)
    distances, theta, _, delays = torch.ops.torchfrechet.search(*given)
    torch.library.opcheck(
        torch.ops.torchfrechet.search_backward.default, (distances, delays, distances, theta, 1, *given)
    )
    given.x.requires_grad_(), given.y.requires_grad_()
    torch.library.opcheck(torch.ops.torchfrechet.search.default, tuple(given))


def test_two_threads_give_the_results_of_one():
    curves, threads, found = CurveSet(torch.randn(40, 1, 64).cumsum(-1)), torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            found.append(solve_pairs(Options(FAMILIES[0]), curves, curves, torch.triu_indices(40, 40)).distances)
    finally:
        torch.set_num_threads(threads)
    assert_close(*found, rtol=1e-5, atol=0)
