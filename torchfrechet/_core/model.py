"""The model, curve ∘ φ_{-θ} = gain · template + offset + noise, and the sums over curves that it is learnt from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._curves import ALL, CurveSet, Rows, chunk_rows
from .basis import Basis
from .groups import Groups, total

EDGE = 0.02
"""A curve fades out over this share of the window at either end, so that no sample joins the fit with a jump."""

UNSEEN_WEIGHT = 1e-3
"""The weight in a template of a sample that was not observed. It decides only where no curve was observed."""


class Fits(NamedTuple):
    """The unknowns of each curve."""

    amplitudes: Tensor  # (batch, p + q): of the warp's modes, then of the gain's
    gains: Tensor  # (batch, channels, 1)
    offsets: Tensor  # (batch, channels, 1)
    levels: Tensor  # (batch, channels, 1): the variance of its noise over that of its group's

    def take(self, rows: Rows) -> "Fits":
        return self if rows is ALL else Fits._make(field[rows] for field in self)


@dataclass
class Chunk:
    """Some curves in their template's time. Each stage of an iteration overwrites `values`, to save memory."""

    rows: Rows
    groups: Groups
    fits: Fits
    values: Tensor  # (batch, channels, length): the aligned curves; then residuals; then their Fourier coefficients
    seen: Tensor  # (batch, 1 or channels, length): how far each sample counts, from 0 to 1
    counts: Tensor  # (batch, 1 or channels, nodes): `seen`, summed at each node
    nearby: Tensor  # the same, summed over each node's neighbours
    shifts: Tensor  # (batch, nodes): how much later than each node the curve is read


class Sums:
    """Weighted means over each group's curves, by name. Curves meet nowhere else, so batches and processes can add up.

    If the means of other curves are `known`, the model rests on those alone.

    Attributes:
        own: The means of these curves.
    """

    def __init__(self, chunks: list[Chunk], groups: Groups, known: Mapping[str, Tensor] | None = None) -> None:
        self.own = {"concentration": groups.concentration}
        self._chunks = chunks
        self._used = self.own if known is None else known

    def __getitem__(self, name: str) -> Tensor:
        """The quantity that the model is to use."""
        return self._used[name]

    def mean(self, name: str, terms: Iterable[Tensor]) -> Tensor:
        """The groups' means, `(groups, ...)`, of a term that is `(batch, ...)` for each chunk."""
        return self.note(name, total(chunk.groups.mean(term) for chunk, term in zip(self._chunks, terms, strict=True)))

    def note(self, name: str, own: Tensor) -> Tensor:
        """Record a quantity of these curves, and return the one that the model is to use."""
        self.own[name] = own
        return self[name]


def align(
    curves: CurveSet, groups: Groups, basis: Basis, fits: Fits, known: Tensor | None = None, *, hold_ends: bool
) -> list[Chunk]:
    """The curves in their templates' time. Their values may be sampled at a higher rate than the basis.

    They count where they were observed, where the templates are `known`, and within their window; with `hold_ends`,
    beyond it too.
    """
    chunks = []
    for rows in chunk_rows(curves.values):
        own, own_fits = curves.take(rows), fits.take(rows)
        positions = basis.positions(own_fits.amplitudes, basis.grid)
        seen = (torch.ones_like(positions) if hold_ends or basis.sampling.periodic else _inside(positions))[:, None]
        if own.mask is not None:
            seen = seen * basis.warp.sample(own.mask, positions).clamp(0, 1).square()
        if known is not None:
            seen = seen * known
        values, counts = basis.warp.sample(own.values, positions), basis.to_nodes(seen) + 1e-9
        nearby, shifts = counts @ basis.near, basis.shifts(positions)
        chunks.append(Chunk(rows, groups[rows], own_fits, values, seen, counts, nearby, shifts))
    return chunks


def _inside(positions: Tensor) -> Tensor:
    """A smooth step from 0 at the window's ends to 1 inside."""
    edge = max(EDGE, 2 / positions.shape[-1])
    depth = positions.minimum(torch.rsub(positions, 1)).clamp(0, edge)
    return depth.square() * torch.rsub(depth, 3 / edge**2, alpha=2 / edge**3)


def learn_templates(chunks: list[Chunk], sums: Sums) -> Tensor:
    """Each group's template, `(groups, channels, length)`, in which a curve counts by one over its noise level."""
    weights = [(chunk.seen + UNSEEN_WEIGHT) / chunk.fits.levels for chunk in chunks]
    weight = sums.mean("weight", weights)
    terms = (own * (chunk.values - chunk.fits.offsets) for chunk, own in zip(chunks, weights, strict=True))
    return sums.mean("template", terms) / weight


def subtract(chunk: Chunk, templates: Tensor, basis: Basis) -> None:
    """Leave the residuals in `chunk`, with the offsets that centre them.

    The gain scales a template about its mean. Whitening would magnify a jump at a gap, so the residuals' local average
    bridges each gap.
    """
    fits, spread = chunk.fits, chunk.groups.spread
    level = templates.mean(-1, keepdim=True)
    gains = torch.addcmul(fits.gains, fits.gains, fits.amplitudes[:, None] @ basis.gain_at_samples)
    residuals = torch.addcmul(chunk.values - spread(level), gains, spread(templates - level), value=-1)
    sums = basis.to_nodes(residuals * chunk.seen)
    offsets = sums.sum(-1, keepdim=True) / chunk.counts.sum(-1, keepdim=True)
    chunk.values = basis.from_nodes(sums @ basis.near / chunk.nearby).lerp(residuals, chunk.seen) - offsets
    chunk.fits = fits._replace(offsets=offsets)


def unbridged(chunk: Chunk, gradient: Tensor, basis: Basis) -> Tensor:
    """A gradient in the bridged residuals as one in the observed residuals: the transpose of `subtract`'s bridging.

    Without it the steps would not descend near a gap.
    """
    in_gaps = basis.to_nodes(torch.addcmul(gradient, gradient, chunk.seen, value=-1)) / chunk.nearby
    return chunk.seen * (gradient + basis.from_nodes(in_gaps @ basis.near))
