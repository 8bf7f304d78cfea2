"""Where a template may lie: the best paths through overlapping stretches of a signal, and how well they fit."""

import torch
from torch import Tensor

from ..._core import COLUMNS, FORBIDDEN, PathColumns, PathRows, best_paths, make_level, ratio, row_counts
from ..._curves import CurveSet
from ...warps import SplineWarp

WARP = SplineWarp(8)
"""The family that registers a match. A richer one would fit more stretches by chance."""

DURATIONS = (2 ** (-2 / 3), 1.0, 2 ** (2 / 3))
"""The stretches' durations, as multiples of the template's. Any speed from half to twice is within 26 % of one."""

REACH = 0.25
"""How far a path may stray from the diagonal, as a share of its stretch. Stretches also start this far apart, so half
of the reach covers the unknown shift, and half the unknown speed."""

COST_LIMITS = (0.7, 0.5, 0.35)
"""After each round of paths, stretches that cost more are given up. The last limit also holds for a match."""

BEND_PRICE, END_PRICE, LEAST_NOISE = 3.0, 12.0, 0.02
"""A path's penalties for bending and for moving an end, as multiples of the noise variance, and a floor on that
variance. Bends cost more than in `register`, since among so many stretches some would fit by chance."""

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

    # Until the last line, positions are in samples of this blurred and resampled signal
    level = make_level(CurveSet(standardized(block)[None]), WARP, round(block.shape[-1] * rows / duration)).values[0]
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
    """The matrix, `(rows, 2)`, that fits an intercept and a slope to a path by weighted least squares.

    Rows count by the template's squared slope, so a flat end, which cannot be placed, follows the speed of the rest.
    Flat rows keep a little weight, or a template with a single edge would have no slope to fit.
    """
    steepness = torch.gradient(pattern[0], dim=1)[0].square().sum(0)
    weights = steepness + 0.05 * steepness.mean()
    weights = weights / weights.sum()
    middle = weights @ columns
    slope = weights * (columns - middle) / (weights @ (columns - middle).square())
    return torch.stack([weights - middle * slope, slope], 1)


def read(signal: Tensor, places: Tensor) -> Tensor:
    """`(channels, samples)` at fractional indices `(n, m)`, as `(n, channels, m)`."""
    positions = places.to(signal.dtype).reshape(1, -1) / (signal.shape[-1] - 1)
    return WARP.sample(signal[None], positions)[0].unflatten(1, places.shape).transpose(0, 1).contiguous()


def as_rows(curves: Tensor, count: int) -> Tensor:
    """Blurred, and sampled at so many rows."""
    return make_level(CurveSet(curves), WARP, count).values[..., ::COLUMNS]


def standardized(curves: Tensor) -> Tensor:
    """With a mean of 0 and a variance of 1 in each channel, whatever the unit; a flat one gives zeros."""
    curves = curves - curves[..., :1]
    curves = ratio(curves, curves.abs().amax(-1, keepdim=True))
    curves = curves - curves.mean(-1, keepdim=True)
    return ratio(curves, curves.square().mean(-1, keepdim=True).sqrt())


def unexplained_by_channel(curves: Tensor, template: Tensor) -> Tensor:
    """The share of variance that the best positive gain and offset leave, `(n, channels)`."""
    return 1 - (standardized(curves) * standardized(template)).mean(-1).clamp(0, 1).square()


def unexplained(curves: Tensor, pattern: Tensor) -> Tensor:
    """`unexplained_by_channel`, averaged over the channels in which the `pattern` is not flat, `(n,)`."""
    live = pattern.square().mean(-1)
    return (unexplained_by_channel(curves, pattern) * live).sum(1) / live.sum()
