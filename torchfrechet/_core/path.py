"""The cheapest monotone path between a curve and a template, by dynamic programming.

The curve's samples are the rows, and the template's, three times as many, the columns. Every move advances one row, by
one to nine columns, so a path's slope lies between a third and three.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._pairs import best_move, relax
from ..warps import Floats, kernel, launch

COLUMNS = 3
"""For each row: the move of a path that does not warp."""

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
    rows: PathRows, columns: PathColumns, pairs: Tensor, prices: Tensor, centres: Tensor, reach: int, *, compiled: bool
) -> tuple[Tensor, Tensor]:
    """Each row's column on the cheapest path, `(n, rows)`, and that path's cost, `(n,)`.

    Args:
        rows, columns: In float32.
        pairs: `(n, 2)`, the numbers of a curve and of a template.
        prices: `(n, 2)`: of a move, for each squared logarithm of its slope; and of each column by which an end moves.
        centres: `(n or 1, rows)`, the columns that a path stays within `reach` of. `reach` is at most the margin.
        compiled: Whether a numba kernel may be used.
    """
    width = 2 * reach + 1
    lows = (centres + (columns.margin - reach)).clamp(0, columns.values.shape[-1] - width)
    if not compiled:
        return _in_torch(rows, columns, pairs, prices, lows, width)
    paths = pairs.new_empty(len(pairs), lows.shape[1])
    costs = prices.new_empty(len(pairs))
    given = pairs, prices, lows, *rows, columns.values, columns.barriers
    launch(partial(_best_paths, width, columns.margin), paths.numel() * width // 8, *given, paths, costs)
    return paths, costs


def path_is_compiled() -> bool:
    """False if the kernel has yet to be compiled here."""
    return bool(_best_paths.is_ready())


def _in_torch(
    rows: PathRows, columns: PathColumns, pairs: Tensor, prices: Tensor, lows: Tensor, width: int
) -> tuple[Tensor, Tensor]:
    values, weights, escapes = (part[pairs[:, 0]] for part in rows)
    templates = columns.values[pairs[:, 1]]
    barriers = columns.barriers[pairs[:, 1]]
    lows = lows.expand(len(pairs), -1)
    band = torch.arange(width, device=lows.device)
    sources = torch.arange(1 - MOVES, width, device=lows.device)
    bends = prices[:, :1, None] * (torch.arange(MOVES, 0, -1, device=lows.device) / COLUMNS).log().square()

    def end_price(row: int) -> Tensor:
        return prices[:, 1:] * (lows[:, row, None] + band - columns.margin - COLUMNS * row).abs()

    totals = end_price(0)
    moves = []
    for row in range(lows.shape[1]):
        if row:
            # One place of padding on either side stands for all that lies outside the last row's band
            before = (sources + (lows[:, row, None] - lows[:, row - 1, None])).clamp(0, width + 1)
            totals, move = (pad(totals, (1, 1), value=1e30).gather(1, before).unfold(1, MOVES, 1) + bends).min(2)
            moves.append(MOVES - move)
        at = lows[:, row, None] + band
        gaps = values[..., row, None] - templates.gather(2, at[:, None].expand(-1, templates.shape[1], -1))
        misfit = (weights[..., row, None] * gaps.square()).sum(1)
        totals = totals + misfit.minimum(escapes[:, row, None] + barriers.gather(1, at))
    costs, place = (totals + end_price(len(moves))).min(1, keepdim=True)
    path = [place + lows[:, -1:]]
    for row in range(len(moves), 0, -1):
        low = lows[:, row - 1, None]
        place = (path[-1] - moves[row - 1].gather(1, place) - low).clamp(0, width - 1)
        path.append(place + low)
    return torch.cat(path[::-1], 1) - columns.margin, costs[:, 0]


@kernel
def _best_paths(
    width: int,
    margin: int,
    first: int,
    stop: int,
    pairs: Floats,
    prices: Floats,
    lows: Floats,
    values: Floats,
    weights: Floats,
    escapes: Floats,
    templates: Floats,
    barriers: Floats,
    paths: Floats,
    costs: Floats,
) -> None:
    count = values.shape[2]
    # Each row's totals lie between stretches of padding, so that a move from outside the band needs no test
    totals = np.full((count, 3 * (width + MOVES)), 1e30, np.float32)
    misfit = np.empty(width, np.float32)
    inset = width + MOVES
    for pair in range(first, stop):
        curve = pairs[pair, 0]
        template = pairs[pair, 1]
        low = lows[min(pair, len(lows) - 1)]
        for row in range(count):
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
            here = totals[row, inset:]
            for k in range(width):
                here[k] = misfit[k]
        place = 0
        for k in range(width):
            place = k if misfit[k] < misfit[place] else place
        costs[pair] = misfit[place]
        for row in range(count - 1, -1, -1):
            paths[pair, row] = low[row] + place - margin
            if row:
                source = place + min(max(low[row] - low[row - 1], -width), inset) - MOVES
                best = best_move(totals[row - 1], inset + source, _BENDS, prices[pair, 0], 0)
                place = min(max(source + best, 0), width - 1)
