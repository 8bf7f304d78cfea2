"""How the kernels hold a pair of curves, and compare them in midway time. This is portable code.

A *table* has a row for the first curve, one for the second, and one for each of their masks if there are gaps. In a
row the channels of one sample lie side by side. The samples have one neighbour before them and two after, which the
cubics need. The *nodes* are the even midway times at which the integrals are summed.
"""

import math
from typing import Any

import numpy as np

from ..warps import Floats, keys_cubic, portable, portable_inline

NO_GAPS, BRIDGE_GAPS, SKIP_GAPS = 0, 1, 2
"""With masks, a comparison counts by the mean of its two curves' masks, or by their product."""

Layout = tuple[int, int, int] | None
"""The channels, whether the window wraps round, and the rule for gaps. None stands for `(1, 0, NO_GAPS)`. For that
commonest case numba drops the branches under `layout is not None`, and the loops along time become vector code."""

Pair = tuple[int, int, int]
"""How many intervals make up the window: of the first curve, of the second, and of the nodes."""

Curves = tuple[Floats, Floats, Floats]
"""A batch: its values, `(batch, width × channels)`; masks like them, if there are gaps; and its lengths."""

MOVE, CELL, OTHER_CELL, OFFSET, OTHER_OFFSET, RATE, OTHER_RATE, GRADIENT, CURVATURE, MASK_SLOPE = NODE_ROWS = range(10)
"""The rows of `nodes`: the field v, what `meet` makes of it, and half the derivatives in v that `compare` finds."""

whole: Any = np.int64
"""Makes an integer. It also keeps numba from compiling a helper anew for each constant that it is called with."""

at: Any = np.uint64
"""Marks an index as not negative. numba would otherwise test each, which keeps a loop from being vectorised."""


@portable_inline
def unpack(layout: Layout) -> tuple[int, int, int]:
    if layout is None:
        return 1, 0, NO_GAPS
    return layout


@portable_inline
def clip(value: Any, low: Any, high: Any) -> Any:
    """NaN gives `low`, so that no index can stray."""
    value = value if value > low else low
    return value if value < high else high


@portable
def load_pair(
    x: Curves, i: int, y: Curves, j: int, may_swap: int, table: Floats, layout: Layout
) -> tuple[Pair, float, int]:
    """Fill `table` with curve `i` of `x` and curve `j` of `y`, in a unit whose squares cannot overflow.

    If `may_swap` is 1, the curve with the smaller sum of magnitudes comes first. Returns the intervals, the unit, and 1
    if the curves were swapped. The unit is NaN if a sample is not finite, or a length is impossible.
    """
    (channels, periodic, gaps), real = unpack(layout), table.dtype.type
    (values, masks, lengths), (other_values, other_masks, other_lengths) = x, y
    sizes, curves = (lengths[i], other_lengths[j]), (values[i], other_values[j])
    longest = sizes[0] if sizes[0] > sizes[1] else sizes[1]
    first = second = 0.0
    for side in range(2):
        first, second = second, 0.0
        if not 2 * channels <= sizes[side] * channels <= len(curves[side]):
            second = math.nan
            break
        for k in range(sizes[side] * channels):
            second += abs(curves[side][at(k)])
    unit, swap = first + second, may_swap * (first > second)
    pair = sizes[swap] - 1 + periodic, sizes[1 - swap] - 1 + periodic, longest - 1 + periodic
    if not unit < math.inf:
        return pair, math.nan, swap
    unit = unit / (longest * channels) if real(longest * channels / unit) < math.inf else 1.0
    for side in range(2):
        _load(curves[side], sizes[side], real(1 / unit), table[side ^ swap], layout)
        if layout is not None and gaps != NO_GAPS:
            _load(other_masks[j] if side else masks[i], sizes[side], real(1), table[2 + (side ^ swap)], layout)
    return pair, unit, swap


@portable
def _load(curve: Floats, length: int, scale: Any, row: Floats, layout: Layout) -> None:
    channels, periodic, _ = unpack(layout)
    for k in range(length * channels):
        row[at(k + channels)] = curve[at(k)] * scale
    for side in range(3):
        target, source, inward, shares = beyond(side, length, periodic)
        for channel in range(channels):
            total = 0.0
            for k in range(3 if length > 2 else 2):
                total += shares[k] * row[at((source + k * inward) * channels + channel)]
            row[at(target * channels + channel)] = total


@portable_inline
def beyond(side: int, length: int, periodic: int) -> tuple[int, int, int, tuple[float, float, float]]:
    """How each of a row's three neighbours is made, as in `Sampling.extended`.

    Returns its place, that of its first source, the step to the next source, and their shares.
    """
    target = length + side if side else 0
    if periodic:
        return target, side if side else length, 0, (1.0, 0.0, 0.0)
    return target, length if side else 1, -1 if side else 1, (3.0, -3.0, 1.0) if length > 2 else (2.0, -1.0, 0.0)


@portable_inline
def place(sample: Any, intervals: Any, periodic: int) -> tuple[Any, Any]:
    """The cell that holds this fractional `sample`, and the offset into it. Beyond its ends a curve is held."""
    real = type(sample)
    if periodic:
        sample -= intervals * real(math.floor(sample / intervals))
    sample = clip(sample, real(0), intervals)
    cell = clip(real(np.int32(sample)), real(0), intervals - real(1))
    return cell, sample - cell


@portable_inline
def read(row: Any, start: int, step: int, u: Any) -> tuple[Any, Any, Any]:
    """The value at the offset `u` into a cell whose samples lie a `step` apart from `start`; its slope; its bend."""
    p, q, r, s = row[at(start)], row[at(start + step)], row[at(start + 2 * step)], row[at(start + 3 * step)]
    a, b, c, d = keys_cubic(p, q, r, s, type(u)(0.5))
    inner = c + u * d
    outer = b + u * inner
    steep = inner + u * d
    return a + u * outer, outer + u * steep, steep + steep + u * (d + d)


@portable_inline
def read_mask(row: Floats, start: int, step: int, u: Any) -> tuple[Any, Any]:
    """The value and the slope of a mask, on a smooth step across the cell. Corners would stall the search."""
    real = type(u)
    rise = row[at(start + 2 * step)] - row[at(start + step)]
    return row[at(start + step)] + rise * u * u * (real(3) - u - u), rise * real(6) * u * (real(1) - u)


@portable_inline
def weigh(seen: Any, other_seen: Any, gaps: int) -> Any:
    """How much a comparison counts, given the two curves' masks there."""
    return seen * other_seen if gaps == SKIP_GAPS else type(seen)(0.5) * (seen + other_seen)


@portable
def meet(pair: Pair, nodes: Floats, layout: Layout) -> None:
    """From the moves in `nodes`, find where the two curves are read, and by how many samples a move shifts that.

    Where a free end has moved, one curve holds its end value while the other runs on to its own end at twice the speed.
    So no sample of either curve is ever out of sight.
    """
    real, (_, periodic, _), last = nodes.dtype.type, unpack(layout), nodes.dtype.type(pair[2])
    for side in range(2):
        intervals, half = real(pair[side]), real(0.5 - side)
        rate, spacing = intervals / last, real(1) / last
        for i in range(pair[2] + 1 - periodic):
            node, move = real(np.int32(i)), half * nodes[MOVE, at(i)]
            room = (node if node < last - node else last - node) * spacing
            held = move if periodic else clip(move, -room, room)
            cell, offset = place(node * rate + held * intervals, intervals, periodic)
            nodes[CELL + side, at(i)], nodes[OFFSET + side, at(i)] = cell, offset
            nodes[RATE + side, at(i)] = real(0.5) * intervals if (periodic != 0) | (abs(move) < room) else real(0)


@portable
def compare(table: Floats, pair: Pair, nodes: Floats, taps: Floats, layout: Layout) -> tuple[float, float]:
    """The mean squared error under the moves in `nodes`, whose other rows it fills; and the weight behind that mean."""
    (channels, periodic, gaps), real = unpack(layout), table.dtype.type
    count, x, y, step = pair[2] + 1 - periodic, table[0], table[1], channels
    meet(pair, nodes, layout)
    if layout is None:  # vector code cannot look samples up, so each node's four are first laid out in `taps`
        x, y, step = taps[0], taps[1], count
        for side in range(2):
            for i in range(count):
                cell = whole(nodes[CELL + side, at(i)])
                for tap in range(4):
                    taps[side, at(tap * count + i)] = table[side, at(cell + tap)]
    total = counted = real(0)
    for i in range(count):
        u, other_u = nodes[OFFSET, at(i)], nodes[OTHER_OFFSET, at(i)]
        rate, other_rate = nodes[RATE, at(i)], nodes[OTHER_RATE, at(i)]
        start = other_start = i
        if layout is not None:
            start, other_start = whole(nodes[CELL, at(i)]) * channels, whole(nodes[OTHER_CELL, at(i)]) * channels
        gradient = curvature = mask_slope = real(0)
        for channel in range(channels):
            value, slope, _ = read(x, start + channel, step, u)
            other, other_slope, _ = read(y, other_start + channel, step, other_u)
            error, change, weight = value - other, slope * rate + other_slope * other_rate, real(1)
            if layout is not None and gaps != NO_GAPS:
                seen, rise = read_mask(table[2], start + channel, step, u)
                other_seen, other_rise = read_mask(table[3], other_start + channel, step, other_u)
                weight = weigh(seen, other_seen, gaps)
                if gaps == BRIDGE_GAPS:  # under the other rule this slope would only teach errors to hide in gaps
                    rise = real(0.25) * (rise * rate - other_rise * other_rate)
                    mask_slope += rise
                    gradient += rise * error * error
            counted += weight
            total += weight * error * error
            gradient += weight * error * change
            curvature += weight * change * change
        nodes[GRADIENT, at(i)], nodes[CURVATURE, at(i)] = gradient, curvature
        if layout is not None:
            nodes[MASK_SLOPE, at(i)] = mask_slope
    if not counted > 0:
        return math.inf, 0.0
    if layout is not None:
        for i in range(count):
            nodes[GRADIENT, at(i)] -= total / counted * nodes[MASK_SLOPE, at(i)]
    return np.float64(total / counted), np.float64(counted)
