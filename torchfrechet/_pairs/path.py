"""The cheapest path between two blurred curves, which tells the steps where to start. This is portable code.

The rows of a path are even midway times. Each curve has four columns to a row, and a path that is k columns off the
diagonal reads the first curve k columns later and the second k earlier. From one row to the next k changes by up to 2,
so the warp's slope lies between a third and three.
"""

from typing import Any

import numpy as np

from ..warps import Floats, portable, portable_inline
from .curves import NO_GAPS, Layout, at, clip, place, unpack, weigh, whole

COLUMNS = 4
"""How many columns each curve has for each row of the path."""

MOST_TURN = 2
"""The most columns by which a path may leave or approach the diagonal in one row."""

_TURNS = tuple(float(turn * turn) for turn in range(-MOST_TURN, MOST_TURN + 1))

WIDEST = 96
"""The most columns that a path may lie off the diagonal. It keeps the work linear in the length."""

FREE_REACH = 0.7
"""How far, in windows, a path with free or wrapped ends may move a row."""

EXPECTED_MISFIT = 0.1
"""The share of the unwarped misfit that a path expects to leave. At that misfit it pays the cost's price for a bend."""

UNREACHED = 1e30
"""The total of a cell that no path may pass."""

_BLUR = (1.0, 2.0, 3.0, 4.0, 5.0, 4.0, 3.0, 2.0, 1.0)
"""A triangle over the columns whose standard deviation is half a row. The rows then miss little that it keeps."""

BLUR_MARGIN = len(_BLUR) + 3
"""How many more columns than a level has the blur needs room for."""


@portable
def relax(before: Floats, here: Floats, width: int, bends: tuple[float, ...], price: Any) -> None:
    """The recurrence of all paths, the estimator's too: add to a row's costs the cheapest way from the row `before`.

    Move j comes to `here[k]` from `before[k + j]`, and costs `bends[j]` times `price`. A tuple lets numba unroll that.
    """
    real = type(price)
    for k in range(width):
        least = before[at(k)] + real(bends[0]) * price
        for move in range(1, len(bends)):
            total = before[at(k + move)] + real(bends[move]) * price
            least = total if total < least else least
        here[at(k)] += least


@portable
def best_move(before: Floats, k: int, bends: tuple[float, ...], price: Any, usual: int) -> int:
    """The move by which `relax` came to `k`. The `usual` one wins a tie."""
    real = type(price)
    best, least = whole(usual), before[at(k + usual)] + real(bends[usual]) * price
    for move in range(len(bends)):
        total = before[at(k + move)] + real(bends[move]) * price
        if total < least:
            best, least = move, total
    return best


@portable
def blur(row: Floats, intervals: int, columns: int, spare: Floats, blurred: Floats, layout: Layout) -> None:
    """A `row` of a table with so many `intervals`, as a blurred one with so many `columns` across the window."""
    channels, periodic, _ = unpack(layout)
    real, count = row.dtype.type, columns + BLUR_MARGIN - 1
    # Each column is first the mean of the samples in its own stretch, so that none is skipped
    parts, rate, span = (intervals + columns - 1) // columns, real(intervals / columns), real(intervals)
    for k in range(count * channels):
        spare[at(k)] = 0
    for part in range(parts):
        origin = real((part + 0.5) / parts - 0.5 - (len(_BLUR) + 1) // 2)
        for column in range(count):
            cell, u = place((real(np.int32(column)) + origin) * rate, span, periodic)
            start = (whole(cell) + 1) * channels
            for channel in range(channels):
                before, after = row[at(start + channel)], row[at(start + channels + channel)]
                spare[at(column * channels + channel)] += before + u * (after - before)
    share = real(1 / (25 * parts))
    for k in range((columns + 3) * channels):
        total = real(0)
        for tap in range(len(_BLUR)):
            total += real(_BLUR[tap]) * spare[at(k + tap * channels)]
        blurred[at(k)] = total * share


@portable_inline
def reach(rows: int, fixed: bool) -> int:
    """How many columns a path may lie off the diagonal."""
    columns = rows if fixed else int(FREE_REACH * COLUMNS / 2 * rows)
    return columns if columns < WIDEST else WIDEST


@portable
def best_path(
    level: Floats,
    rows: int,
    fixed: bool,
    prices: tuple[float, float, float],
    totals: Floats,
    moves: Floats,
    layout: Layout,
) -> float:
    """Fill `moves` with the cheapest path through a `level`: the field v, in windows, at each of its `rows`.

    Returns its mean cost. `prices` are the misfit of the unwarped pair, the stiffness, and the price of timing.
    """
    channels, periodic, gaps = unpack(layout)
    real, columns, centre = level.dtype.type, COLUMNS * rows, reach(rows, fixed) + MOST_TURN
    x, y = level[0], level[1]
    expected = real(EXPECTED_MISFIT * prices[0])
    bend = real(prices[1] * channels / 4) * expected  # a turn by one column is a slope of the field of a half
    timing = real(prices[2] * channels * 4 / (columns * columns))
    # A cycle's path runs on for half a lap beyond either end, or nothing would make it close
    lead = rows // 2 if periodic else 0
    last, zero = rows + 2 * lead, whole(0)
    for step in range(last + 1):
        here, diagonal = totals[step], COLUMNS * (step - lead)
        room = columns if periodic else columns // 2 - abs(diagonal - columns // 2)
        side = clip(room // 2 if fixed else room, zero, centre - MOST_TURN)
        for k in range(-side, side + 1):
            column, other_column = diagonal + k, diagonal - k
            if layout is not None and periodic:
                column, other_column = column % columns, other_column % columns
            total = real(0)
            for channel in range(channels):
                index, other_index = at((column + 1) * channels + channel), at((other_column + 1) * channels + channel)
                square = (x[index] - y[other_index]) * (x[index] - y[other_index])
                if layout is not None and gaps != NO_GAPS:
                    square = expected + weigh(level[2, index], level[3, other_index], gaps) * (square - expected)
                total += square
            here[at(centre + k)] = total
        # Beyond a free end the comparison is that of `meet`, which the move no longer changes
        widest = side if fixed else centre - MOST_TURN
        for k in range(side + 1, widest + 1):
            here[at(centre + k)], here[at(centre - k)] = here[at(centre + side)], here[at(centre - side)]
        for k in range(widest + 1, clip(widest + 2 * MOST_TURN, zero, centre) + 1):
            here[at(centre + k)] = here[at(centre - k)] = UNREACHED
        if timing > 0:
            for k in range(-widest, widest + 1):
                here[at(centre + k)] += timing * real(np.int32(k * k))
        if step:
            relax(
                totals[step - 1, centre - widest - MOST_TURN :], here[centre - widest :], 2 * widest + 1, _TURNS, bend
            )

    best = centre
    for k in range(1, 1 if fixed else centre - MOST_TURN + 1):
        for end in (centre - k, centre + k):
            best = end if totals[last, at(end)] < totals[last, at(best)] else best
    cost = totals[last, at(best)] / ((last + 1) * channels)
    for step in range(last, lead - 1, -1):
        if step - lead <= rows:
            moves[at(step - lead)] = (best - centre) * (2 / columns)
        if step:
            best += best_move(totals[step - 1], best - MOST_TURN, _TURNS, bend, MOST_TURN) - MOST_TURN
            best = clip(best, zero + MOST_TURN, 2 * centre - MOST_TURN)
    return cost
