"""The warp that follows the best path between a curve and the template that was fitted to it.

A path's cost is minus twice its log-posterior. So its prices need no unit: the noisier a curve, the less it may bend.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._curves import CurveSet
from .basis import Basis
from .groups import ratio
from .path import COLUMNS, FORBIDDEN, PathRows, best_paths
from .pyramid import as_columns
from .spectra import derivative
from .step import invert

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


def follow_path(basis: Basis, match: Match, near: Tensor | None) -> tuple[Tensor, Tensor]:
    """The amplitudes, `(batch, p + q)`, of the warp that follows the best path; and the precision of each row.

    The path may go anywhere, or else stays `near` the warp of these amplitudes.
    """
    sampling, (curves, templates, noise, centre, variance) = basis.sampling, match
    batch, _, columns = curves.values.shape
    span = sampling.intervals(columns)
    values = curves.values[..., ::COLUMNS]
    seen = torch.ones_like(values) if curves.mask is None else curves.mask[..., ::COLUMNS].expand_as(values)
    times = sampling.grid(columns, values)[None, ::COLUMNS]

    variance = variance.maximum(noise)
    escapes = seen * ((values - centre).square() / variance + ((variance / noise).log() + ESCAPE_PRICE))
    rows = PathRows(values.float(), (seen / noise).float(), escapes.sum(1).float())
    prices = rows.values.new_full((batch, 2), FORBIDDEN)
    if basis.size > basis.straight:
        prices[:, 0] = BEND_PRICE
    if basis.straight:
        prices[:, 1] = END_PRICE / span
    centres = times if near is None else basis.positions(-near, times)
    # A cycle's path runs on for half a lap beyond either end, or nothing would make it close
    overlap = times.shape[1] // 2 if sampling.periodic and basis.size > basis.straight else 0
    rows, centres = _lapped(rows, (centres * span).round().long(), overlap)
    margin = int(FARTHEST_MOVE * span) + BAND
    path, _ = best_paths(
        rows,
        as_columns(templates, sampling, margin + COLUMNS * overlap)._replace(margin=margin),
        torch.arange(batch, device=values.device)[:, None].expand(-1, 2),
        prices,
        centres,
        int(FARTHEST_MOVE * span) if near is None else BAND,
    )
    path = path[:, overlap : overlap + times.shape[1]] - COLUMNS * overlap

    # A row is placed as well as the template is steep there, but to no better than a column
    inside = path % columns if sampling.periodic else path.clamp(0, columns - 1)
    information = (derivative(templates.values, sampling).square() / noise).sum(1).gather(1, inside) * seen.mean(1)
    information = information if sampling.periodic else information * (inside == path)
    information = information / (1 + information / span**2)
    return _fit(basis, times, path.to(times.dtype) / span, information), information


def _lapped(rows: PathRows, centres: Tensor, overlap: int) -> tuple[PathRows, Tensor]:
    """With `overlap` rows of the cycle before and of the one after. Columns count from the first of those."""
    if not overlap:
        return rows, centres
    count = centres.shape[1]
    index = torch.arange(-overlap, count + overlap, device=centres.device)
    source = index % count
    lapped = PathRows._make(part[..., source] for part in rows)
    return lapped, centres[:, source] + COLUMNS * (index - source + overlap)


def _fit(basis: Basis, times: Tensor, path: Tensor, information: Tensor) -> Tensor:
    """The least-squares fit to a path. A warp moves a point by its velocity halfway, which is linear in θ."""
    moves = path - times
    variances = moves.new_full((len(moves), basis.size), BEND_VARIANCE)
    if basis.straight:
        ends = (moves[:, :1].square() + moves[:, -1:].square()) / basis.moves[0, 0].square()
        variances[:, : basis.straight] = FIXED_ENDS + ends
    halfway = times + moves / 2
    if (pooled := times.shape[1] // len(basis.nodes)) > 1:  # neighbouring rows are merged, to save time
        terms = information * torch.stack([torch.ones_like(moves), halfway, moves])
        information, *sums = pad(terms, (0, -terms.shape[-1] % pooled)).unflatten(-1, (-1, pooled)).sum(-1)
        halfway, moves = (ratio(one, information) for one in sums)
    velocities = basis.velocities(halfway)
    weighted = velocities * information[:, None]
    covariance, _ = invert(weighted @ velocities.mT + variances.reciprocal().diag_embed())
    amplitudes = (covariance * (weighted * moves[:, None]).sum(2)[:, None]).sum(2)
    return pad(amplitudes, (0, len(basis.moves) - basis.size))
