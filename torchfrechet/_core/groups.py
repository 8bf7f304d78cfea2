"""Weighted sums, means and medians over the curves of each group."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from .._curves import ALL, Rows


@dataclass(frozen=True)
class Groups:
    """Which group each curve belongs to, and its weight there."""

    labels: Tensor  # (batch,)
    weights: Tensor  # (batch,), summing to one in each group
    count: int

    def __getitem__(self, rows: Rows) -> "Groups":
        """Some curves with their weights unchanged, so that the means of all chunks add up to the groups' means."""
        return self if rows is ALL else Groups(self.labels[rows], self.weights[rows], self.count)

    @property
    def concentration(self) -> Tensor:
        """The sum of each group's squared weights, `(groups,)`: one over its effective number of curves."""
        return self.mean(self.weights)

    def among(self, groups: Tensor) -> Tensor:
        """Whether each curve belongs to one of these groups."""
        return torch.isin(self.labels, groups)

    def select(self, groups: Tensor, rows: Rows) -> "Groups":
        """These `groups` alone, numbered anew in their rising order. `rows` are their curves."""
        return type(self)(torch.searchsorted(groups, self.labels[rows]), self.weights[rows], len(groups))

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
        if self.count > 1:
            return self.add_to(self.zeros(*values.shape[1:]), values)
        rows = values.reshape(values.shape[0], -1).to(self.weights.dtype)
        return self.weights.unsqueeze(0).mm(rows).view(1, *values.shape[1:])

    def spread(self, values: Tensor) -> Tensor:
        """Each curve's entry of its group's `values`: `(groups, ...)` -> `(batch or 1, ...)`."""
        return values if self.count == 1 else values.index_select(0, self.labels)

    def centred(self, values: Tensor) -> Tensor:
        """`values` less their group's mean."""
        return values - self.spread(self.mean(values))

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


class Singletons(Groups):
    """Each curve as a group of its own, so that there is nothing to sum."""

    @classmethod
    def of(cls, curves: Tensor) -> "Singletons":
        return cls(torch.arange(len(curves), device=curves.device), curves.new_ones(len(curves)), len(curves))

    def mean(self, values: Tensor) -> Tensor:
        return values.to(self.weights.dtype)

    def spread(self, values: Tensor) -> Tensor:
        return values

    def median(self, values: Tensor) -> Tensor:
        return values


def total(parts: Iterable[Tensor]) -> Tensor:
    """The sum of what the chunks gave."""
    return reduce(operator.add, parts)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient in which 0 / 0 is 0."""
    return numerator / denominator.where(denominator > 0, 1)
