"""How far apart the two curves of a pair are under a given warp, each measured on its own samples."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._padding import padded_pieces, within
from ..warps import Floats, Sampling, evaluate, evaluate_slope, kernel, launch, locate


@dataclass(frozen=True)
class PairTable:
    """The cubics between the samples of n pairs of curves. Row j and row n + j are partners.

    A warp comes as `moves`, `(rows, knots)`: φ(t) − t at even knots from 0 to 1, and straight in between. A row's
    misfit is the mean square of curve ∘ φ − partner, over the partner's observed samples.
    """

    pieces: tuple[Tensor, ...]  # four of (2n, channels, width), the first being the samples
    lengths: Tensor  # (2n,)
    weights: Tensor  # (2n, 1 or channels, width), 0 in gaps and padding
    periodic: bool
    skip_gaps: bool  # whether what is read from a gap is left out, or counts as the line that bridges it

    @classmethod
    def of(
        cls, curves: Tensor, lengths: Tensor, mask: Tensor | None, sampling: Sampling, *, skip_gaps: bool
    ) -> "PairTable":
        """Gaps must have been bridged, and `mask` must be zero on the padding."""
        weights = (within(lengths, curves.shape[-1]) if mask is None else mask).to(curves.dtype)
        pieces = tuple(power.contiguous() for power in padded_pieces(sampling, curves, lengths))
        return cls(pieces, lengths, weights, sampling.periodic, skip_gaps and mask is not None)

    def misfit(self, moves: Tensor) -> Tensor:
        """Of all rows, `(2n,)`, differentiable in the curves. It is zero where no sample counts."""
        errors, weights, _ = self._compare(moves, slopes=False)
        return (weights * errors.square()).sum((1, 2)) / weights.sum((1, 2)).clamp(min=1)

    def pull(self, pairs: Tensor, moves: Tensor, *, compiled: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The misfits of these `pairs`, half their gradients in `moves`, and the row sums of half their curvatures.

        `moves` are those of the first curves, and then of their partners. Where no sample counts, all three are NaN.
        """
        rows = torch.cat([pairs, pairs + len(self.lengths) // 2])
        if compiled:
            sums = moves.new_zeros(len(rows), 2 + 2 * moves.shape[1])
            work = partial(_pull, self.periodic, self.skip_gaps)
            launch(
                work, len(rows) * self.pieces[0][0].numel(), rows, moves, *self.pieces, self.lengths, self.weights, sums
            )
        else:
            pieces = tuple(power[rows] for power in self.pieces)
            sums = PairTable(pieces, self.lengths[rows], self.weights[rows], self.periodic, self.skip_gaps)._sums(moves)
        means = sums[:, 1:] / sums[:, :1]
        force, stiffness = means[:, 1:].chunk(2, 1)
        return means[:, 0], force, stiffness

    def _sums(self, moves: Tensor) -> Tensor:
        """The kernel's twin: the weight, the squared errors, and the force and the stiffness at each knot."""
        errors, weights, slopes = self._compare(moves, slopes=True)
        knot, beyond = self._knots(moves)
        sums = [terms.sum((1, 2))[:, None] for terms in (weights, weights * errors.square())]
        for other in (errors, slopes):
            terms = (weights * slopes * other).sum(1)
            before = torch.zeros_like(moves).scatter_add(1, knot, terms * (1 - beyond))
            sums.append(before.scatter_add(1, knot + 1, terms * beyond))
        return torch.cat(sums, 1)

    def _compare(self, moves: Tensor, *, slopes: bool) -> tuple[Tensor, Tensor, Tensor]:
        """At the partner's samples: the errors, their weights and, if asked, the slopes of the warped curves."""
        cells = self._cells(moves)
        knot, beyond = self._knots(moves)
        index = torch.arange(knot.shape[1], dtype=moves.dtype, device=moves.device)
        x = index * (cells / _partners(cells)) + cells * moves.gather(1, knot).lerp(moves.gather(1, knot + 1), beyond)
        folded = x % cells if self.periodic else x.clamp(min=0).minimum(cells)
        cell = folded.long().minimum(self.lengths[:, None] - 1)[:, None]
        offset = folded[:, None] - cell
        weights = _partners(self.weights)
        if self.skip_gaps:
            around = (side.expand_as(weights) for side in (cell, (cell + 1) % self.lengths[:, None, None]))
            weights = weights * self.weights.gather(2, next(around)).lerp(self.weights.gather(2, next(around)), offset)
        cell = cell.expand_as(self.pieces[0])
        errors = evaluate(self.pieces, cell, offset) - _partners(self.pieces[0])
        rates = (cells * ((folded == x) | self.periodic))[:, None]
        return errors, weights.expand_as(errors), evaluate_slope(self.pieces, cell, offset) * rates if slopes else rates

    def _cells(self, like: Tensor) -> Tensor:
        return (self.lengths[:, None] - int(not self.periodic)).to(like.dtype)

    def _knots(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        """The knot before each of the partner's samples, and how far the sample is on the way to the next."""
        spans = moves.shape[1] - 1
        index = torch.arange(self.weights.shape[-1], dtype=moves.dtype, device=moves.device)
        return locate((index * (spans / _partners(self._cells(moves)))).clamp(max=spans), spans)


def _partners(rows: Tensor) -> Tensor:
    return rows.roll(rows.shape[0] // 2, 0)


@kernel
def _pull(
    periodic: bool,
    skip_gaps: bool,
    first: int,
    stop: int,
    rows: Floats,
    moves: Floats,
    samples: Floats,
    linear: Floats,
    square: Floats,
    cubic: Floats,
    lengths: Floats,
    weights: Floats,
    sums: Floats,
) -> None:
    spans = moves.shape[1] - 1
    for row in range(first, stop):
        curve = rows[row]
        partner = rows[(row + len(rows) // 2) % len(rows)]
        length = lengths[curve]
        count = lengths[partner]
        cells = length if periodic else length - 1
        steps = count if periodic else count - 1
        rate = cells / steps
        spacing = spans / steps
        force = sums[row, 2:]
        stiffness = sums[row, 3 + spans :]
        counted = total = 0.0
        for channel in range(samples.shape[1]):
            a, b, c, d = samples[curve, channel], linear[curve, channel], square[curve, channel], cubic[curve, channel]
            target = samples[partner, channel]
            known = weights[curve, min(channel, weights.shape[1] - 1)]
            seen = weights[partner, min(channel, weights.shape[1] - 1)]
            i = 0
            for knot in range(spans):
                start = moves[row, knot] * cells
                rise = moves[row, knot + 1] * cells - start
                pulled = pulled_next = held = held_next = 0.0
                while i < count and (i * spans < (knot + 1) * steps or knot == spans - 1):
                    beyond = i * spacing - knot
                    x = i * rate + start + beyond * rise
                    folded = x - cells * math.floor(x / cells) if periodic else min(max(x, 0.0), cells)
                    k = min(max(int(folded), 0), length - 1)
                    u = folded - k
                    weight = float(seen[i])
                    if skip_gaps:
                        weight *= known[k] + u * (known[k + 1 if k + 1 < length else 0] - known[k])
                    error = a[k] + u * (b[k] + u * (c[k] + u * d[k])) - target[i]
                    slope = (b[k] + u * (2 * c[k] + 3 * u * d[k])) * cells if periodic or folded == x else 0.0
                    counted += weight
                    total += weight * error * error
                    pulled += weight * slope * error
                    pulled_next += weight * slope * error * beyond
                    held += weight * slope * slope
                    held_next += weight * slope * slope * beyond
                    i += 1
                force[knot] += pulled - pulled_next
                force[knot + 1] += pulled_next
                stiffness[knot] += held - held_next
                stiffness[knot + 1] += held_next
        sums[row, 0] = counted
        sums[row, 1] = total
