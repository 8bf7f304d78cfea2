"""What every solver takes and returns."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core import Groups, Progress, ratio
from .._curves import CurveSet, Rows, chunk_rows
from ..warps import Warp


def part_of(progress: Progress, index: int, count: int) -> Progress:
    """The progress of one of `count` equal parts."""
    return lambda done: progress((index + done) / count)


@dataclass(frozen=True)
class Problem:
    """Curves of one length in groups, a family of warps, and what the result needs to know of the caller's input."""

    members: CurveSet
    groups: Groups
    warp: Warp
    given: Tensor  # a meta tensor with the caller's shape and dtype
    labels: tuple[Hashable, ...] | None = None  # the caller's label of each group
    times: Tensor | None = None  # the caller's time of each sample

    @property
    def curves(self) -> Tensor:
        return self.members.values

    @property
    def mask(self) -> Tensor | None:
        return self.members.mask

    @property
    def length(self) -> int:
        return self.curves.shape[-1]

    def with_values(self, values: Tensor) -> "Problem":
        return replace(self, members=self.members._replace(values=values))

    def chunks(self) -> list[Rows]:
        return chunk_rows(self.curves)

    def observed(self, rows: Rows = slice(None)) -> Tensor:
        """The mask as zeros and ones, `(batch, 1 or channels, length)`."""
        if self.mask is None:
            return self.curves.new_ones(()).expand_as(self.curves[rows][:, :1])
        return self.mask[rows].to(self.curves.dtype)

    def zero_theta(self) -> Tensor:
        return self.curves.new_zeros(len(self.curves), self.warp.n_params)

    def select(self, groups: Tensor, rows: Tensor) -> "Problem":
        """The problem of these `groups` alone, whose curves are `rows`."""
        if len(rows) == len(self.curves):
            return self
        return replace(self, members=self.members.take(rows), groups=self.groups.select(groups, rows))

    def read(self, positions: Tensor) -> "Problem":
        """The problem with each curve read at its `positions`, `(batch, length)`."""
        curves = torch.empty_like(self.curves)
        read = self.warp.sample if self.warp.is_spline else self.warp.read
        mask = None if self.mask is None else torch.empty_like(self.mask)
        for rows in self.chunks():
            curves[rows] = read(self.curves[rows], positions[rows]).nan_to_num()  # a fill value may overflow
            if mask is not None and self.mask is not None:
                mask[rows] = self.warp.sampling.read_mask(self.mask[rows], positions[rows])
        return replace(self, members=CurveSet(curves, mask=mask))

    def align(self, theta: Tensor) -> "Problem":
        """The problem with each curve warped by φ_{-θ}."""
        return self.read(self.warp.sketch(self.warp.sampling.grid(self.length, theta).expand(len(theta), -1), -theta))

    def means(self) -> tuple[Tensor, Tensor]:
        """The mean of each group, `(groups, channels, length)`, and the weight of the curves observed there."""
        total, weight = self.groups.zeros(*self.curves.shape[1:]), self.groups.zeros(*self.curves.shape[1:])
        for rows in self.chunks():
            observed = self.observed(rows)
            self.groups[rows].add_to(total, self.curves[rows] * observed)
            self.groups[rows].add_to(weight, observed.expand_as(self.curves[rows]))
        return ratio(total, weight), weight

    def distances(self, means: Tensor) -> Tensor:
        """The root-mean-square distance of each curve's channels from its group's mean, `(batch, channels)`."""
        pieces, means = [], means.expand(self.groups.count, -1, -1)
        for rows in self.chunks():
            observed = self.observed(rows)
            gap = (self.curves[rows] - self.groups[rows].spread(means)) * observed
            peak = gap.detach().abs().amax(-1, keepdim=True)  # squares of the caller's units could overflow
            pieces.append(peak[..., 0] * ratio(ratio(gap, peak).norm(dim=-1), observed.sum(-1).sqrt()))
        return torch.cat(pieces)

    def criterion(self, distances: Tensor | None = None) -> float:
        """The paper's M of the curves as they stand, averaged over the groups."""
        distances = self.distances(self.means()[0]) if distances is None else distances
        squares = distances.detach().cpu().double().square().mean(-1)
        return float(squares @ self.groups.weights.detach().cpu().double()) / self.groups.count

    def needs_aligning(self) -> Tensor:
        """False for the groups whose curves are all equal, or all flat: `(groups,)`."""
        index = torch.arange(len(self.curves), device=self.curves.device) * (self.groups.weights > 0)
        one_of_each = index.new_zeros(self.groups.count).scatter_reduce(0, self.groups.labels, index, "amax")
        signs = self.groups.zeros(2)
        for rows in self.chunks():
            curves = self.curves[rows]
            others = self.curves[one_of_each[self.groups.labels[rows]]], curves[..., :1]
            self.groups[rows].add_to(signs, torch.stack([(curves != other).flatten(1).any(1) for other in others], 1))
        return (signs > 0).all(1)


@dataclass(frozen=True)
class Solution:
    """What a solver found."""

    theta: Tensor
    history: list[float] | None  # None from a solver that never evaluates M
    iterations: int
    stop_reason: str
    converged: bool = True
    covariance: Tensor | None = None  # (batch, p, p), of the errors in theta
    flat: Tensor | None = None  # (batch,), the curves that have no timing
