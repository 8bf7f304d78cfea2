"""Nearest neighbours: a cheap estimate ranks all curves, and the exact distance decides among the best."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._checks import check_integer
from .._curves import CurveSet
from .._input import Curves
from .._pairs import PATH_ONLY, Effort, Options, make_options, solve_pairs, spline_options
from ..warps import Warp
from ._distances import CHUNK_PAIRS, as_batches, distance_matrix

OUTLINE = 65
"""The estimate is the cost of the best path between two curves, once they are averaged down to so many samples."""

LEAST_CANDIDATES, CANDIDATES_PER_NEIGHBOUR, CANDIDATE_SHARE = 800, 8, 0.02
"""At most so many curves get the exact distance: `LEAST_CANDIDATES`, or `CANDIDATE_SHARE` of all curves if that is
more, plus `CANDIDATES_PER_NEIGHBOUR` for each of the `k` neighbours."""

FIRST_ROUND, FIRST_SHARE = 11, 0.1
"""The first round solves `k` + `FIRST_ROUND` candidates. In a large collection rivals lie close together, so there it
solves `k` + `FIRST_SHARE` of all curves. Each later round may double the number."""

DOUBT = 0.7
"""A safety factor. A candidate is skipped if it would still lose with its estimate scaled by this, and by the lowest
ratio of distance to estimate that the query has met so far."""

NEGLIGIBLE = 0.1
"""This share of the distance to beat is added to both sides of that ratio. A near copy of the query, whose distance is
almost zero, would otherwise make the ratio meaningless."""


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
    options = make_options(warp, timing)
    check_integer("k", k, 1)
    if shortlist is not None:
        check_integer("shortlist", shortlist, k)
    asked, stored = as_batches((queries, mask, "queries", "mask"), (curves, curves_mask, "curves", "curves_mask"))
    total, device = len(stored.values), stored.values.device
    if k > total:
        raise ValueError(f"k must be at most the number of curves, {total}, got {k}")
    count = min(shortlist or _count_candidates(total, k), total)
    rough = spline_options(options)._replace(effort=Effort(PATH_ONLY, 0.0))
    distances, indices = [], []
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        outlines = _outlines(stored)
        for rows in torch.arange(len(asked.values), device=device).split(max(1, 4 * CHUNK_PAIRS // total)):
            some = asked.take(rows)
            estimates = distance_matrix(rough, _outlines(some), outlines).nan_to_num(torch.inf, torch.inf)
            estimates, candidates = (part[:, :count] for part in estimates.sort(stable=True))
            found, order = _solve_doubtful(options, some, stored, estimates, candidates, k, shortlist).sort(stable=True)
            distances.append(found[:, :k].clone())
            indices.append(candidates.gather(1, order[:, :k]))
    return torch.cat(distances), torch.cat(indices)


def _count_candidates(total: int, k: int) -> int:
    return int(max(LEAST_CANDIDATES, CANDIDATE_SHARE * total)) + CANDIDATES_PER_NEIGHBOUR * k


def _outlines(curves: CurveSet) -> CurveSet:
    """Each curve averaged down to `OUTLINE` samples, unless they are that short already."""
    if curves.values.shape[-1] <= OUTLINE:
        return curves
    lengths, values = curves.counts(), curves.values.new_empty(*curves.values.shape[:2], OUTLINE)
    mask = None if curves.mask is None else curves.mask.new_empty(*curves.mask.shape[:2], OUTLINE)
    for length in lengths.unique().tolist():
        rows = lengths == length
        values[rows] = interpolate(curves.values[rows, :, :length], OUTLINE, mode="area")
        if mask is not None and curves.mask is not None:
            mask[rows] = interpolate(curves.mask[rows, :, :length].float(), OUTLINE, mode="area") > 0
    return CurveSet(values, None, mask)


def _solve_doubtful(
    options: Options,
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
    solved = shortlist or k + max(FIRST_ROUND, int(FIRST_SHARE * len(stored.values)))
    wanted = (places < solved).expand_as(found)
    while wanted.any():
        query, place = wanted.nonzero().T
        found[query, place] = solve_pairs(
            options, asked, stored, torch.stack([query, candidates[query, place]])
        ).distances
        if shortlist:
            break
        to_beat = found.nan_to_num(torch.inf, torch.inf).kthvalue(k, keepdim=True).values
        share = ((found + NEGLIGIBLE * to_beat) / (estimates + NEGLIGIBLE * to_beat)).nan_to_num(1)
        share = share.where(found.isfinite(), torch.inf).amin(1, keepdim=True).nan_to_num(posinf=0)
        wanted = (places >= solved) & (places < 2 * solved) & (DOUBT * share * estimates < to_beat)
        solved *= 2
    return found
