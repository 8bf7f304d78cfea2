"""The kernels that follow a search: how much later the first curve runs, and the gradients. This is portable code.

At the best θ the cost has no slope in θ, so a distance's gradient is that at a fixed warp. The delays move with θ, and
the implicit function theorem says how: dθ = −H⁻¹ dg, where g and H are half the cost's gradient and curvature.
"""

import math
from typing import Any

from ..warps import Floats, portable, portable_inline, portable_kernel
from .curves import (
    CELL,
    CURVATURE,
    GRADIENT,
    MASK_SLOPE,
    MOVE,
    NO_GAPS,
    OFFSET,
    OTHER_CELL,
    OTHER_OFFSET,
    OTHER_RATE,
    RATE,
    Curves,
    Layout,
    Pair,
    at,
    beyond,
    clip,
    compare,
    load_pair,
    read,
    read_mask,
    unpack,
    weigh,
    whole,
)
from .search import price_of
from .steps import BENDING, DOWNHILL, RIVAL, STEP, TRIAL, Family, add_barrier, assemble, roughness, solve, spread

NEWTON_MARGIN = 1.1
"""The errors' own curvature joins Gauss-Newton's only if the matrix would stay positive with so many times as much. A
search that ended short of a clear minimum then gets a bounded gradient, if a less exact one."""

SECOND_ORDER = MASK_SLOPE
"""A row of `nodes` that `compare` has finished with."""


@portable_inline
def _wrapped(node: int, intervals: int, periodic: int) -> int:
    return at(node % intervals if periodic else node)


@portable_inline
def _midpoint(sample: int, node: int, moves: Floats, intervals: int, periodic: int) -> tuple[int, float, float]:
    """The midway time whose move starts at this `sample` of the second curve, which has a sample for each node.

    Returns the last node before it, sought from `node` on; the share of the way to the next; and 1 − v′/2 there.
    """
    if periodic and not sample:  # round a cycle the first midpoint may lie before the window
        node = intervals * whole(math.floor(moves[0] / 2))
    while True:
        stop = node + 1 - moves[_wrapped(node + 1, intervals, periodic)] * (intervals / 2)
        if not stop < sample or (not periodic and node == intervals - 1):
            break
        node += 1
    start = node - moves[_wrapped(node, intervals, periodic)] * (intervals / 2)
    share = (sample - start) / (stop - start)
    held = clip(share, 0.0, 1.0)  # beyond a free end the field holds its value
    return node, held, stop - start if held == share else 1.0


@portable_kernel
def find_delays(
    first: int, stop: int, worker: int, all_moves: Floats, thetas: Floats, family: Family, periodic: int, delays: Floats
) -> None:
    """Fill `delays`, `(pairs, samples)`, with φ_θ(t) − t at even times t."""
    moves, count = all_moves[worker], delays.shape[1]
    intervals = count - 1 + periodic
    for number in range(first, stop):
        spread(thetas[number], family, intervals, periodic, moves)
        node = whole(0)
        for sample in range(count):
            node, share, _ = _midpoint(sample, node, moves, intervals, periodic)
            before, after = moves[_wrapped(node, intervals, periodic)], moves[_wrapped(node + 1, intervals, periodic)]
            delays[number, sample] = before + share * (after - before)


@portable_inline
def _spot(nodes: Floats, i: int, channels: int) -> tuple[int, Any, Any, int, Any, Any]:
    """How each curve is read at node `i`: the start of its cell in the table, the offset, and the rate."""
    start, other_start = whole(nodes[CELL, i]) * channels, whole(nodes[OTHER_CELL, i]) * channels
    return start, nodes[OFFSET, i], nodes[RATE, i], other_start, nodes[OTHER_OFFSET, i], nodes[OTHER_RATE, i]


@portable_inline
def _errors(table: Floats, spot: tuple, channel: int, layout: Layout) -> tuple[Any, Any, Any, Any]:
    """The weight of one channel at a `spot`, its error, and that error's first two derivatives in the move."""
    (channels, _, gaps), (start, u, rate, other_start, other_u, other_rate) = unpack(layout), spot
    value, slope, bend = read(table[0], start + channel, channels, u)
    other, other_slope, other_bend = read(table[1], other_start + channel, channels, other_u)
    weight = type(u)(1)
    if layout is not None and gaps != NO_GAPS:
        seen = read_mask(table[2], start + channel, channels, u)[0]
        weight = weigh(seen, read_mask(table[3], other_start + channel, channels, other_u)[0], gaps)
    change = slope * rate + other_slope * other_rate
    return weight, value - other, change, bend * rate * rate - other_bend * other_rate * other_rate


@portable
def _through_warp(
    grad: Floats,
    theta: Floats,
    factor: float,
    table: Floats,
    pair: Pair,
    family: Family,
    weights: tuple[float, float, float],
    work: tuple[Floats, Floats, Floats, Floats],
    layout: Layout,
) -> float:
    """For the gradient `grad` in the delays, solve for u = H⁻¹ ∂delays/∂θ · grad, and return uᵀPθ.

    The field of u is left in the nodes' `GRADIENT` row. `weights` are the cost's, as `assemble` takes them.
    """
    (channels, periodic, _), (nodes, _, matrix, vectors) = unpack(layout), work
    count, node = pair[2] + 1 - periodic, whole(0)
    for i in range(count):
        total, spot = table.dtype.type(0), _spot(nodes, i, channels)
        for channel in range(channels):
            weight, error, _, bend = _errors(table, spot, channel, layout)
            total += weight * error * bend
        nodes[SECOND_ORDER, i], nodes[GRADIENT, i] = total, 0
    for sample in range(count):
        node, share, give = _midpoint(sample, node, nodes[MOVE], pair[2], periodic)
        nodes[GRADIENT, _wrapped(node, pair[2], periodic)] += (1 - share) * grad[sample] / give
        nodes[GRADIENT, _wrapped(node + 1, pair[2], periodic)] += share * grad[sample] / give
    assemble(nodes, family, pair[2], periodic, (-1.0, 0.0, 0.0), matrix, vectors)  # for the gradient in θ alone
    for k in range(len(matrix)):
        vectors[TRIAL, k] = vectors[DOWNHILL, k]

    # First the trial of the margin; then the solution for Pθ, and that for the gradient
    share, own = 0.0, 0.0
    for task in range(3):
        wanted = NEWTON_MARGIN if task == 0 else 1.0 if own >= 0 else 0.0
        for i in range(count if task < 2 else 0):
            nodes[CURVATURE, i] += (wanted - share) * nodes[SECOND_ORDER, i]
        share = wanted
        assemble(nodes, family, pair[2], periodic, weights, matrix, vectors)
        add_barrier(theta, family, periodic, weights[1], matrix)
        for k in range(len(matrix)):
            vectors[RIVAL, k] = vectors[STEP, k] if task == 2 else 0
            vectors[DOWNHILL, k] = vectors[TRIAL if task == 2 else BENDING, k]
        gain = solve(matrix, periodic, vectors)
        own = gain if task < 2 else own

    # The misfit and the factor on it vary together. At the minimum, and with no price of timing, that takes
    # 4 D (Pθ)(Pθ)ᵀ / (1 + θᵀPθ) from the banded matrix, which Sherman and Morrison's formula allows for
    along = 0.0
    for k in range(len(matrix)):
        along += vectors[STEP, k] * vectors[BENDING, k]
    coupling = 4 * weights[1] / factor
    boost = coupling * along / (1 - coupling * own) if NEWTON_MARGIN * coupling * own < 1 else 0.0
    for k in range(len(matrix)):
        vectors[STEP, k] += boost * vectors[RIVAL, k]
    spread(vectors[STEP], family, pair[2], periodic, nodes[GRADIENT])
    return along + boost * own


@portable
def _deposit(
    side: int, table: Floats, pair: Pair, nodes: Floats, shares: tuple[float, float], spare: Floats, layout: Layout
) -> None:
    """Fill the last row of `table` with a gradient in the samples of the curve on this `side` of the pair.

    It is that of Σ weight · error · (`shares[0]` · error / 2 + `shares[1]` · u · ∂error/∂move) over the nodes.
    """
    (channels, periodic, _), real, sums = unpack(layout), table.dtype.type, table[len(table) - 1]
    zero, sign, step = real(0), real(1 - 2 * side), whole(1)
    impulse = zero, zero, zero, real(1), zero, zero, zero  # read as a curve, it gives each sample's share in a value
    for k in range((pair[side] + 4) * channels):
        sums[at(k)] = 0
    for i in range(pair[2] + 1 - periodic):
        u, rate, start = nodes[OFFSET + side, i], nodes[RATE + side, i], whole(nodes[CELL + side, i]) * channels
        field, spot = real(shares[1]) * nodes[GRADIENT, i], _spot(nodes, i, channels)
        for channel in range(channels):
            weight, error, change, _ = _errors(table, spot, channel, layout)
            spare[0, at(channel)] = weight * sign * (real(shares[0]) * error + field * change)
            spare[1, at(channel)] = weight * field * error * rate
        for tap in range(4):
            in_value, in_slope, _ = read(impulse, 3 - tap, step, u)
            for channel in range(channels):
                part = in_value * spare[0, at(channel)] + in_slope * spare[1, at(channel)]
                sums[at(start + tap * channels + channel)] += part
    length = pair[side] + 1 - periodic
    for end in range(3):
        target, source, inward, parts = beyond(end, length, periodic)
        for channel in range(channels):
            for k in range(3 if length > 2 else 2):
                sums[at((source + k * inward) * channels + channel)] += parts[k] * sums[at(target * channels + channel)]


@portable_kernel
def pull_back(
    first: int,
    stop: int,
    worker: int,
    tables: Floats,
    all_nodes: Floats,
    all_taps: Floats,
    matrices: Floats,
    all_vectors: Floats,
    x: Curves,
    y: Curves,
    pairs: Floats,
    family: Family,
    layout: Layout,
    timing: float,
    side: int,
    order: Floats,
    bounds: Floats,
    thetas: Floats,
    distances: Floats,
    grad_distances: Floats,
    grad_delays: Floats | None,
    grads: Floats,
) -> None:
    """Add to `grads`, which is like the values of the batch on this `side`, the gradients of its curves.

    Curve i is in the pairs `order[bounds[i] : bounds[i + 1]]`. One thread has all of them, so no sum is raced for.
    """
    table, nodes, taps, vectors = tables[worker], all_nodes[worker], all_taps[worker], all_vectors[worker]
    (channels, periodic, _), sums = unpack(layout), table[len(table) - 1]
    for curve in range(first, stop):
        for place in range(bounds[curve], bounds[curve + 1]):
            number = order[place]
            pair, unit, _ = load_pair(x, pairs[0, number], y, pairs[1, number], whole(0), table, layout)
            if not unit > 0:
                for k in range(grads.shape[1]):
                    grads[curve, k] = math.nan
                continue
            spread(thetas[number], family, pair[2], periodic, nodes[MOVE])
            misfit, counted = compare(table, pair, nodes, taps, layout)
            if not counted:
                continue
            factor = 1 + roughness(thetas[number], family, periodic, vectors[BENDING])
            scale = factor / counted
            # At 0 a distance has a kink, and 0 is one of its slopes there
            on_errors = grad_distances[number] * scale * (unit / distances[number]) if distances[number] > 0 else 0.0
            on_field = 0.0
            if grad_delays is not None and grad_delays.shape[1]:
                weights = scale, misfit, price_of(timing, unit) / (pair[2] + 1 - periodic)
                work = nodes, taps, matrices[worker], vectors
                along = _through_warp(
                    grad_delays[number], thetas[number], factor, table, pair, family, weights, work, layout
                )
                on_errors, on_field = on_errors - 2 * along / (counted * unit), -scale / unit
            _deposit(side, table, pair, nodes, (on_errors, on_field), taps, layout)
            for k in range((pair[side] + 1 - periodic) * channels):
                grads[curve, at(k)] += sums[at(k + channels)]
