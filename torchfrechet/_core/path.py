"""The cheapest monotone path between a curve and a template, by dynamic programming.

The curve's samples are the rows, and the template's, three times as many, the columns. Every move advances one row, by
one to nine columns, so a path's slope lies between a third and three.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._pairs import best_move, relax
from ..warps import Floats, Scratch, on_any_device, portable_kernel, run_portable

COLUMNS = 3
"""The columns to each row, which is the move of a path that does not warp."""

MOVES = 9
"""The most columns that a move may advance."""

FORBIDDEN = 1e12
"""A price that no path pays if it has a choice. Sums of it stay finite in float32."""

_BENDS = tuple(math.log(move / COLUMNS) ** 2 for move in range(MOVES, 0, -1))


class PathRows(NamedTuple):
    """The curves. Row i on column j costs min(Σ weights_i · (values_i − template_j)², escapes_i + barriers_j)."""

    values: Tensor  # (curves, channels, rows)
    weights: Tensor  # like them
    escapes: Tensor  # (curves, rows): what a row costs if the template has nothing to say of it


class PathColumns(NamedTuple):
    """The templates, with a margin on either side, where they go on beyond the window."""

    values: Tensor  # (templates, channels, margin + columns + margin)
    barriers: Tensor  # (templates, the same): 0 where a template is unknown, and else `FORBIDDEN`
    margin: int


def best_paths(
    rows: PathRows, columns: PathColumns, pairs: Tensor, prices: Tensor, centres: Tensor, reach: int
) -> tuple[Tensor, Tensor]:
    """Each row's column on the cheapest path, `(n, rows)`, and that path's cost, `(n,)`.

    Args:
        rows, columns: In float32.
        pairs: `(n, 2)`, the numbers of a curve and of a template.
        prices: `(n, 2)`: of a move, for each squared logarithm of its slope; and of each column by which an end moves.
        centres: `(n or 1, rows)`, the columns that a path stays within `reach` of. `reach` is at most the margin.
    """
    width = 2 * reach + 1
    lows = (centres + (columns.margin - reach)).clamp(0, columns.values.shape[-1] - width)
    given = rows.values, rows.weights, rows.escapes, columns.values, columns.barriers, pairs, prices, lows
    return torch.ops.torchfrechet.best_paths.default(*given, width, columns.margin)


def path_is_compiled() -> bool:
    """False if the kernel has yet to be compiled here."""
    return bool(_best_paths.is_ready())


def _empty_results(*arguments: Any) -> tuple[Tensor, Tensor]:
    pairs, prices, lows = arguments[5:8]
    return pairs.new_empty(pairs.shape[0], lows.shape[1]), prices.new_empty(pairs.shape[0])


def _launch(*arguments: Any) -> tuple[Tensor, Tensor]:
    (*tensors, width, margin), (paths, costs) = arguments, _empty_results(*arguments)
    scratch = Scratch([(paths.shape[1], 3 * (width + MOVES))], costs)
    given = *(tensor.contiguous() for tensor in tensors), width, margin, paths, costs
    run_portable(_best_paths, len(paths), paths.numel() * width // 8, scratch, *given)
    return paths, costs


def _trial(dtype: torch.dtype) -> tuple:
    """A sine and a faster one, on which a card must find the CPU's cost."""
    time = torch.linspace(0, 9, 40, dtype=dtype, device="cpu")[None, None]
    rows, columns = (1.1 * time[..., 6:-6:COLUMNS]).sin(), time.sin()
    pairs, lows = torch.zeros(1, 2, dtype=torch.long, device="cpu"), COLUMNS * torch.arange(10, device="cpu")[None]
    prices = rows.new_full((1, 2), 0.01)
    return rows, torch.ones_like(rows), torch.ones_like(rows[0]), columns, 0 * columns[0], pairs, prices, lows, 13, 6


@portable_kernel
def _best_paths(
    first: int,
    stop: int,
    worker: int,
    all_totals: Floats,
    values: Floats,
    weights: Floats,
    escapes: Floats,
    templates: Floats,
    barriers: Floats,
    pairs: Floats,
    prices: Floats,
    lows: Floats,
    width: int,
    margin: int,
    paths: Floats,
    costs: Floats,
) -> None:
    count = values.shape[2]
    # Each row's totals lie between stretches of padding, so that a move from outside the band needs no test
    totals = all_totals[worker]
    for row in range(count):
        for k in range(totals.shape[1]):
            totals[row, k] = 1e30
    inset = width + MOVES
    for pair in range(first, stop):
        curve = pairs[pair, 0]
        template = pairs[pair, 1]
        low = lows[min(pair, len(lows) - 1)]
        for row in range(count):
            misfit = totals[row, inset:]
            for k in range(width):
                misfit[k] = 0
            for channel in range(values.shape[1]):
                value = values[curve, channel, row]
                weight = weights[curve, channel, row]
                near = templates[template, channel, low[row] :]
                for k in range(width):
                    misfit[k] += weight * (value - near[k]) * (value - near[k])
            escape = escapes[curve, row]
            barrier = barriers[template, low[row] :]
            for k in range(width):
                misfit[k] = min(misfit[k], escape + barrier[k])
            if row == 0 or row == count - 1:
                for k in range(width):
                    misfit[k] += prices[pair, 1] * abs(low[row] + k - margin - COLUMNS * row)
            if row:
                before = totals[row - 1, width + min(max(low[row] - low[row - 1], -width), inset) :]
                relax(before, misfit, width, _BENDS, prices[pair, 0])
        last, place = totals[count - 1, inset:], 0
        for k in range(width):
            place = k if last[k] < last[place] else place
        costs[pair] = last[place]
        for row in range(count - 1, -1, -1):
            paths[pair, row] = low[row] + place - margin
            if row:
                source = place + min(max(low[row] - low[row - 1], -width), inset) - MOVES
                best = best_move(totals[row - 1], inset + source, _BENDS, prices[pair, 0], 0)
                place = min(max(source + best, 0), width - 1)


_library = torch.library.Library("torchfrechet", "FRAGMENT")
_library.define(
    "best_paths(Tensor values, Tensor weights, Tensor escapes, Tensor templates, Tensor barriers, Tensor pairs, "
    "Tensor prices, Tensor lows, int width, int margin) -> (Tensor, Tensor)"
)
_library.impl("best_paths", on_any_device(_launch, _trial), "CompositeExplicitAutograd")
torch.library.register_fake("torchfrechet::best_paths", _empty_results, lib=_library)
