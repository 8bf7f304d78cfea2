"""Sums, means and medians over the curves of each group."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

Rows = slice | Tensor
ALL = slice(None)

CHUNK_SAMPLES = 2**18
"""Curves are processed about this many samples at a time, so that temporaries stay small."""


@dataclass(frozen=True)
class Groups:
    """Which group each curve belongs to, and its weight there."""

    labels: Tensor  # (batch,)
    weights: Tensor  # (batch,), summing to one in each group
    count: int
    lone: bool = False  # each curve is its own group, so that there is nothing to sum

    @classmethod
    def apart(cls, like: Tensor) -> "Groups":
        """Each row of `like` as a group of its own."""
        return cls(torch.arange(len(like), device=like.device), like.new_ones(len(like)), len(like), lone=True)

    def __getitem__(self, rows: Rows) -> "Groups":
        return self if rows is ALL else Groups(self.labels[rows], self.weights[rows], self.count)

    @cached_property
    def concentration(self) -> Tensor:
        """`(groups,)`, one over the effective number of curves."""
        return self.mean(self.weights)

    def among(self, groups: Tensor) -> Tensor:
        """Whether each curve belongs to one of these groups."""
        return torch.isin(self.labels, groups)

    def select(self, groups: Tensor, rows: Tensor) -> "Groups":
        """These `groups` alone, numbered anew in their rising order. `rows` are their curves."""
        return Groups(torch.searchsorted(groups, self.labels[rows]), self.weights[rows], len(groups), self.lone)

    def reweighted(self, factors: Tensor) -> "Groups":
        """With the weights multiplied by `factors`, and again summing to one in each group."""
        return replace(self, weights=ratio(self.weights * factors, self.spread(self.mean(factors))))

    def zeros(self, *shape: int) -> Tensor:
        return self.weights.new_zeros(self.count, *shape)

    def add_to(self, totals: Tensor, values: Tensor) -> Tensor:
        """Add the weighted `values`, `(batch, ...)`, to their groups' `totals`, in place and in a fixed order."""
        if self.count == 1:
            return totals.add_(self.mean(values))
        values = values * self.weights.view(-1, *[1] * (values.ndim - 1))
        if totals.device.type == "cpu":
            return totals.index_add_(0, self.labels, values)
        return totals.index_put_((self.labels,), values, accumulate=True)  # index_add_ is not deterministic there

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean: `(batch, ...)` -> `(groups, ...)`."""
        if self.lone:
            return values.to(self.weights.dtype)
        if self.count > 1:
            return self.add_to(self.zeros(*values.shape[1:]), values)
        return (self.weights @ values.reshape(len(values), -1).to(self.weights.dtype)).view(1, *values.shape[1:])

    def spread(self, values: Tensor) -> Tensor:
        """Each curve's entry of its group's `values`: `(groups, ...)` -> `(batch or 1, ...)`."""
        return values if self.count == 1 or self.lone else values.index_select(0, self.labels)

    def centred(self, values: Tensor) -> Tensor:
        return values - self.spread(self.mean(values))

    def median(self, values: Tensor) -> Tensor:
        """The weighted median of each column: `(batch, k)` -> `(groups, k)`."""
        if self.lone:
            return values
        order = values.argsort(dim=0, stable=True)
        order = order.gather(0, self.labels[order].argsort(dim=0, stable=True))
        # Whole numbers add exactly, so a group's median does not depend on the groups before it
        tickets = (self.weights * 2**40).long()
        totals = tickets.new_zeros(self.count).index_add_(0, self.labels, tickets)
        halfway = (totals.cumsum(0) - totals // 2).expand(values.shape[1], -1)
        middle = torch.searchsorted(tickets[order].cumsum(0).T.contiguous(), halfway.contiguous())
        return values.gather(0, order.gather(0, middle.T))

    def chunks(self, samples_per_curve: int) -> list[Rows]:
        """All curves, in pieces."""
        size, batch = max(1, CHUNK_SAMPLES // samples_per_curve), len(self.labels)
        return [ALL] if size >= batch else [slice(start, start + size) for start in range(0, batch, size)]


def total(parts: Iterable[Tensor]) -> Tensor:
    """The sum of what the chunks gave."""
    return reduce(operator.add, parts)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient in which 0 / 0 is 0."""
    return numerator / denominator.where(denominator > 0, 1)
