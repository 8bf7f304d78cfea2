"""From the operators' tensors to the kernels' arrays and scratch, and back."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..warps import Scratch, SplineWarp, on_any_device, run_portable
from . import gradient, search
from .curves import BRIDGE_GAPS, NO_GAPS, NODE_ROWS, SKIP_GAPS, Layout
from .path import BLUR_MARGIN, COLUMNS, MOST_TURN, reach
from .problem import Stiffness
from .steps import VECTOR_ROWS

LEAST_POINTS = 256
"""For sharing work among threads, a pair counts as at least so many samples, which is about what its start costs."""


class Arguments(NamedTuple):
    """The arguments of the operator `torchfrechet::search`."""

    x: Tensor  # (n, channels, width), in float32 or float64, with straight lines across any gaps
    y: Tensor  # (m, channels, another width)
    x_mask: Tensor | None  # (n, 1 or channels, width), True where observed
    y_mask: Tensor | None
    x_lengths: Tensor | None  # (n,), if there is padding
    y_lengths: Tensor | None
    pairs: Tensor  # (2, pairs): the numbers of a curve of x and of a curve of y
    n_basis: int  # these three are the options of a `SplineWarp`
    periodic: bool
    fixed_ends: bool
    stiffness: Sequence[float]  # those of a `Stiffness`
    timing: float
    skip_gaps: bool  # whether two curves are compared only where both were observed, or wherever either was
    steps: int  # the most that follow the start
    tolerance: float  # the share of the cost that a further step must promise to gain
    with_delays: bool  # this needs curves of one length, and no padding


def _search(*arguments: Any) -> tuple[Tensor, ...]:
    given = Arguments(*arguments)
    x, count = given.x, given.pairs.shape[1]
    outputs = distances, thetas, steps, delays = empty_results(given)
    width, shared = _prepare(given)
    shapes = _scratch(width, x.shape[1], given.n_basis, given.periodic, given.fixed_ends, _has_gaps(given))
    settings = given.timing, given.stiffness[0], float(given.steps), given.tolerance
    points = count * x.shape[1] * max(width, LEAST_POINTS) * 8
    run_portable(search.search, count, points, Scratch(shapes, x), *shared, settings, thetas, distances, steps)
    if given.with_delays:
        scratch, family = Scratch([(width,)], x), shared[3]
        run_portable(gradient.find_delays, count, delays.numel(), scratch, thetas, family, int(given.periodic), delays)
    return outputs


def empty_results(given: Arguments) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each pair's distance, θ, steps and delays. The steps exceed their limit if they fell short."""
    x, count = given.x, given.pairs.shape[1]
    delays = x.new_empty(count, given.y.shape[2] if given.with_delays else 0)
    return x.new_empty(count), x.new_empty(count, given.n_basis), x.new_empty(count, dtype=torch.int32), delays


def _pull_back(
    grad_distances: Tensor, grad_delays: Tensor, distances: Tensor, thetas: Tensor, side: int, *arguments: Any
) -> tuple[Tensor]:
    given = Arguments(*arguments)
    curves = given.y if side else given.x
    count, channels, own_width = curves.shape
    width, shared = _prepare(given)
    tables, _, _, *others = _scratch(width, channels, given.n_basis, given.periodic, given.fixed_ends, _has_gaps(given))
    rows, order = given.pairs[side].sort(stable=True)
    bounds = torch.searchsorted(rows, torch.arange(count + 1, device=rows.device))
    grads = curves.new_zeros(count, own_width * channels)
    found = thetas.contiguous(), distances.contiguous(), grad_distances.contiguous()
    # With None, numba leaves out the gradient through the delays, and a third of the compilation. CUDA always compiles
    # it, so that the one version which its trial has checked serves all calls
    through_warp = grad_delays.contiguous() if given.with_delays or curves.device.type != "cpu" else None
    own = given.timing, side, order, bounds, *found, through_warp, grads
    run_portable(
        gradient.pull_back, count, len(rows) * channels * width, Scratch([tables, *others], curves), *shared, *own
    )
    return (grads.view(count, own_width, channels).mT,)


def _has_gaps(given: Arguments) -> bool:
    return given.x_mask is not None or given.y_mask is not None


def _prepare(given: Arguments) -> tuple[int, tuple]:
    """The greater width; and the two batches, the pairs, the family and the layout, as the kernels take them."""
    gaps = (SKIP_GAPS if given.skip_gaps else BRIDGE_GAPS) if _has_gaps(given) else NO_GAPS
    x = _as_batch(given.x, given.x_mask, given.x_lengths, gaps)
    y = _as_batch(given.y, given.y_mask, given.y_lengths, gaps)
    like, layout = given.x, (given.x.shape[1], int(given.periodic), gaps)
    family = _family(
        given.n_basis, given.periodic, given.fixed_ends, Stiffness(*given.stiffness), like.dtype, like.device
    )
    shared = x, y, given.pairs.contiguous(), family, None if _is_plain(layout, like.device) else layout
    return max(given.x.shape[2], given.y.shape[2]), shared


def _is_plain(layout: Layout, device: torch.device) -> bool:
    """Whether the kernels' version for one channel serves. On a card it would gain nothing, and need its own trial."""
    return layout == (1, 0, NO_GAPS) and device.type == "cpu"


def _as_batch(values: Tensor, mask: Tensor | None, lengths: Tensor | None, gaps: int) -> tuple[Tensor, Tensor, Tensor]:
    rows = masks = values.mT.contiguous().flatten(1)
    if gaps != NO_GAPS:
        masks = torch.ones_like(rows) if mask is None else mask.expand_as(values).mT.to(rows).flatten(1).contiguous()
    if lengths is None:
        lengths = torch.full((len(values),), values.shape[2], device=values.device)
    return rows, masks, lengths.contiguous()


@lru_cache(maxsize=32)
def _family(
    n_basis: int, periodic: bool, fixed_ends: bool, stiffness: Stiffness, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The tables of a `steps.Family`, from the fields that the warp gives its parameters one by one."""
    warp = SplineWarp(n_basis, periodic=periodic, fixed_ends=fixed_ends)
    each = torch.eye(n_basis, dtype=torch.float64, device="cpu")
    cubics = torch.stack(warp.field_pieces(each), -1).transpose(0, 1)  # (cells, parameters, powers)
    penalty = stiffness.matrix(warp, each)
    # Each cell lists four parameters. Where fewer act on it, cubics of zero make up the number
    index = cubics.abs().sum(-1).topk(min(n_basis, 4)).indices.sort().values
    pieces = cubics.gather(1, index[..., None].expand(-1, -1, 4))
    if n_basis < 4:
        index, pieces = torch.cat([index, index[:, -1:]], 1), torch.cat([pieces, 0 * pieces[:, -1:]], 1)
    return pieces.to(device, dtype).contiguous(), index.to(device), penalty.to(device, dtype).contiguous(), fixed_ends


@lru_cache(maxsize=32)
def _scratch(
    width: int, channels: int, n_basis: int, periodic: bool, fixed_ends: bool, has_gaps: bool
) -> list[tuple[int, ...]]:
    """The shapes of the search's scratch: the table, its level, the path's totals, nodes, taps, matrix and vectors."""
    intervals = width - 1 + periodic
    rows = int(search.first_rows(intervals, n_basis + 1 if fixed_ends else n_basis - 1 + periodic))
    while search.has_finer_level(rows, intervals):
        rows *= search.GROWTH
    count, curves = max(intervals, rows) + 1, 4 if has_gaps else 2
    return [
        (curves + 1, (width + 4) * channels),
        (curves + 1, (COLUMNS * rows + BLUR_MARGIN) * channels),
        (rows * (1 + periodic) + 1, 2 * (reach(rows, fixed_ends) + MOST_TURN) + 1),
        (len(NODE_ROWS), count),
        (2, max(4 * count, channels)),
        (n_basis, n_basis),
        (len(VECTOR_ROWS), n_basis),
    ]


def _search_trial(dtype: torch.dtype) -> Arguments:
    """Three smooth pairs of two channels, with a gap, whose warps the curves determine well."""
    time = torch.linspace(0, 1, 40, dtype=dtype, device="cpu")
    speeds = torch.tensor([[0.8], [1.1], [1.3]], dtype=dtype, device="cpu")
    x = torch.stack([(7 * time**speeds).sin(), (9 * time**speeds).cos()], 1)
    mask, pairs = ((time - 0.5).abs() > 0.03).expand(3, 1, -1), torch.arange(3, device="cpu").expand(2, -1)
    return Arguments(
        x, 1.2 * x.roll(1, 0), mask, None, None, None, pairs, 5, False, True, Stiffness(), 0.1, True, 20, 1e-6, True
    )


def _pull_back_trial(dtype: torch.dtype) -> tuple:
    given = _search_trial(dtype)
    distances, thetas, _, delays = _search(*given)
    return distances, delays, distances, thetas, 0, *given


run_search = on_any_device(_search, _search_trial)
run_pull_back = on_any_device(_pull_back, _pull_back_trial)
