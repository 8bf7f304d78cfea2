"""The cost of a pair under a spline warp, and the Gauss-Newton steps that lower it. This is portable code.

The warp moves the time m − v(m)/2 of the second curve to m + v(m)/2 of the first. In that midway time m the cost is

    D · (1 + θᵀPθ) + timing · S        D = mean (x(m + v/2) − y(m − v/2))²        S = mean v²

The field v is linear in θ and each B-spline is local, so the normal equations are banded.
"""

import math
from typing import Any

import numpy as np

from ..warps import MOST_STRAIN, Floats, portable, portable_inline
from .curves import CURVATURE, GRADIENT, MOVE, Layout, Pair, at, clip, compare, unpack

Family = tuple[Floats, Floats, Floats, bool]
"""A spline family. Four parameters act on each cell: the coefficients of their cubics, `(cells, 4, 4)`, and
their numbers in rising order, `(cells, 4)`. Then the matrix P, and whether the ends are fixed."""

TRIAL, DOWNHILL, STEP, BENDING, RIVAL = VECTOR_ROWS = range(5)
"""The rows of `vectors`: θ on trial, minus half the cost's gradient, the full step, Pθ, and a second start."""

BAND = 3
"""Cubic B-splines that are farther apart than this do not overlap."""

RIDGE = 1e-6
"""This share of the mean curvature joins the diagonal, for parameters that neither curves nor penalty determine."""

STEEP, BARRIER = 1.5, 30.0
"""At a slope of 2 the field would fold the warp, and well before that a spike could hide between two nodes. So beyond a
slope of `STEEP`, the factor on D grows by `BARRIER` times the squared excess. Clipping the steps instead would stall
them short of the minimum, where the gradient is wrong."""

LEAST_SIZE, MOST_SIZE = 0.1, 3.0
"""Each step is scaled by the size that would have been best for the step before, according to a parabola. That size
falls at most to `LEAST_SIZE` times the last, and stays below `MOST_SIZE`. Sizes above 1 matter on noisy curves, where
Gauss-Newton mistakes the slopes of the noise for curvature and its plain steps are too short."""


@portable_inline
def first_node(cell: int, cells: int, intervals: int, count: int) -> int:
    """The first node in a `cell` of the spline. For the cell after the last it is `count`, the number of nodes."""
    return count if cell == cells else (cell * intervals + cells - 1) // cells


@portable
def spread(theta: Floats, family: Family, intervals: int, periodic: int, moves: Floats) -> float:
    """Fill `moves` with the field of `theta` at the nodes, and return its mean square."""
    (pieces, index, _, _), real = family, moves.dtype.type
    cells, count = len(pieces), intervals + 1 - periodic
    spacing, total, stop = real(cells / intervals), real(0), 0
    for cell in range(cells):
        a = b = c = d = real(0)
        for k in range(4):
            value = theta[at(index[cell, k])]
            a += value * pieces[cell, k, 0]
            b += value * pieces[cell, k, 1]
            c += value * pieces[cell, k, 2]
            d += value * pieces[cell, k, 3]
        start, stop = stop, first_node(cell + 1, cells, intervals, count)
        for i in range(start, stop):
            u = real(np.int32(i)) * spacing - real(cell)
            move = a + u * (b + u * (c + u * d))
            moves[at(i)] = move
            total += move * move
    return total / count


@portable_inline
def first_column(row: int, size: int, periodic: int) -> int:
    """The first nonzero column in a row of the normal equations. Round a cycle the last B-splines overlap the first."""
    return 0 if row < BAND or (periodic and row >= size - BAND) else row - BAND


@portable_inline
def _rise(theta: Floats, i: int, fixed: bool, periodic: int) -> tuple[float, float]:
    """The slope of the field from parameter i − 1 to i, which bounds v′ there; and how far it passes ±`STEEP`.

    Beyond a fixed end the field is 0, and beyond a free one it is level.
    """
    size = len(theta)
    before = theta[i - 1] if i or periodic else 0.0 if fixed else theta[0]
    after = theta[i] if i < size else 0.0 if fixed else before
    rise = (after - before) * (size + 1 if fixed else size - 1 + periodic)
    return rise, rise - clip(rise, -STEEP, STEEP)


@portable
def roughness(theta: Floats, family: Family, periodic: int, bending: Floats) -> float:
    """θᵀPθ, plus the barrier against folding. Half the gradient of both is left in `bending`."""
    (pieces, _, penalty, fixed), size = family, len(theta)
    total = 0.0
    for i in range(size):
        bending[i] = penalty[i, i] * theta[i]
        for j in range(first_column(i, size, periodic), i):
            bending[i] += penalty[i, at(j)] * theta[at(j)]
            bending[at(j)] += penalty[i, at(j)] * theta[i]
    for i in range(size):
        total += bending[i] * theta[i]
    for i in range(size + 1):
        _, excess = _rise(theta, i, fixed, periodic)
        if excess:
            total += BARRIER * excess * excess
            if i < size:
                bending[i] += BARRIER * excess * len(pieces)
            if i or periodic:
                bending[i - 1] -= BARRIER * excess * len(pieces)
    return total


@portable
def add_barrier(theta: Floats, family: Family, periodic: int, misfit: float, matrix: Floats) -> None:
    """Its part of the curvature, where it has been reached."""
    (pieces, _, _, fixed), size = family, len(theta)
    weight = misfit * BARRIER * len(pieces) * len(pieces)  # numba takes long to compile an integer power
    for i in range(size + 1):
        if _rise(theta, i, fixed, periodic)[1]:
            if i < size:
                matrix[i, i] += weight
            if i or periodic:
                matrix[i - 1, i - 1] += weight
            if i < size and (i or periodic):
                matrix[i if i else size - 1, i - 1 if i else 0] -= weight


@portable
def assemble(
    nodes: Floats,
    family: Family,
    intervals: int,
    periodic: int,
    weights: tuple[float, float, float],
    matrix: Floats,
    vectors: Floats,
) -> None:
    """The lower band of half the cost's curvature into `matrix`, and minus half its gradient into `vectors`.

    `weights` are those of the nodes' derivatives, of the penalty, and of each node's squared move.
    """
    (pieces, index, penalty, _), real = family, nodes.dtype.type
    cells, count = len(pieces), intervals + 1 - periodic
    scale, misfit, price = real(weights[0]), real(weights[1]), real(weights[2])
    for i in range(len(penalty)):
        vectors[DOWNHILL, i] = -misfit * vectors[BENDING, i]
        for j in range(first_column(i, len(penalty), periodic), i + 1):
            matrix[i, at(j)] = misfit * penalty[i, at(j)]
    spacing, stop = real(cells / intervals), 0
    for cell in range(cells):
        ga = gb = gc = gd = aa = ba = bb = ca = cb = cc = da = db = dc = dd = real(0)
        first, second, third, fourth = pieces[cell, 0], pieces[cell, 1], pieces[cell, 2], pieces[cell, 3]
        start, stop = stop, first_node(cell + 1, cells, intervals, count)
        for i in range(start, stop):
            u = real(np.int32(i)) * spacing - real(cell)
            a, b, c, d = _cubic(first, u), _cubic(second, u), _cubic(third, u), _cubic(fourth, u)
            slope = scale * nodes[GRADIENT, at(i)] + price * nodes[MOVE, at(i)]
            bend = scale * nodes[CURVATURE, at(i)] + price
            ga, gb, gc, gd = ga + slope * a, gb + slope * b, gc + slope * c, gd + slope * d
            aa, ba, ca, da = aa + bend * a * a, ba + bend * a * b, ca + bend * a * c, da + bend * a * d
            bb, cb, db = bb + bend * b * b, cb + bend * b * c, db + bend * b * d
            cc, dc, dd = cc + bend * c * c, dc + bend * c * d, dd + bend * d * d
        gradients, products = (ga, gb, gc, gd), (aa, ba, bb, ca, cb, cc, da, db, dc, dd)
        for k in range(4):
            vectors[DOWNHILL, at(index[cell, k])] -= gradients[k]
            for other in range(k + 1):
                matrix[at(index[cell, k]), at(index[cell, other])] += products[k * (k + 1) // 2 + other]


@portable_inline
def _cubic(powers: Floats, u: Any) -> Any:
    return powers[0] + u * (powers[1] + u * (powers[2] + u * powers[3]))


@portable
def solve(matrix: Floats, periodic: int, vectors: Floats) -> float:
    """The full step into `vectors`, by Cholesky's method in place. Returns what that step promises to gain.

    If the matrix is not positive definite the step is zero, and the gain is −1.
    """
    real, size = matrix.dtype.type, len(matrix)
    ridge = gain = real(0)
    for i in range(size):
        ridge += real(RIDGE / size) * abs(matrix[i, i])
    for i in range(size):
        low, pivot, rest = first_column(i, size, periodic), matrix[i, i] + ridge, vectors[DOWNHILL, i]
        for j in range(low, i):
            entry = matrix[i, at(j)]
            for k in range(low if low else first_column(j, size, periodic), j):
                entry -= matrix[i, at(k)] * matrix[at(j), at(k)]
            entry *= matrix[at(j), at(j)]
            matrix[i, at(j)] = entry
            pivot -= entry * entry
            rest -= entry * vectors[STEP, at(j)]
        if not pivot > 0:
            for j in range(size):
                vectors[STEP, j] = 0
            return -1.0
        matrix[i, i] = real(1) / math.sqrt(pivot)  # kept as its inverse, since a product is faster than a quotient
        vectors[STEP, i] = rest * matrix[i, i]
        gain += vectors[STEP, i] * vectors[STEP, i]
    for i in range(size - 1, -1, -1):
        vectors[STEP, at(i)] *= matrix[at(i), at(i)]
        for j in range(first_column(i, size, periodic), i):
            vectors[STEP, at(j)] -= matrix[at(i), at(j)] * vectors[STEP, at(i)]
    return gain


@portable
def keep_increasing(theta: Floats, fixed: bool, periodic: int) -> None:
    """Scale down the bends of a field so steep that it would fold the warp. A shift stays as it is."""
    size = len(theta)
    shift = steepest = 0.0
    for i in range(size + 1):
        steepest = clip(abs(_rise(theta, i, fixed, periodic)[0]), steepest, math.inf)
        shift += 0.0 if fixed or i == size else theta[i] / size
    excess = steepest / MOST_STRAIN
    if excess > 1:
        for i in range(size):
            theta[i] = shift + (theta[i] - shift) / excess


@portable
def descend(
    theta: Floats,
    table: Floats,
    pair: Pair,
    family: Family,
    timing: float,
    effort: tuple[float, float, float],
    work: tuple[Floats, Floats, Floats, Floats],
    layout: Layout,
) -> tuple[float, int]:
    """Step `theta` downhill in place. Returns its cost and the steps taken, which exceed the limit if they fell short.

    `effort` is that limit; and the share of the cost, and the amount, below which a step's promised gain ends the run.
    """
    (_, periodic, _), (_, _, _, fixed) = unpack(layout), family
    (limit, share, least), (nodes, taps, matrix, vectors) = effort, work
    trial, price = vectors[TRIAL], timing / (pair[2] + 1 - periodic)
    cost, size, gain = math.inf, 0.0, 0.0
    for i in range(len(theta)):
        trial[i] = theta[i]
    for taken in range(int(limit) + 1):
        moved = spread(trial, family, pair[2], periodic, nodes[MOVE])
        misfit, counted = compare(table, pair, nodes, taps, layout)
        factor = 1 + roughness(trial, family, periodic, vectors[BENDING])
        found = misfit * factor + timing * moved
        if taken:
            # The parabola with the promised slope that passes through what was found is least at `size / overshoot`
            overshoot = 2 - (cost - found) / (size * gain)
            size /= clip(overshoot, size / MOST_SIZE, 1 / LEAST_SIZE)
        else:
            size = 1.0
        if found < cost:
            cost = found
            for i in range(len(theta)):
                theta[i] = trial[i]
            if taken == limit and not share:
                break
            assemble(nodes, family, pair[2], periodic, (factor / counted, misfit, price), matrix, vectors)
            add_barrier(theta, family, periodic, misfit, matrix)
            gain = solve(matrix, periodic, vectors)
        if not size * gain > share * cost + least:
            return cost, taken
        for i in range(len(theta)):
            trial[i] = theta[i] + size * vectors[STEP, i]
        keep_increasing(trial, fixed, periodic)
    return cost, int(limit) + 1
