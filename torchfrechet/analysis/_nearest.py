"""The nearest of many curves: a shortlist by the best path within a narrow band, and then the distance itself."""

import torch
from torch import Tensor

from .._checks import check_integer
from .._core import COLUMNS, FORBIDDEN, Level, PathRows, as_columns, best_paths
from ..averaging import Curves
from ..warps import Warp
from ._curves import CHUNK_SAMPLES, CurveSet, prepare, sizes
from ._distances import as_batches, solve_pairs
from ._pairs import RIGID, PairSolver

SHORTLIST, SHORTLIST_PER_NEIGHBOUR = 32, 4
BAND = 14
BEND = 0.5


def nearest(
    queries: Curves,
    curves: Curves,
    k: int = 1,
    *,
    timing: float = 0.0,
    warp: Warp | None = None,
    mask: Curves | None = None,
    curves_mask: Curves | None = None,
    shortlist: int | None = None,
) -> tuple[Tensor, Tensor]:
    """The `k` of `curves` that are nearest to each query, by `pairwise_distances`, without solving every pair.

    A rough alignment of blurred curves ranks all of them, and the distance itself decides among the best. So the
    distances are exact, but now and then a nearer curve is missed. Memory grows with the curves, not with the pairs.

    Args:
        queries: `(n, length)` or `(n, channels, length)`, or a list of curves of any lengths.
        curves: `(m, ...)`, those to search, with the same channels.
        k: How many to find for each query.
        timing: The price of the warp, as for `RegistrationLoss`.
        warp: The family of warps, as for `RegistrationLoss`.
        mask: True where a sample of `queries` was observed, as for `pairwise_distances`.
        curves_mask: The same for `curves`.
        shortlist: How many curves get the distance itself for each query: by default 32, and 4 more for each of `k`.
            With `len(curves)` none is missed.

    Returns:
        The distances and the indices into `curves`, each `(n, k)`, nearest first. No gradient flows through them.

    Example:
        >>> time = torch.linspace(0, 1, 101)
        >>> early, late = torch.exp(-(((time - torch.tensor([[0.45], [0.55]])) / 0.05) ** 2))
        >>> distances, indices = nearest(early[None], torch.stack([-early, 1.5 * early, late]), 2)
        >>> indices
        tensor([[2, 1]])
    """
    solver = PairSolver(warp, timing)
    check_integer("k", k, 1)
    shortlist = SHORTLIST + SHORTLIST_PER_NEIGHBOUR * k if shortlist is None else shortlist
    check_integer("shortlist", shortlist, k)
    batches = as_batches((queries, mask, "queries", "mask"), (curves, curves_mask, "curves", "curves_mask"))
    if k > len(batches[1][0]):
        raise ValueError(f"k must be at most the number of curves, {len(batches[1][0])}, got {k}")
    with torch.autocast(batches[0][0].device.type, enabled=False):
        asked, stored = (prepare(*batch, solver.warp) for batch in batches)
        ranking = _Ranking(solver, stored)
        count = min(shortlist, len(stored.values))
        distances, indices = [], []
        for rows in torch.arange(len(asked.values), device=asked.values.device).split(
            max(1, solver.chunk(asked, stored) // count)
        ):
            best = torch.stack([ranking.best(asked.level.take(row[None]), count) for row in rows])
            found = solve_pairs(solver, asked, rows.repeat_interleave(count), stored, best.flatten())[1]
            found, order = found.view_as(best).sort(stable=True)
            distances.append(found[:, :k].clone())
            indices.append(best.gather(1, order[:, :k]))
    return torch.cat(distances), torch.cat(indices)


class _Ranking:
    """Stored curves as the columns of paths, in the unit of a typical one."""

    def __init__(self, solver: PairSolver, stored: CurveSet) -> None:
        self.warp = solver.warp
        peaks = sizes(stored.values)
        self.unit = peaks.where(peaks > torch.finfo(peaks.dtype).tiny, torch.nan).nanmedian().nan_to_num(1)
        self.timing = float((solver.timing / self.unit / self.unit).clamp(max=RIGID))
        self.span = self.warp.sampling.intervals(stored.level.values.shape[-1])
        self.reach = self.span // 2 if self.warp.periodic else BAND  # a cycle may start anywhere
        level = stored.level._replace(values=self._rescaled(stored.level.values))
        self.columns = as_columns(level, self.warp.sampling, self.reach)
        self.unwarped = level.values[..., ::COLUMNS].flatten(1)

    def best(self, query: Level, count: int) -> Tensor:
        """The indices, in rising order, of the `count` stored curves whose paths to the `query` cost least."""
        values = self._rescaled(query.values[..., ::COLUMNS])
        seen = torch.ones_like(values) if query.seen is None else query.seen[..., ::COLUMNS].float().expand_as(values)
        weights = seen / seen.sum().clamp(min=1)
        plain = (self.unwarped - values.flatten(1)).square_() @ weights.flatten()
        least = plain.kthvalue(count).values
        rows = PathRows(values, weights, weights.sum(1) * least)

        length = values.shape[-1]
        bend = BEND * least / length if self.warp.n_params > self.warp.straight_modes else FORBIDDEN
        prices = values.new_tensor([bend, 0 if self.warp.straight_modes else FORBIDDEN])
        straight = COLUMNS * torch.arange(length, device=values.device)[None]
        costs = []
        for stored in torch.arange(len(plain), device=values.device).split(CHUNK_SAMPLES // (length * self.reach)):
            pairs = torch.stack([torch.zeros_like(stored), stored], 1)
            paths, cost = best_paths(
                rows,
                self.columns,
                pairs,
                prices.expand(len(pairs), 2),
                straight,
                self.reach,
                compiled=self.warp.uses_kernels(values),
            )
            costs.append(
                cost + self.timing * ((paths - straight) / self.span).square().mean(1) if self.timing else cost
            )
        return torch.cat(costs).minimum(plain).topk(count, largest=False).indices.sort().values

    def _rescaled(self, values: Tensor) -> Tensor:
        """The clamp keeps the wildest curve's costs below a forbidden move's."""
        return (values / self.unit).clamp(-1e5, 1e5).float()
