"""numba kernels for the flow. Each handles the curves `first` to `stop`, `WIDTH` points at a time.

They follow `_rk4`, with positions in units of cells and time in units of steps. Rows have at least `WIDTH` points, and
a row's last block may overlap the one before. The points of a block lie in a few neighbouring cells. So the kernels
evaluate each of those cells' cubics for the whole block and select, which is much faster than a lookup for each point.
"""

from typing import Any

import numpy as np

from ._compiling import Floats, inlined, kernel
from ._lanes import WIDTH, greatest, if_below, least, load, store

Lanes = Any


@inlined
def _tabulate(control: Floats, scale: float, table: Floats) -> float:
    """Fill `table` with the cubics of `scale` times v, and return a bound on how far one step moves a point."""
    stride = 0.0
    for cell in range(len(table)):
        p, q, r, s = control[cell], control[cell + 1], control[cell + 2], control[cell + 3]
        table[cell, 0] = scale * (p + 4 * q + r) / 6
        table[cell, 1] = scale * (r - p) / 2
        table[cell, 2] = scale * ((p + r) / 2 - q)
        table[cell, 3] = scale * ((s - p) / 6 + (q - r) / 2)
        stride = max(stride, abs(scale * q), abs(scale * r))
    return stride


@inlined
def _cells_near(x: Lanes, stride: float, cells: int) -> tuple[int, int]:
    """The first and last cell that `x` can visit in one step."""
    return min(max(int(least(x) - stride), 0), cells - 1), min(max(int(greatest(x) + stride), 0), cells - 1)


@inlined
def _velocity(table: Floats, low: int, high: int, x: Lanes) -> tuple[Lanes, Lanes]:
    """v(x) and v'(x)."""
    v = slope = x
    for cell in range(low, high + 1):
        u, start = x - cell, cell if cell > low else -1
        a, b, c, d = table[cell, 0], table[cell, 1], table[cell, 2], table[cell, 3]
        v = if_below(x, start, v, a + u * (b + u * (c + u * d)))
        slope = if_below(x, start, slope, b + u * (2 * c + u * (3 * d)))
    return v, slope


@inlined
def _deposit(sums: Floats, low: int, high: int, x: Lanes, weight: Lanes) -> None:
    """Add weight · h_k(x) to `sums[k]`, `(cells + 3, WIDTH)`, for each B-spline h_k."""
    weight = weight * (1 / 6)
    for cell in range(low, high + 1):
        u = x - cell
        w = 1 - u
        share = if_below(x, cell + 1, weight, 0) if cell < high else weight
        weight = weight - share
        values = w * w * w, 4 + u * u * (3 * u - 6), 4 + w * w * (3 * w - 6), u * u * u
        for k in range(4):
            store(sums, (cell + k) * WIDTH, load(sums, (cell + k) * WIDTH) + share * values[k])


@inlined
def _step(table: Floats, stride: float, x: Lanes) -> Lanes:
    low, high = _cells_near(x, stride, len(table))
    k1 = _velocity(table, low, high, x)[0]
    k2 = _velocity(table, low, high, x + 0.5 * k1)[0]
    k3 = _velocity(table, low, high, x + 0.5 * k2)[0]
    k4 = _velocity(table, low, high, x + k3)[0]
    return x + (k1 + k4 + 2 * (k2 + k3)) * (1 / 6)


@inlined
def _rates(table: Floats, low: int, high: int, x: Lanes, weight: Lanes) -> tuple[Lanes, Lanes]:
    v, slope = _velocity(table, low, high, x)
    return v, slope * weight


@inlined
def _trace_back(table: Floats, stride: float, steps: int, x: Lanes, weight: Lanes, sums: Floats) -> Lanes:
    """The paper's closed form, ∂φ/∂θ_k = ∫ φ' / ψ'(u) · h_k(ψ(u)) du, integrated from the end point `x` backwards.

    `table` holds −v. Adds `weight` times the integral to `sums[k]`, and returns `weight` times φ'. Stages that fall at
    the same time share one deposit, at their midpoint.
    """
    x4, w4, share = x, weight * 0, 1 / (6 * steps)
    for _ in range(steps):
        low, high = _cells_near(x, stride, len(table))
        _deposit(sums, low, high, 0.5 * (x + x4), share * (weight + w4))
        v1, d1 = _rates(table, low, high, x, weight)
        x2, w2 = x + 0.5 * v1, weight - 0.5 * d1
        v2, d2 = _rates(table, low, high, x2, w2)
        x3, w3 = x + 0.5 * v2, weight - 0.5 * d2
        v3, d3 = _rates(table, low, high, x3, w3)
        x4, w4 = x + v3, weight - d3
        v4, d4 = _rates(table, low, high, x4, w4)
        _deposit(sums, low, high, 0.5 * (x2 + x3), 2 * share * (w2 + w3))
        x, weight = x + (v1 + v4 + 2 * (v2 + v3)) * (1 / 6), weight - (d1 + d4 + 2 * (d2 + d3)) * (1 / 6)
    low, high = _cells_near(x4, 0.0, len(table))
    _deposit(sums, low, high, x4, share * w4)
    return weight


@kernel
def flow(first: int, stop: int, control: Floats, steps: Floats, points: Floats, positions: Floats) -> None:
    """The forward pass."""
    cells, m = control.shape[1] - 3, points.shape[1]
    table = np.empty((cells, 4), control.dtype)
    for row in range(first, stop):
        stride = _tabulate(control[row], cells / steps[row], table)
        for block in range(0, m, WIDTH):
            i = row * m + min(block, m - WIDTH)
            x = start = load(points, i) * cells
            for _ in range(int(steps[row])):
                x = _step(table, stride, x)
            store(positions, i, load(points, i) + (x - start) * (1 / cells))


@kernel
def pull_back(
    first: int,
    stop: int,
    control: Floats,
    steps: Floats,
    positions: Floats,
    grad: Floats,
    grad_points: Floats,
    grad_control: Floats,
) -> None:
    """The backward pass. It never forms the Jacobian."""
    cells, m = control.shape[1] - 3, grad.shape[1]
    lanes = np.arange(WIDTH).astype(control.dtype)
    table, sums = np.empty((cells, 4), control.dtype), np.zeros((cells + 3, WIDTH), control.dtype)
    for row in range(first, stop):
        stride = _tabulate(control[row], -cells / steps[row], table)
        # The last block goes first and gives no weight to the points that it shares with the block before it. That
        # block then overwrites their results
        for block in range((m - 1) // WIDTH * WIDTH, -1, -WIDTH):
            overlap = max(block + WIDTH - m, 0)
            i = row * m + block - overlap
            end, weight = load(positions, i) * cells, if_below(load(lanes, 0), overlap, 0, load(grad, i))
            store(grad_points, i, _trace_back(table, stride, int(steps[row]), end, weight, sums))
        for k in range(cells + 3):
            total = sums[k, 0] - sums[k, 0]
            for lane in range(WIDTH):
                total += sums[k, lane]
                sums[k, lane] = 0
            grad_control[row, k] = total


@kernel
def differentiate(first: int, stop: int, control: Floats, steps: Floats, positions: Floats, jacobian: Floats) -> None:
    """Fill `jacobian`, `(batch, cells + 3, m)`, with the derivative of `positions` in the control values."""
    cells, m = control.shape[1] - 3, positions.shape[1]
    table, sums = np.empty((cells, 4), control.dtype), np.zeros((cells + 3, WIDTH), control.dtype)
    zero = load(sums, 0)
    for row in range(first, stop):
        stride = _tabulate(control[row], -cells / steps[row], table)
        for block in range(0, m, WIDTH):
            i = min(block, m - WIDTH)
            _trace_back(table, stride, int(steps[row]), load(positions, row * m + i) * cells, zero + 1, sums)
            for k in range(cells + 3):
                store(jacobian, (row * (cells + 3) + k) * m + i, load(sums, k * WIDTH))
                store(sums, k * WIDTH, zero)
