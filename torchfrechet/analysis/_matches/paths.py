"""Where a template may lie: the core's best paths, with open ends, all along a signal."""

import torch
from torch import Tensor

from ..._core import COLUMNS, FORBIDDEN, PathColumns, PathRows, best_paths, make_level, ratio, row_counts
from .stretches import WARP, as_rows, read, standardized, unexplained

DURATIONS = (2 ** (-2 / 3), 1.0, 2 ** (2 / 3))
"""Of the stretches that paths are found on, in templates. Every speed from half to twice is within 26 % of one."""

REACH = 0.25
"""How far a path may stray, in stretches, and how far apart those start: half for the shift, half for the speed."""

COST_LIMITS = (0.7, 0.5, 0.35)
"""After each round of paths, stretches that cost more are given up. The last limit also holds for a match."""

BEND_PRICE, END_PRICE, LEAST_NOISE = 3.0, 12.0, 0.02
"""As in the core's start. Bends are dearer here, since a free choice of place lets them fit more by chance."""

KEPT_VARIANCE = 0.8
"""Paths are found on the coarsest level that keeps this share of the template's variance."""


def as_pattern(template: Tensor) -> Tensor:
    """The template as the rows of paths, `(1, channels, rows)`."""
    for count in row_counts(template.shape[-1]):
        rows = as_rows(template[None], count)
        if rows.square().mean() > KEPT_VARIANCE * template.square().mean():
            break
    return standardized(rows)


def follow_paths(block: Tensor, pattern: Tensor, duration: float, fewest: int) -> Tensor:
    """The start, stop and cost, `(3, n)`, of the promising paths through overlapping stretches of about `duration`.

    The template gives the rows, so all of it is matched, and a stretch gives the columns, so its ends are open. Each
    round cuts the stretch again where the last path ran, and takes the gain and the offset from that path. The
    `fewest` cheapest are kept however much they cost.
    """
    rows = pattern.shape[-1]
    span = COLUMNS * (rows - 1)
    reach = int(REACH * span)
    columns = torch.arange(-reach, span + reach + 1, device=block.device)
    straight = columns[None, reach : reach + span + 1 : COLUMNS]
    weights = pattern.square().mean(-1, keepdim=True).expand_as(pattern)  # 0 for a flat channel
    given = PathRows(pattern, weights.contiguous(), torch.full_like(pattern[:, 0], FORBIDDEN))
    line = _line_fit(pattern, straight[0].float())

    # All is measured in the level's own samples until the end
    level = make_level(standardized(block)[None], None, WARP, round(block.shape[-1] * rows / duration)).values[0]
    unit = (block.shape[-1] - 1) / (level.shape[-1] - 1)
    start = torch.arange(-reach, level.shape[-1] - span / 2, reach, dtype=torch.float32, device=block.device)[:, None]
    step = torch.ones_like(start)
    places = start + straight
    cost = torch.full_like(start[:, 0], COST_LIMITS[-1])
    for limit in COST_LIMITS:
        spread, centre = torch.std_mean(read(level, places), -1, correction=0, keepdim=True)
        stretches = ratio(read(level, start + step * columns) - centre, spread).clamp(-1e3, 1e3).float()
        index = torch.arange(len(start), device=block.device)
        noise = cost + LEAST_NOISE
        path, _ = best_paths(
            given,
            PathColumns(stretches, torch.zeros_like(stretches[:, 0]), reach),
            torch.stack([torch.zeros_like(index), index], 1),
            torch.stack([noise * BEND_PRICE, noise * END_PRICE / span], 1),
            straight,
            reach,
            compiled=WARP.uses_kernels(block),
        )
        places = start + step * path
        cost = unexplained(read(level, places).float(), pattern)
        shift, step = ((step * path) @ line).chunk(2, 1)
        kept = (cost < limit) | (cost.argsort(stable=True).argsort() < fewest)
        start, step, places, cost = (part[kept] for part in (start + shift, step, places, cost))
        if not len(cost):
            break
    return torch.stack([unit * places[:, 0], unit * places[:, -1], cost])


def _line_fit(pattern: Tensor, columns: Tensor) -> Tensor:
    """The matrix, `(rows, 2)`, from a path to the intercept and slope of its line, by the rows that can be placed.

    A flat end then goes on at the speed of the rest. It keeps a little weight, for a template with a single edge.
    """
    steepness = torch.gradient(pattern[0], dim=1)[0].square().sum(0)
    weights = steepness + 0.05 * steepness.mean()
    weights = weights / weights.sum()
    middle = weights @ columns
    slope = weights * (columns - middle) / (weights @ (columns - middle).square())
    return torch.stack([weights - middle * slope, slope], 1)
