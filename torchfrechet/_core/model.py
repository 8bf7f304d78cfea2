"""The model, curve ∘ φ_{-θ} = gain · template + offset + noise, and the sums over curves that it is learnt from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .basis import Basis
from .groups import ALL, Groups, Rows, total
from .task import Task

EDGE = 0.02
"""A curve fades out over this share of the window at either end, so that none joins the fit with a jump."""

FAINT = 1e-3
"""The weight of a sample that was not observed, in a template. It decides only where no curve was."""


class Fits(NamedTuple):
    """What is known of each curve."""

    amplitudes: Tensor  # (batch, p + q): of the warp's modes, then of the gain's
    gains: Tensor  # (batch, channels, 1)
    offsets: Tensor  # (batch, channels, 1)
    levels: Tensor  # (batch, channels, 1): its noise's variance over its group's

    def take(self, rows: Rows) -> "Fits":
        return self if rows is ALL else Fits._make(field[rows] for field in self)


@dataclass
class View:
    """Some curves in the template's time. Few enough that their temporaries stay in the cache."""

    groups: Groups
    fits: Fits
    values: Tensor  # (batch, channels, length): aligned; then residuals; then their Fourier coefficients
    seen: Tensor  # (batch, 1 or channels, length), from 0 to 1
    counts: Tensor  # (batch, 1 or channels, nodes): `seen`, summed at each node
    nearby: Tensor  # the same, summed over each node's neighbours


class Sums:
    """Weighted means over each group's curves, by name. Curves meet nowhere else, so batches and processes can add up.

    Given `known` means of other curves, the model rests on those alone, and the curves do not depend on each other.

    Attributes:
        own: The means of these curves.
    """

    def __init__(self, views: list[View], known: Mapping[str, Tensor] | None) -> None:
        self.own: dict[str, Tensor] = {}
        self._views = views
        self._known = known

    def mean(self, name: str, term: Callable[[View], Tensor] | list[Tensor]) -> Tensor:
        """`(groups, ...)`, of a term that is `(batch, ...)` for each view."""
        terms = map(term, self._views) if callable(term) else term
        return self.note(name, total(view.groups.mean(one) for view, one in zip(self._views, terms, strict=True)))

    def note(self, name: str, own: Tensor) -> Tensor:
        self.own[name] = own
        return own if self._known is None else self._known[name]


def align(task: Task, basis: Basis, fits: Fits, rows: Rows, *, hold_ends: bool) -> View:
    """`task` may hold its curves at a higher rate than the basis. With `hold_ends` they count beyond the window too."""
    curves, mask = task.part(rows)
    fits = fits.take(rows)
    positions = basis.warp.sketch(basis.grid.expand(len(curves), -1), -basis.theta(fits.amplitudes))
    if basis.sampling.periodic or hold_ends:
        seen = torch.ones_like(positions)[:, None]
    else:
        edge = max(EDGE, 2 / len(basis.grid))
        depth = positions.minimum(1 - positions).clamp(0, edge)[:, None]
        seen = depth.square() * torch.rsub(depth, 3 / edge**2, alpha=2 / edge**3)  # a smooth step
    if mask is not None:
        seen = seen * basis.warp.sample(mask, positions).clamp(0, 1).square()
    if task.template_mask is not None:
        seen = seen * task.template_mask
    counts = basis.to_nodes(seen) + 1e-9
    return View(task.groups[rows], fits, basis.warp.sample(curves, positions), seen, counts, counts @ basis.near)


def learn_templates(views: list[View], sums: Sums) -> tuple[Tensor, Tensor]:
    """The templates, which favour the quiet curves, and the weight behind each of their samples."""
    trusts = [(view.seen + FAINT) / view.fits.levels for view in views]
    weight = sums.mean("weight", trusts)
    shapes = [trust * (view.values - view.fits.offsets) for view, trust in zip(views, trusts, strict=True)]
    return sums.mean("template", shapes) / weight, weight


def subtract(view: View, templates: Tensor, basis: Basis) -> None:
    """Leave the residuals in `view`, with the offsets that centre them, and with their gaps bridged.

    The gain scales a template about its mean. Whitening would blow up a jump at a gap, so the local average fills it.
    """
    fits = view.fits
    level = templates.mean(-1, keepdim=True)
    gains = torch.addcmul(fits.gains, fits.gains, (fits.amplitudes[:, basis.size :] @ basis.fine_gains)[:, None])
    residuals = torch.addcmul(
        view.values - view.groups.spread(level), gains, view.groups.spread(templates - level), value=-1
    )
    sums = basis.to_nodes(residuals * view.seen)
    offsets = sums.sum(-1, keepdim=True) / view.counts.sum(-1, keepdim=True)
    view.values = basis.from_nodes(sums @ basis.near / view.nearby).lerp(residuals, view.seen) - offsets
    view.fits = fits._replace(offsets=offsets)


def bridge_back(view: View, forces: Tensor, basis: Basis) -> Tensor:
    """The transpose of the bridging in `subtract`. Without it the steps would not descend near a gap."""
    strays = basis.to_nodes(torch.addcmul(forces, forces, view.seen, value=-1)) / view.nearby
    return view.seen * (forces + basis.from_nodes(strays @ basis.near))
