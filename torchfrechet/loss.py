"""The Fréchet criterion and the inverse-consistency error as losses."""

import torch
from torch import Tensor, nn

from ._checks import Array, as_curves, as_groups, as_mask, as_real, at_least_float32, check_number, with_channels
from ._padding import Padded, as_padded, stretch_padded, warp_padded, warp_padded_mask
from .warps import Warp, as_theta, check_warp, fill_gaps, sample_positions, warp_curves, within


def project_zero_sum(theta: Array) -> Tensor:
    """Return `theta`, `(batch, n_params)`, less its mean over the batch."""
    theta = as_real("theta", theta)
    if theta.ndim != 2 or len(theta) == 0:
        raise ValueError(f"theta must have shape (batch, n_params) and not be empty, got {tuple(theta.shape)}")
    return theta - theta.mean(0)


class _Batch:
    """Curves on one window, `(batch, channels, length)`, and where they were observed."""

    def __init__(self, warp: Warp, curves: Tensor, mask: Tensor | None) -> None:
        self.warp, self.curves, self.mask = warp, curves, mask

    def align(self, theta: Tensor) -> tuple[Tensor, Tensor | None]:
        """curves ∘ φ_{-θ} on one grid, and where it rests on observed samples."""
        if self.mask is None:
            return warp_curves(self.warp, self.curves, -theta), None
        positions = sample_positions(self.warp, self.curves.shape[-1], -theta)
        aligned = self.warp.read(fill_gaps(self.curves, self.mask), positions)
        return aligned, self.warp.sampling.read_mask(self.mask, positions)

    def warp_back(self, means: Tensor, theta: Tensor) -> Tensor:
        """means ∘ φ_θ at the curves' own samples."""
        return warp_curves(self.warp, means, theta)


class _PaddedBatch(_Batch):
    """Curves with windows of their own. They meet on the grid of the longest, however wide the padding."""

    def __init__(self, warp: Warp, padded: Padded, *, gaps: bool) -> None:
        super().__init__(warp, padded.curves, padded.observed)
        self.padded, self.gaps, self.longest = padded, gaps, padded.lengths.amax().expand_as(padded.lengths)

    def align(self, theta: Tensor) -> tuple[Tensor, Tensor | None]:
        curves, lengths, observed, _ = self.padded
        aligned = warp_padded(self.warp, curves, lengths, -theta)
        aligned = stretch_padded(self.warp.sampling, aligned, lengths, self.longest)
        if not self.gaps:
            return aligned, within(self.longest, curves.shape[-1])
        return aligned, warp_padded_mask(self.warp, observed, lengths, -theta, self.longest)

    def warp_back(self, means: Tensor, theta: Tensor) -> Tensor:
        means = stretch_padded(self.warp.sampling, means, self.longest, self.padded.lengths)
        return warp_padded(self.warp, means, self.padded.lengths, theta)


class _AlignmentLoss(nn.Module):
    """A mean squared distance between curves and the mean of their group, plus a penalty on rough warps."""

    def __init__(self, warp: Warp, *, penalty: float = 0.0) -> None:
        super().__init__()
        check_warp(warp)
        check_number("penalty", penalty, 0, inclusive=True)
        self.warp, self.penalty = warp, penalty

    def extra_repr(self) -> str:
        return f"penalty={self.penalty}"

    def forward(
        self,
        curves: Array,
        theta: Array,
        *,
        groups: Array | None = None,
        mask: Array | None = None,
        lengths: Array | None = None,
        padded: bool = False,
    ) -> Tensor:
        """Return a scalar, the mean over curves, channels and samples, in the dtype of `curves` and at least float32.

        Args:
            curves: `(batch, length)` or `(batch, channels, length)`, not aligned.
            theta: `(batch, warp.n_params)`.
            groups: `(batch,)` integer labels from 0 up. Each curve is compared with the mean of its own group.
            mask: Booleans, `(batch, length)` or like `curves`, True where observed. Other samples count for nothing
                and may be NaN.
            lengths: `(batch,)` integers. A curve's window is its first `lengths` samples, and the rest is padding.
                Curves are compared at the same fraction of their windows.
            padded: Read `mask` as `RegistrationLayer` does: a curve's window runs from its first observed sample to
                its last. Pass True with a `theta` that the layer predicted from this `mask` and no `lengths`.
        """
        curves = at_least_float32(as_curves(curves, finite=mask is None and lengths is None))
        theta = as_theta(self.warp, theta, curves).to(curves.dtype)
        if theta.shape[0] != curves.shape[0]:
            raise ValueError(f"theta must have a row for each of the {len(curves)} curves, got {tuple(theta.shape)}")
        groups = None if groups is None else as_groups(groups, curves)
        batch: _Batch
        if lengths is not None or (padded and mask is not None):
            batch = _PaddedBatch(self.warp, as_padded(curves, lengths, mask), gaps=mask is not None)
        else:
            batch = _Batch(self.warp, with_channels(curves), None if mask is None else as_mask(mask, curves))
        theta = self._project(theta)
        residuals, counted = self._residuals(batch, theta, groups)
        if counted is None:
            loss = residuals.square().mean()
        else:
            loss = residuals.where(counted, 0).square().sum() / counted.expand_as(residuals).sum().clamp(min=1)
        return loss + self.penalty * self.warp.roughness(theta).mean() if self.penalty else loss

    def _project(self, theta: Tensor) -> Tensor:
        return theta

    def _residuals(self, batch: _Batch, theta: Tensor, groups: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The differences to be squared, like `curves`, and the mask of those that count."""
        raise NotImplementedError


class FrechetLoss(_AlignmentLoss):
    """The variance of the curves once each is aligned by φ_{-θ}, with θ projected onto the zero-sum set.

    The projection is over the whole batch, with `groups` too. That is how `RegistrationLayer`, which sees no labels,
    centres its θ, so the loss scores the curves that the layer returns.

    Args:
        warp: The family of warps.
        penalty: The weight of the mean of `warp.roughness(θ)`, in squared units of the curves.

    Example:
        >>> from torchfrechet import TranslationWarp
        >>> curves, theta = torch.eye(4)[:2], torch.tensor([[0.0], [0.25]])
        >>> [round(float(FrechetLoss(TranslationWarp())(curves, t)), 4) for t in (0 * theta, theta)]
        [0.125, 0.0]
    """

    def _project(self, theta: Tensor) -> Tensor:
        return project_zero_sum(theta)

    def _residuals(self, batch: _Batch, theta: Tensor, groups: Tensor | None) -> tuple[Tensor, Tensor | None]:
        aligned, observed = batch.align(theta)
        return aligned - _own_means(aligned, groups, observed)[0], observed


class InverseConsistencyLoss(_AlignmentLoss):
    """The squared distance from each curve to the mean of the aligned curves, warped back onto it by φ_θ.

    The curves themselves are never warped in this comparison, so squeezing a wave out of sight gains nothing
    (Shapira Weber and Freifeld, ICML 2023). θ is used as given, with no projection.

    Args:
        warp: The family of warps.
        penalty: The weight of the mean of `warp.roughness(θ)`, in squared units of the curves.
    """

    def _residuals(self, batch: _Batch, theta: Tensor, groups: Tensor | None) -> tuple[Tensor, Tensor | None]:
        aligned, observed = batch.align(theta)
        means, known = _own_means(aligned, groups, observed)
        # The mean's gaps are bridged, not left out: else a warp could hide a misfit by squeezing it into one
        means = means if known is None else fill_gaps(means, known)
        return batch.curves - batch.warp_back(means.expand_as(batch.curves), theta), batch.mask


def _own_means(curves: Tensor, groups: Tensor | None, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """For each curve the mean of its group, and where any of the group is observed. Both broadcast to `curves`."""
    if mask is None:
        return _group_sums(curves, groups) / _group_sums(curves.new_ones(curves.shape[0], 1, 1), groups), None
    counts = _group_sums(mask.to(curves.dtype), groups)
    return _group_sums(curves.where(mask, 0), groups) / counts.clamp(min=1), counts > 0


def _group_sums(values: Tensor, groups: Tensor | None) -> Tensor:
    """For each row, the sum of the rows of its group."""
    if groups is None:
        return values.sum(0, keepdim=True)
    # A group's place in the sorted labels is below the batch size, so no shape depends on the labels' values
    slots = torch.searchsorted(groups.sort().values, groups.clone(memory_format=torch.contiguous_format))
    return torch.zeros_like(values).index_add(0, slots, values).index_select(0, slots)
