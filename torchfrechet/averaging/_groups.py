"""Sums, means and medians over the curves of each group."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

Rows = slice | Tensor

CHUNK_SAMPLES = 2**18
"""Curves are processed about this many samples at a time, so that temporaries stay small."""


@dataclass(frozen=True)
class Groups:
    """Which group each curve belongs to, and its weight there."""

    labels: Tensor  # (batch,)
    weights: Tensor  # (batch,), summing to one in each group
    count: int

    def __getitem__(self, rows: Rows) -> "Groups":
        return Groups(self.labels[rows], self.weights[rows], self.count)

    def reweighted(self, factors: Tensor) -> "Groups":
        """With the weights multiplied by `factors`, and again summing to one in each group."""
        return replace(self, weights=self.weights * factors / self.mean(factors)[self.labels])

    def zeros(self, *shape: int) -> Tensor:
        return self.weights.new_zeros(self.count, *shape)

    def add_to(self, totals: Tensor, values: Tensor) -> Tensor:
        """Add the weighted `values`, `(batch, ...)`, to their groups' `totals`, in place and in a fixed order."""
        values = values * self.weights.view(-1, *[1] * (values.ndim - 1))
        if self.count == 1:
            return totals.add_(values.sum(0))
        if totals.device.type == "cpu":
            return totals.index_add_(0, self.labels, values)
        return totals.index_put_((self.labels,), values, accumulate=True)  # index_add_ is not deterministic there

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean: `(batch, ...)` -> `(groups, ...)`."""
        return self.add_to(self.zeros(*values.shape[1:]), values)

    def median(self, values: Tensor) -> Tensor:
        """The weighted median of each column: `(batch, k)` -> `(groups, k)`."""
        order = values.argsort(dim=0, stable=True)
        order = order.gather(0, self.labels[order].argsort(dim=0, stable=True))
        # Whole numbers add exactly, so a group's median does not depend on the groups before it
        tickets = (self.weights * 2**40).long()
        totals = tickets.new_zeros(self.count).index_add_(0, self.labels, tickets)
        halfway = (totals.cumsum(0) - totals // 2).expand(values.shape[1], -1)
        middle = torch.searchsorted(tickets[order].cumsum(0).T.contiguous(), halfway.contiguous())
        return values.gather(0, order.gather(0, middle.T))

    def rows(self, active: Tensor) -> Rows:
        """The curves of the `active` groups."""
        return slice(None) if active.all() else active[self.labels].nonzero()[:, 0]

    def chunks(self, samples_per_curve: int, rows: Rows = slice(None)) -> list[Rows]:
        """The result of `rows`, by default all curves, in pieces."""
        size = max(1, CHUNK_SAMPLES // samples_per_curve)
        if isinstance(rows, Tensor):
            return list(rows.split(size))
        return [slice(start, start + size) for start in range(0, len(self.labels), size)]


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient in which 0 / 0 is 0."""
    return numerator / denominator.where(denominator > 0, 1)
