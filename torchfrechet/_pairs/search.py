"""The kernel that finds the best spline warp of each pair: blur, best path, fit θ, damped steps."""

import math

from ..warps import Floats, portable_inline, portable_kernel
from .curves import BRIDGE_GAPS, CURVATURE, GRADIENT, MOVE, NO_GAPS, Curves, Layout, clip, load_pair, unpack, whole
from .path import COLUMNS, best_path, blur
from .steps import BENDING, RIVAL, STEP, Family, assemble, descend, keep_increasing, solve

FEWEST_ROWS, FIRST_ROWS, ROWS_PER_CELL = 16, 48, 2
"""The first level has a row for every other sample, within these bounds; and so many for each cell of the spline."""

GROWTH = 3
"""Each further level has this many times the rows, as long as that leaves two samples to a row."""

SEEN_SHARE, SETTLED = 0.7, 0.01
"""No finer level is tried once the blurred curves show `SEEN_SHARE` of the remaining cost, or once that cost is down to
`SETTLED` of the unwarped one. Otherwise the blur may have hidden waves, such as the many cycles of a long window."""

BLURRED_STEPS = 2
"""Two starts are compared after so many steps on the blurred curves."""

FIT_PENALTY = 2e-4
"""The weight of the roughness penalty in the fit of θ to a path. It is just enough to make the fit unique."""

RESOLUTION = 1e-4
"""The tolerance applies to the cost plus this share of the unwarped cost, or a perfect fit would never end."""

PATH_ONLY = -1
"""As the most steps, this asks for the cost of the first path and no θ: a rough distance, for a fifth of the work."""

RIGID = 1e20
"""A price of timing that allows no warp at all, and still fits in float32."""


@portable_inline
def first_rows(intervals: int, cells: int) -> int:
    rows = clip(intervals // 2, whole(FEWEST_ROWS), whole(FIRST_ROWS))
    return rows if rows > ROWS_PER_CELL * cells else ROWS_PER_CELL * cells


@portable_inline
def has_finer_level(rows: int, intervals: int) -> bool:
    return 2 * GROWTH * rows <= intervals


@portable_inline
def price_of(timing: float, unit: float) -> float:
    """The price of timing in the pair's own unit."""
    return clip(timing / unit / unit, 0.0, RIGID)


@portable_kernel
def search(
    first: int,
    stop: int,
    worker: int,
    tables: Floats,
    levels: Floats,
    all_totals: Floats,
    all_nodes: Floats,
    all_taps: Floats,
    matrices: Floats,
    all_vectors: Floats,
    x: Curves,
    y: Curves,
    pairs: Floats,
    family: Family,
    layout: Layout,
    settings: tuple[float, float, float, float],
    thetas: Floats,
    distances: Floats,
    steps: Floats,
) -> None:
    """Solve `pairs[:, first:stop]`. `settings` are `timing`, the stiffness, the most steps and the tolerance."""
    table, level, nodes, matrix = tables[worker], levels[worker], all_nodes[worker], matrices[worker]
    vectors, (pieces, _, _, fixed), (_, periodic, gaps) = all_vectors[worker], family, unpack(layout)
    work, rival, size = (nodes, all_taps[worker], matrix, vectors), vectors[RIVAL], len(matrix)
    judge, glance = (0.0, 0.0, 0.0), (float(BLURRED_STEPS), 0.0, 0.0)
    for number in range(first, stop):
        theta = thetas[number]
        for k in range(size):
            theta[k] = 0
        distances[number], steps[number] = math.nan, 0
        # Ties between paths, and rounding, depend on which curve is first. A fixed order keeps distances symmetric
        pair, unit, swapped = load_pair(x, pairs[0, number], y, pairs[1, number], whole(1), table, layout)
        if not unit > 0:
            continue
        timing, rows = price_of(settings[0], unit), first_rows(pair[2], len(pieces))
        unwarped, _ = descend(theta, table, pair, family, timing, judge, work, layout)
        cost, bounded = unwarped, clip(unwarped, 0.0, 1.0)  # it is infinite if the curves share no sample
        prices = bounded, settings[1], timing
        while unwarped > 0:
            coarse = COLUMNS * rows, COLUMNS * rows, rows
            for side in range(2 if gaps == NO_GAPS else 4):
                blur(table[side], pair[side % 2], coarse[0], level[len(level) - 1], level[side], layout)
            cost = best_path(level, rows, fixed, prices, all_totals[worker], nodes[GRADIENT], layout)
            if settings[2] == PATH_ONLY:
                break

            # θ is fitted to the path by least squares, which is one Gauss-Newton step from 0
            for i in range(rows + 1):
                nodes[MOVE, i], nodes[CURVATURE, i] = 0, 1
            for k in range(size):
                vectors[BENDING, k] = 0
            assemble(nodes, family, rows, periodic, (1 / rows, FIT_PENALTY, 0.0), matrix, vectors)
            solve(matrix, periodic, vectors)
            for k in range(size):
                rival[k] = -vectors[STEP, k]
            keep_increasing(rival, fixed, periodic)

            # The path finds distant waves, but can slip by a cycle. So it must beat the best warp so far
            seen, _ = descend(theta, level, coarse, family, timing, glance, work, layout)
            seen_by_path, _ = descend(rival, level, coarse, family, timing, glance, work, layout)
            if seen_by_path < seen:
                seen = seen_by_path
                for k in range(size):
                    theta[k] = rival[k]
            if not has_finer_level(rows, pair[2]):
                break
            cost, _ = descend(theta, table, pair, family, timing, judge, work, layout)
            if seen >= SEEN_SHARE * cost or cost <= SETTLED * unwarped:
                break
            rows *= GROWTH

        if settings[2] != PATH_ONLY:
            effort = settings[2], settings[3], settings[3] * RESOLUTION * bounded
            cost, steps[number] = descend(theta, table, pair, family, timing, effort, work, layout)
        for k in range(size):
            theta[k] = (1 - 2 * swapped) * theta[k] if cost < unwarped else 0
        cost = cost if cost < unwarped else unwarped
        if cost < math.inf:
            distances[number] = math.sqrt(cost) * unit
        elif gaps == BRIDGE_GAPS:  # neither curve has a sample
            distances[number] = 0
