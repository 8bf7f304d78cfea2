"""Cheap estimates of the distances from a query to many curves: paths to all, then a few steps for the best.

The steps take a warp to be linear in θ, and the slopes of an aligned curve to be the query's. So they need no flow, and
one matrix serves all curves, as in Baker and Matthews' form of the Lucas-Kanade algorithm.
"""

import torch
from torch import Tensor

from .._core import COARSEST, COLUMNS, FORBIDDEN, Level, PathRows, as_columns, best_paths, invert
from .._padding import Padded, onto_window, within
from ._cost import cost_of
from ._curves import CHUNK_SAMPLES, CurveSet, blur, sizes
from ._pairs import RIGID, PairSolver

SAMPLES_PER_ROW, LEAST_ROWS = 4, 24
"""Paths take most of the time, and only have to keep the nearest curve among the candidates."""

REACH = 0.25
"""How far, in windows, a path may move a row. Neighbours are seldom farther out of line."""

RIVALS = 8
"""The misfit of the curve in this place stands for that of all the query's close neighbours."""

STEPS = 4
"""More do not change which curves come first."""

FLAT = 0.02
"""A flat stretch of a path counts for this share of an average one, which keeps the fitted warp near it."""

WILDEST = 1e5
"""In the unit of a typical curve. Samples are cut off here, so that no misfit rivals a forbidden move."""


class Shortlister:
    """It holds the stored curves in float32 and in the unit of a typical one, as the columns of paths."""

    def __init__(self, solver: PairSolver, stored: CurveSet) -> None:
        self.warp = solver.warp
        self.stored = stored
        peaks = sizes(stored.values)
        self.unit = peaks.where(peaks > torch.finfo(peaks.dtype).tiny, torch.nan).nanmedian().nan_to_num(1)
        self.timing = float((solver.timing / self.unit / self.unit).clamp(max=RIGID))
        self.length = max(int(stored.lengths.median()), LEAST_ROWS)
        self.rows = min(max(self.length // SAMPLES_PER_ROW, LEAST_ROWS), COARSEST)

        level = self._blurred(stored)
        self.span = self.warp.sampling.intervals(level.values.shape[-1])
        self.reach = int(self.span * (0.5 if self.warp.periodic else REACH))  # a cycle may start anywhere
        self.columns = as_columns(level, self.warp.sampling, self.reach)
        self.unwarped = level.values[..., ::COLUMNS].flatten(1)
        self.penalty = cost_of(self.warp, level.values.dtype, level.values.device).penalty
        self.row_effects = self._effects(self.rows)
        self.effects = self._effects(self.length)

    def rank(self, queries: CurveSet, count: int) -> tuple[Tensor, Tensor]:
        """Estimates of each query's `count` least distances, in rising order, and whose they are: both `(n, count)`."""
        level = self._blurred(queries)
        chunk = max(1, CHUNK_SAMPLES // self.stored.values[0].numel())
        costs, candidates = [], []
        for row in torch.arange(len(queries.values), device=self.penalty.device)[:, None]:
            best, theta = self._follow_paths(level.take(row), count)
            query = self._on_grid(queries, row)
            parts = zip(best.split(chunk), theta.split(chunk), strict=True)
            costs.append(torch.cat([self._refine(query, self._on_grid(self.stored, one), at) for one, at in parts]))
            candidates.append(best)
        least, order = torch.stack(costs).nan_to_num(torch.inf, torch.inf).sort(stable=True)
        return least.sqrt() * self.unit, torch.stack(candidates).gather(1, order)

    def _follow_paths(self, query: Level, count: int) -> tuple[Tensor, Tensor]:
        """The `count` stored curves whose paths cost least, and the θ that follows each path."""
        values = query.values[..., ::COLUMNS]
        weights = _weights(values, None if query.seen is None else query.seen[..., ::COLUMNS])
        plain = (self.unwarped - values.flatten(1)).square_() @ weights.flatten()
        usual = _usual(plain)
        rows = PathRows(values, weights, weights.sum(1) * usual)
        bend = usual / self.rows if self.warp.n_params > self.warp.straight_modes else FORBIDDEN
        prices = values.new_tensor([bend, 0 if self.warp.straight_modes else FORBIDDEN])
        straight = COLUMNS * torch.arange(self.rows, device=values.device)[None]
        compiled = self.warp.uses_kernels(values)
        paths, costs = [], []
        for stored in torch.arange(len(plain), device=values.device).split(CHUNK_SAMPLES // self.rows):
            pairs = torch.stack([torch.zeros_like(stored), stored], 1)
            path, cost = best_paths(
                rows, self.columns, pairs, prices.expand(len(pairs), 2), straight, self.reach, compiled=compiled
            )
            paths.append((path - straight).to(values.dtype) / self.span)
            costs.append(cost + self.timing * paths[-1].square().mean(1) if self.timing else cost)
        least, best = torch.cat(costs).minimum(plain).topk(count, largest=False)

        # A row is placed as well as the query is steep there
        steepness = (weights * self._slopes(values).square()).sum(1)
        pull = self.row_effects * (steepness + FLAT * steepness.mean())
        curvature = pull @ self.row_effects.T + self._price(self.row_effects) + _usual(least) * self.penalty
        return best, torch.cat(paths)[best] @ pull.T @ invert(curvature)

    def _refine(self, query: Level, curves: Level, theta: Tensor) -> Tensor:
        """The least cost that is met without a warp, or on the way from `theta`."""
        weights = _weights(*query)
        slopes = self._slopes(query.values)
        price = self._price(self.effects)
        information = (self.effects * (weights * slopes.square()).sum(1)) @ self.effects.T + price
        grid = self.warp.sampling.grid(self.length, theta)
        strains = self._slopes(self.effects)
        least = _mean(weights if curves.seen is None else weights * curves.seen, (curves.values - query.values) ** 2)
        for step in range(STEPS + 1):
            positions = torch.addmm(grid, theta, self.effects)
            errors = self.warp.sample(curves.values, positions).sub_(query.values)
            both = weights if curves.seen is None else weights * self.warp.sample(curves.seen, positions).clamp_(0, 1)
            # The way back meets the same errors, as often as the warp stretches them
            misfit = _mean(both, errors.square().mul_((theta @ strains).clamp_(min=-1).mul_(0.5).add_(1)[:, None]))
            bending = theta @ self.penalty
            pricing = theta @ price
            factor = 1 + (bending * theta).sum(1)
            least = least.fmin(misfit * factor + (pricing * theta).sum(1))
            if step < STEPS:
                gradient = errors.mul_(both * slopes).sum(1) @ self.effects.T + (misfit / factor)[:, None] * bending
                theta = theta - (gradient + pricing) @ invert(information + _usual(misfit) * self.penalty)
                theta = theta.nan_to_num_(0, 0, 0)
        return least

    def _blurred(self, curves: CurveSet) -> Level:
        level = blur(curves.values, curves.lengths, curves.mask, self.warp, self.rows)
        return Level(self._rescaled(level.values), None if level.seen is None else level.seen.float())

    def _on_grid(self, curves: CurveSet, rows: Tensor) -> Level:
        """These curves on the usual number of samples."""
        values = self._rescaled(curves.values[rows])
        lengths = curves.lengths[rows]
        seen = within(lengths, values.shape[-1]) if curves.mask is None else curves.mask[rows]
        if values.shape[-1] != self.length or (lengths != self.length).any():
            values, seen = onto_window(self.warp.sampling, Padded(values, lengths, seen, None), self.length)
        return Level(values, None if curves.mask is None else seen.float())

    def _rescaled(self, values: Tensor) -> Tensor:
        return (values / self.unit).clamp_(-WILDEST, WILDEST).float()

    def _effects(self, length: int) -> Tensor:
        """How far each parameter moves so many samples, `(p, length)`."""
        grid = self.warp.sampling.grid(length, self.penalty)
        return self.warp.linearize(grid[None], grid.new_zeros(1, self.warp.n_params))[1][0].contiguous()

    def _price(self, effects: Tensor) -> Tensor:
        """The matrix of timing · S."""
        return effects @ effects.T * (self.timing / effects.shape[1])

    def _slopes(self, values: Tensor) -> Tensor:
        return torch.gradient(values, dim=-1)[0] * self.warp.sampling.intervals(values.shape[-1])


def _weights(values: Tensor, seen: Tensor | None) -> Tensor:
    """Like `values`, and with a sum of 1."""
    weights = torch.ones_like(values) if seen is None else seen.expand_as(values)
    return weights / weights.sum().clamp(min=1)


def _mean(weights: Tensor, values: Tensor) -> Tensor:
    return (weights * values).sum((1, 2)) / weights.sum((1, 2))


def _usual(misfits: Tensor) -> Tensor:
    return misfits.nan_to_num(WILDEST**2).kthvalue(min(RIVALS, len(misfits))).values
