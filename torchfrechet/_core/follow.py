"""The warp that follows the best path between a curve and the template that was fitted to it.

A path's cost is minus twice its log-posterior. So its prices need no unit: the noisier a curve, the less it may bend.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._curves import CurveSet
from ..warps import Sampling
from .basis import Basis
from .caching import cached
from .groups import ratio
from .path import COLUMNS, FORBIDDEN, PathColumns, PathRows, best_paths
from .spectra import derivative
from .step import invert, product

FARTHEST_MOVE = 0.7
"""How far, in windows, the first level's paths may move a row."""

BAND = 24
"""How many columns a finer level's paths may stray from the last warp: nearly three rows of the coarser level."""

BEND_PRICE = 1.0
"""The price of a row's squared log-slope: as if the slope changed by a third, and kept that for ten rows."""

END_PRICE = 20.0
"""The price of moving an end by a whole window. It grows linearly, so that one curve may lie far from the rest."""

ESCAPE_PRICE = 1.0
"""The extra price of a row that the template does not cover. Without it noise gains by leaving the window."""

BEND_VARIANCE = 4.0
"""The prior variance of a bend's amplitude when a warp is fitted to a path."""

FIXED_ENDS = 1e-3
"""The prior variance of a shift and of a stretch where a path's ends stay in place."""


class Match(NamedTuple):
    """Curves and the templates fitted to them, on one level. All but those two are `(batch, channels, 1)`."""

    curves: CurveSet
    templates: CurveSet
    noise: Tensor  # the variance of a curve about its template
    centre: Tensor  # its mean and variance where there is no template
    variance: Tensor


class _Lattice(NamedTuple):
    """What all paths on one level share."""

    times: Tensor  # (1, rows)
    prices: Tensor  # (1, 2): of bends and of moving the ends
    overlap: int  # the rows by which a cycle's path runs on beyond either end, or nothing would make it close
    margin: int  # the columns on either side of the window that a path may reach
    source: Tensor  # the template's column for each of the lattice's, whose margins hold the laps too
    known: Tensor  # False where a template merely holds its end value, which a curve need not match


@cached
def _lattice(like: Tensor, sampling: Sampling, columns: int, can_bend: bool, can_shift: bool) -> _Lattice:
    times, span = sampling.grid(columns, like)[None, ::COLUMNS], sampling.intervals(columns)
    prices = [[BEND_PRICE if can_bend else FORBIDDEN, END_PRICE / span if can_shift else FORBIDDEN]]
    overlap, margin = times.shape[1] // 2 if sampling.periodic and can_bend else 0, int(FARTHEST_MOVE * span) + BAND
    index = torch.arange(-margin - COLUMNS * overlap, columns + margin + COLUMNS * overlap, device=like.device)
    source = index % columns if sampling.periodic else index.clamp(0, columns - 1)
    known = (source == index) | sampling.periodic
    return _Lattice(times, like.new_tensor(prices).float(), overlap, margin, source, known)


def follow_path(basis: Basis, match: Match, near: Tensor | None) -> tuple[Tensor, Tensor]:
    """The amplitudes, `(batch, p + q)`, of the warp that follows the best path; and the precision of each row.

    The path may go anywhere, or else stays `near` the warp of these amplitudes.
    """
    sampling, templates = basis.sampling, match.templates.values
    columns, can_bend = templates.shape[-1], basis.size > basis.straight
    span, lattice = sampling.intervals(columns), _lattice(templates, sampling, columns, can_bend, basis.straight > 0)
    seen = None if match.curves.mask is None else match.curves.mask[..., ::COLUMNS]
    centres = lattice.times if near is None else basis.positions(-near, lattice.times)
    reach = int(FARTHEST_MOVE * span) if near is None else BAND
    path = _best_path(_as_rows(match, seen), match.templates, lattice, (centres * span).round().long(), reach)

    # A row is placed as well as the template is steep there, but to no better than a column
    inside = path % columns if sampling.periodic else path.clamp(0, columns - 1)
    information = (derivative(templates, sampling).square() / match.noise).sum(1).gather(1, inside)
    information = information if seen is None else information * seen.mean(1)
    information = information if sampling.periodic else information * (inside == path)
    information = information / (1 + information / span**2)
    return _fit(basis, lattice.times, path.to(templates.dtype) / span - lattice.times, information), information


def _as_rows(match: Match, seen: Tensor | None) -> PathRows:
    """A row that escapes its template is a Gaussian of the curve's own mean and variance."""
    values, variance = match.curves.values[..., ::COLUMNS], match.variance.maximum(match.noise)
    escapes = torch.addcdiv((variance / match.noise).log() + ESCAPE_PRICE, (values - match.centre).square(), variance)
    weights = match.noise.reciprocal()
    if seen is not None:
        weights, escapes = seen * weights, seen * escapes
    return PathRows(values.float(), weights.float().expand_as(values), escapes.sum(1).float())


def _best_path(rows: PathRows, templates: CurveSet, lattice: _Lattice, centres: Tensor, reach: int) -> Tensor:
    """Each row's column, `(batch, rows)`."""
    batch, known, overlap = templates.values.shape[0], lattice.known, lattice.overlap
    if templates.mask is not None:
        known = known & (templates.mask.mean(1) > 0.5)[:, lattice.source]
    values = templates.values.float().gather(-1, lattice.source.expand(*templates.values.shape[:2], -1))
    columns = PathColumns(values, (known.float() * FORBIDDEN).expand(batch, -1), lattice.margin)
    pairs = torch.arange(batch, device=values.device).unsqueeze(1).expand(-1, 2)
    rows, centres = _lapped(rows, centres, overlap)
    path, _ = best_paths(rows, columns, pairs, lattice.prices.expand(batch, -1), centres, reach)
    return path[:, overlap:-overlap] - COLUMNS * overlap if overlap else path


def _lapped(rows: PathRows, centres: Tensor, overlap: int) -> tuple[PathRows, Tensor]:
    """With `overlap` rows of the cycle before and of the one after. Columns count from the first of those."""
    if not overlap:
        return rows, centres
    count = centres.shape[1]
    index = torch.arange(-overlap, count + overlap, device=centres.device)
    source = index % count
    lapped = PathRows._make(part[..., source] for part in rows)
    return lapped, centres[:, source] + COLUMNS * (index - source + overlap)


def _fit(basis: Basis, times: Tensor, moves: Tensor, information: Tensor) -> Tensor:
    """The least-squares fit to a path's `moves`. A warp moves a point by its velocity halfway, which is linear in θ."""
    variances = moves.new_full((moves.shape[0], basis.size), BEND_VARIANCE)
    if basis.straight:
        ends = (moves[:, :: moves.shape[1] - 1] / basis.shift_size).square().sum(1, keepdim=True)
        variances[:, : basis.straight] = FIXED_ENDS + ends
    halfway = times.add(moves, alpha=0.5)
    if (pooled := times.shape[1] // len(basis.nodes)) > 1:  # neighbouring rows are merged, to save time
        terms = information * torch.stack([torch.ones_like(moves), halfway, moves])
        information, *sums = pad(terms, (0, -terms.shape[-1] % pooled)).unflatten(-1, (-1, pooled)).sum(-1)
        halfway, moves = (ratio(one, information) for one in sums)
    velocities = basis.velocities(halfway)
    weighted = velocities * information.unsqueeze(1)
    hessian = weighted @ velocities.mT + variances.reciprocal().diag_embed()
    covariance, _ = invert(hessian, compiled=basis.warp.uses_kernels(hessian))
    amplitudes = product(covariance, (weighted * moves.unsqueeze(1)).sum(2))
    return pad(amplitudes, (0, len(basis.moves) - basis.size))
