"""What the core is given."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .groups import Groups, Rows


@dataclass(frozen=True)
class Task:
    """Curves to align: to their groups' means, or each alone to a given template.

    Gaps must have been bridged, and masks run from 0 to 1.
    """

    curves: Tensor  # (batch, channels, length)
    mask: Tensor | None  # (batch, 1 or channels, length)
    groups: Groups
    templates: Tensor | None = None  # (1 or batch, channels, length)
    template_mask: Tensor | None = None  # (1 or batch, 1 or channels, length)

    def chunks(self) -> list[Rows]:
        return self.groups.chunks(self.curves.shape[1] * self.curves.shape[2])

    def part(self, rows: Rows) -> tuple[Tensor, Tensor | None]:
        """These curves, and their mask."""
        return self.curves[rows], None if self.mask is None else self.mask[rows]

    def select(self, groups: Tensor, rows: Tensor) -> "Task":
        """These `groups` alone, whose curves are `rows`."""
        templates = own_rows(self.templates, groups), own_rows(self.template_mask, groups)
        return Task(*self.part(rows), self.groups.select(groups, rows), *templates)

    def double(self) -> "Task":
        parts = self.curves, self.mask, self.templates, self.template_mask
        curves, mask, *templates = (None if part is None else part.double() for part in parts)
        assert curves is not None
        return Task(curves, mask, replace(self.groups, weights=self.groups.weights.double()), *templates)

    def standardized(self, scale: tuple[Tensor, Tensor] | None = None) -> "Task":
        """With a centre of 0 and a spread of 1 in each template's channels, and by their `scale` in each group's."""
        curves = _rescale(self.curves, self.groups, *scale or typical_scale(self.curves, self.groups))
        if self.templates is None:
            return replace(self, curves=curves)
        apart = Groups.apart(self.templates)
        return replace(
            self, curves=curves, templates=_rescale(self.templates, apart, *typical_scale(self.templates, apart))
        )


def own_rows(values: Tensor | None, rows: Rows) -> Tensor | None:
    """Of values that all may share."""
    return values if values is None or len(values) == 1 else values[rows]


def typical_scale(curves: Tensor, groups: Groups) -> tuple[Tensor, Tensor]:
    """The median centre and spread of each group's channels, each `(groups, channels, 1)`."""
    share = 1 / curves.shape[-1]  # before the sums, which could overflow
    chunks = groups.chunks(curves.shape[1] * curves.shape[2])
    centres = torch.cat([(curves[rows] * share).sum(-1) for rows in chunks])
    spreads = torch.cat([((curves[rows] - centres[rows, :, None]).abs() * share).sum(-1) for rows in chunks])
    low, minus_high, spread = groups.median(torch.cat([centres, -centres, spreads], 1)).chunk(3, 1)
    spread = spread.where(spread > 0, groups.mean(spreads))
    # Midway between the two medians, so that inverted curves are solved to the same bit
    centre = low / 2 - minus_high / 2
    # What is left of a flat channel is the rounding of its centre
    flat = spread <= 4 * torch.finfo(curves.dtype).eps * centre.abs()
    return centre[..., None], spread.where(~flat, 1 + centre.abs())[..., None]


def _rescale(curves: Tensor, groups: Groups, centre: Tensor, spread: Tensor) -> Tensor:
    """The clamp keeps the squares of the wildest artefact finite."""
    return ((curves - groups.spread(centre)) / groups.spread(spread)).clamp(-1e6, 1e6)
