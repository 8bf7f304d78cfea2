"""The nearest of many curves: the distance itself, for those that its cheap estimate puts first."""

import torch
from torch import Tensor

from .._checks import check_integer
from ..averaging import Curves
from ..warps import Warp
from ._curves import CurveSet, prepare
from ._distances import as_batches, solve_pairs
from ._pairs import PairSolver
from ._shortlist import Shortlister

LEAST_CANDIDATES, MOST_CANDIDATES, CANDIDATES_PER_SAMPLE = 160, 400, 2.5
"""So many curves get an estimate of their distance. The longer they are, the more detail their paths overlook."""

CANDIDATES_PER_NEIGHBOUR, CANDIDATE_SHARE = 8, 0.02
"""More join them for each neighbour that is wanted, and in a large collection, where rivals lie closer together."""

FIRST_ROUND = 11
"""So many more than `k` are solved first. Each later round may double the number."""

DOUBT = 0.93
"""A distance may be this share of what the most mistaken estimate so far suggests. On noisy curves it often is."""

NEGLIGIBLE = 0.1
"""Of the distance to beat. A copy of the query is far nearer than that, and says nothing of the estimates' errors."""

QUERIES = 128
"""So many are solved together: enough to fill the solver's chunks."""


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

    A rough alignment ranks all of them, and the distance itself decides among the best. So the distances are exact,
    but now and then a nearer curve is missed. Memory grows with the curves, not with the pairs.

    Args:
        queries: `(n, length)` or `(n, channels, length)`, or a list of curves of any lengths.
        curves: `(m, ...)`, those to search, with the same channels.
        k: How many to find for each query.
        timing: The price of the warp, as for `RegistrationLoss`.
        warp: The family of warps, as for `RegistrationLoss`.
        mask: True where a sample of `queries` was observed, as for `pairwise_distances`.
        curves_mask: The same for `curves`.
        shortlist: How many curves get the distance itself for each query. With `len(curves)` none is missed. By
            default those that the rough alignment leaves in doubt: a few if the curves are smooth, more if noisy.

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
    if shortlist is not None:
        check_integer("shortlist", shortlist, k)
    batches = as_batches((queries, mask, "queries", "mask"), (curves, curves_mask, "curves", "curves_mask"))
    if k > len(batches[1][0]):
        raise ValueError(f"k must be at most the number of curves, {len(batches[1][0])}, got {k}")
    with torch.no_grad(), torch.autocast(batches[0][0].device.type, enabled=False):
        stored = prepare(*batches[1], solver.warp)
        shortlister = Shortlister(solver, stored)
        count = min(max(_count_candidates(stored, k), shortlist or 0), len(stored.values))
        distances, indices = [], []
        for rows in torch.arange(len(batches[0][0]), device=stored.values.device).split(QUERIES):
            values, lengths, seen = batches[0]
            asked = prepare(values[rows], lengths[rows], None if seen is None else seen[rows], solver.warp)
            estimates, candidates = shortlister.rank(asked, count)
            found = _solve_doubtful(solver, asked, stored, estimates, candidates, k, shortlist)
            found, order = found.sort(stable=True)
            distances.append(found[:, :k].clone())
            indices.append(candidates.gather(1, order[:, :k]))
    return torch.cat(distances), torch.cat(indices)


def _count_candidates(stored: CurveSet, k: int) -> int:
    usual = min(max(CANDIDATES_PER_SAMPLE * int(stored.lengths.median()), LEAST_CANDIDATES), MOST_CANDIDATES)
    return int(max(usual, CANDIDATE_SHARE * len(stored.values))) + CANDIDATES_PER_NEIGHBOUR * k


def _solve_doubtful(
    solver: PairSolver,
    asked: CurveSet,
    stored: CurveSet,
    estimates: Tensor,
    candidates: Tensor,
    k: int,
    shortlist: int | None,
) -> Tensor:
    """The distances to the `candidates`, in the order of their `estimates`, and NaN for those that were passed over."""
    found = stored.values.new_full(estimates.shape, torch.nan)
    places = torch.arange(estimates.shape[1], device=found.device)
    solved = shortlist or k + FIRST_ROUND
    wanted = (places < solved).expand_as(found)
    while wanted.any():
        query, place = wanted.nonzero().T
        found[query, place] = solve_pairs(solver, asked, query, stored, candidates[query, place])[1]
        if shortlist:
            break
        to_beat = found.nan_to_num(torch.inf, torch.inf).kthvalue(k, keepdim=True).values
        share = ((found + NEGLIGIBLE * to_beat) / (estimates + NEGLIGIBLE * to_beat)).nan_to_num(1)
        share = share.amin(1, keepdim=True).clamp(max=1)
        wanted = (places >= solved) & (places < 2 * solved) & (DOUBT * share * estimates < to_beat)
        solved *= 2
    return found
