"""Cheap estimates of the distances from a query to many curves: paths to all, and then a few steps for the best.

The steps take a warp to be linear in θ, and the slopes of an aligned curve to be the query's. So they need no flow, and
one matrix serves all curves, as in the inverse compositional form of the Lucas-Kanade algorithm.
"""

import torch
from torch import Tensor

from .._core import COLUMNS, FORBIDDEN, Level, PathCosts, PathRows, as_columns, invert
from .._padding import Padded, onto_window, within
from ._cost import cost_of
from ._curves import CHUNK_SAMPLES, CurveSet, blur, sizes
from ._pairs import RIGID, PairSolver

LEAST_ROWS, MOST_ROWS = 24, 64
"""Paths have a row for every other sample, within these bounds. They only have to keep the nearest in the running."""

REACH = 0.2
"""How far, in windows, a path may move a row. Neighbours are seldom farther out of line."""

RIVALS = 8
"""The misfit of the curve in this place stands for that of the query's close neighbours."""

STEPS = 4
"""More hardly change which curves come first."""

FLAT = 0.02
"""A flat stretch of a path counts for this share of an average one, which keeps the fitted warp near it."""

WILDEST = 1e5
"""In the unit of a typical curve. Samples are cut off here, so that no misfit rivals a forbidden move."""


class Shortlister:
    """It works in float32, and in the unit of a typical stored curve."""

    def __init__(self, solver: PairSolver, stored: CurveSet) -> None:
        self.warp = solver.warp
        self.stored = stored
        peaks = sizes(stored.values)
        self.unit = peaks.where(peaks > torch.finfo(peaks.dtype).tiny, torch.nan).nanmedian().nan_to_num(1)
        self.timing = float((solver.timing / self.unit / self.unit).clamp(max=RIGID))
        length = max(int(stored.lengths.median()), LEAST_ROWS)
        self.rows = min(max(length // 2, LEAST_ROWS), MOST_ROWS)

        level = self._blurred(stored)
        sampling = self.warp.sampling
        self.span = sampling.intervals(level.values.shape[-1])
        reach = int(self.span * (0.5 if sampling.periodic else REACH))  # a cycle may start anywhere
        self.paths = PathCosts(as_columns(level, sampling, reach), compiled=self.warp.uses_kernels(level.values))
        self.unwarped = level.values[..., ::COLUMNS].flatten(1)

        self.grid = sampling.grid(length, level.values)
        self.effects = self._effects(self.grid)
        self.row_effects = self._effects(sampling.grid(self.rows, self.grid))
        self.penalty = cost_of(self.warp, self.grid.dtype, self.grid.device).penalty
        self.price = self.effects @ self.effects.T * (self.timing / length)  # the matrix of timing · S

    def rank(self, queries: CurveSet, count: int) -> tuple[Tensor, Tensor]:
        """Estimates of each query's `count` least distances, in rising order, and whose they are: both `(n, count)`."""
        level = self._blurred(queries)
        chunk = max(1, CHUNK_SAMPLES // 4 // self.stored.values[0].numel())  # four such arrays are in use at once
        costs, candidates = [], []
        for rows in torch.arange(len(queries.values), device=self.grid.device)[:, None].split(max(1, chunk // count)):
            found = [self._follow_paths(level.take(row), count) for row in rows]
            best, theta = (torch.stack(parts) for parts in zip(*found, strict=True))
            asked = self._on_grid(queries, rows)
            parts = zip(best.split(chunk, 1), theta.split(chunk, 1), strict=True)
            costs.append(torch.cat([self._refine(asked, self._on_grid(self.stored, one), at) for one, at in parts], 1))
            candidates.append(best)
        least, order = torch.cat(costs).sort(stable=True)
        return least.sqrt().to(self.unit.dtype) * self.unit, torch.cat(candidates).gather(1, order)

    def _follow_paths(self, query: Level, count: int) -> tuple[Tensor, Tensor]:
        """The `count` stored curves whose paths cost least, and the θ that follows each path."""
        values = query.values[..., ::COLUMNS]
        weights = torch.ones_like(values) if query.seen is None else query.seen[..., ::COLUMNS].expand_as(values)
        weights = weights / weights.sum().clamp(min=1)
        plain = (self.unwarped - values.flatten(1)).square_() @ weights.flatten()
        usual = _usual(plain)
        rows = PathRows(values, weights, weights.sum(1) * usual)
        bend = usual / self.rows if self.warp.n_params > self.warp.straight_modes else FORBIDDEN
        prices = values.new_tensor([bend, 0 if self.warp.straight_modes else FORBIDDEN])
        costs = self.paths.of_all(rows, prices).minimum(plain)
        if self.timing:  # paths know no price of timing, so the curves that need no warp get half the places
            costs[plain.topk(count // 2, largest=False).indices] = 0
        best = costs.topk(count, largest=False).indices
        moves, costs = self.paths.paths(rows, prices, best)

        # A row is placed as well as the query is steep there
        steepness = (weights * self._slopes(values).square()).sum(1)
        pull = self.row_effects * (steepness + FLAT * steepness.mean())
        curvature = pull @ self.row_effects.T + self.price + _usual(costs) * self.penalty
        return best, (moves.to(pull.dtype) / self.span) @ pull.T @ invert(curvature)

    def _refine(self, queries: Level, curves: Level, theta: Tensor) -> Tensor:
        """The least cost on the way from `theta`, `(n, m, p)`. Each of n queries has m curves."""
        weights = torch.ones_like(queries.values) if queries.seen is None else queries.seen.expand_as(queries.values)
        weights = weights / weights.sum((2, 3), keepdim=True)
        slopes = self._slopes(queries.values)
        information = (self.effects * (weights * slopes.square()).sum(2)) @ self.effects.T + self.price
        strains = self._slopes(self.effects)
        least = torch.full_like(theta[..., 0], torch.inf)
        for step in range(STEPS + 1):
            positions = torch.addmm(self.grid, theta.flatten(0, 1), self.effects)
            errors = (
                self.warp.sample(curves.values.flatten(0, 1), positions).view_as(curves.values).sub_(queries.values)
            )
            both = weights
            if curves.seen is not None:
                both = both * self._seen(curves.seen.flatten(0, 1), positions).view_as(curves.seen)
                both = both / both.sum((2, 3), keepdim=True)
            weighted = errors * both
            misfit = errors.mul_(weighted).mul_(_shares(theta @ strains)[:, :, None]).sum((2, 3))
            factor = 1 + _quadratic(theta, self.penalty)
            least = least.fmin(misfit * factor + _quadratic(theta, self.price))
            if step < STEPS:
                gradient = weighted.mul_(slopes).sum(2) @ self.effects.T + theta @ self.price
                gradient = gradient + (misfit / factor)[..., None] * (theta @ self.penalty)
                usual = _usual(misfit)[:, None, None]
                theta = (theta - gradient @ invert(information + usual * self.penalty)).nan_to_num_(0, 0, 0)
        return least

    def _blurred(self, curves: CurveSet) -> Level:
        return self._rescaled(*blur(curves.values, curves.lengths, curves.mask, self.warp, self.rows))

    def _effects(self, grid: Tensor) -> Tensor:
        """How far each parameter moves these times, `(p, len(grid))`."""
        return self.warp.linearize(grid[None], grid.new_zeros(1, self.warp.n_params))[1][0].contiguous()

    def _on_grid(self, curves: CurveSet, rows: Tensor) -> Level:
        """These curves, `(*rows.shape, channels, samples)`."""
        flat = rows.flatten()
        values = self._rescaled(curves.values[flat], None).values
        lengths = curves.lengths[flat]
        seen = within(lengths, values.shape[-1]) if curves.mask is None else curves.mask[flat]
        if values.shape[-1] != len(self.grid) or (lengths != len(self.grid)).any():
            values, seen = onto_window(self.warp.sampling, Padded(values, lengths, seen, None), len(self.grid))
        return Level(
            values.unflatten(0, rows.shape), None if curves.mask is None else seen.float().unflatten(0, rows.shape)
        )

    def _rescaled(self, values: Tensor, seen: Tensor | None) -> Level:
        return Level((values / self.unit).clamp_(-WILDEST, WILDEST).float(), None if seen is None else seen.float())

    def _seen(self, seen: Tensor, positions: Tensor) -> Tensor:
        return self.warp.sample(seen.expand(len(positions), -1, -1), positions).clamp_(0, 1)

    def _slopes(self, values: Tensor) -> Tensor:
        return torch.gradient(values, dim=-1)[0] * self.warp.sampling.intervals(values.shape[-1])


def _shares(strain: Tensor) -> Tensor:
    """What each error counts for: the way back meets it again, as often as the warp's slope, 1 + `strain`, says."""
    return strain.clamp_(min=-1).mul_(0.5).add_(1)


def _quadratic(theta: Tensor, matrix: Tensor) -> Tensor:
    return ((theta @ matrix) * theta).sum(-1)


def _usual(misfits: Tensor) -> Tensor:
    return misfits.nan_to_num(1).kthvalue(min(RIVALS, misfits.shape[-1])).values
