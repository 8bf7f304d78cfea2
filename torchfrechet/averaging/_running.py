"""The Fréchet mean of a stream of curves."""

from typing import Any, Self

import torch

from .._checks import Array, as_real
from .._core import splines_for_means
from .._curves import CurveSet
from .._input import Curves
from ..warps import SplineWarp, Warp, check_warp
from ._default import place_on
from ._input import make_problem
from ._outliers import find_wild
from ._processes import check_none_has_joined
from ._stream import (
    MODEL,
    Batch,
    Stream,
    Summary,
    bridged,
    empty_summary,
    join,
    moved,
    one_group,
)

MODEL_SUMS = (
    "concentration",
    "level",
    "posterior",
    "prior",
    "profile",
    "scatter",
    "seen",
    "spectrum",
    "template",
    "weight",
)

MERGE_ITERATIONS = 8
"""That align one mean to another. Means have little noise to line up."""

OPENNESS = 0.2
"""Over the number of curves so far, the variance that each mode of a warp keeps however little they needed it. Without
it a few alike curves would forbid the warps of all that follow, and so never learn of them."""

MOST_CURVES, SCATTER_KEPT = 64, 0.85
"""A model learnt to its fixed point lines up noise. `frechet_mean` stops early, and a stream cannot. So its model is
never trusted further than one of so many curves, and only this share of the warps' scatter counts. With less of either,
faint waves drop out of the template."""


class RunningMean(Stream):
    """The Fréchet mean of curves that never fit in memory, or keep arriving.

    Each batch is aligned to the model that the earlier ones taught, and then joins the sums that the model is learnt
    from. Memory is constant, and `state_dict` holds all that has been learnt. The first batch sets the mean's shape,
    dtype and device.

    Args:
        warp: The family of warps. By default the first batch chooses it, as for `frechet_mean`.
        half_life: After so many further curves, a curve counts half as much. By default none is forgotten.
        synchronize: Under `torch.distributed`, share one mean between all processes. Each must then call `update`
            equally often, as for `SyncBatchNorm`. With `False` each keeps its own mean, within DDP too.

    Example:
        >>> time, running = torch.linspace(0, 1, 101), RunningMean()
        >>> for centres in torch.linspace(0.4, 0.6, 120)[torch.arange(120) * 7 % 120].view(4, 30, 1):
        ...     running.update(torch.exp(-(((time - centres) / 0.05) ** 2)))
        >>> int(running.mean.argmax()), round(running.mean.max().item(), 1)
        (50, 1.0)
    """

    def __init__(self, *, warp: Warp | None = None, half_life: float | None = None, synchronize: bool = True) -> None:
        super().__init__(half_life, synchronize)
        if warp is not None:
            check_warp(warp)
        self.warp = warp
        self._sums: Summary = {}

    @property
    def _state(self) -> Summary:
        """The sums are not buffers, since DDP would overwrite them with rank 0's, whose shapes may even differ."""
        return self._sums

    def extra_repr(self) -> str:
        return f"half_life={self.half_life}"

    @property
    def family(self) -> Warp:
        """The family of warps in use: `warp`, or the one that the first batch chose."""
        return self._family(self._state)

    @torch.no_grad()
    def update(self, curves: Curves, *, mask: Curves | None = None, weights: Array | None = None) -> None:
        """Take in a batch. One that is refused changes nothing. A curve with a fill value stays out, with a warning.

        Args:
            curves: As for `frechet_mean`. Those of another length than the first batch's span the same window.
            mask: As for `frechet_mean`.
            weights: `(batch,)`, not negative, and on one scale for all batches; by default ones.
        """
        with self._lock:
            self._update(curves, mask, weights)

    def _update(self, curves: Curves, mask: Curves | None, weights: Array | None) -> None:
        warp = self.family
        problem = make_problem(curves, warp, mask, weights)
        values, seen, shape = problem.curves, problem.mask, problem.given.shape[1:]
        masses = values.new_ones(len(values)) if weights is None else as_real("weights", weights).to(values)
        mean = bridged(self._state["total"], self._state["coverage"]).to(values) if "total" in self._state else None
        counted = (problem.groups.weights > 0)[:, None, None]
        counted = counted & ~find_wild(values * counted, "they stay out of the mean", mean)[:, None, None]
        values, masses = values * counted, masses * counted.flatten()
        if self._is_shared():
            check_none_has_joined(self._state.get("total", values).device)
        if "total" not in self._state:
            self.to(values.device)
            self._keep(self._agree(empty_summary(values.new_empty(shape)), masses.sum()))
        like = self._state["total"]
        if shape[:-1] != like.shape[:-1]:
            raise ValueError(
                f"curves must have the channels of the mean, {tuple(like.shape)}, got {tuple(problem.given.shape)}"
            )
        with torch.autocast(like.device.type, enabled=False):
            grids = warp.sampling.grid(like.shape[-1], like).expand(len(values), -1)
            members = CurveSet(values.to(like), mask=None if seen is None else seen.to(like.device))
            batch = Batch.of(members.stretched(warp.sampling, like.shape[-1]), masses.to(like))
            if "kind" not in self._state:
                self._keep(self._agree(self._first_model(batch), batch.timed.sum()))
            self._absorb(self.family, self._align(batch) if "kind" in self._state else batch.summary(warp, grids))

    @torch.no_grad()
    def merge(self, other: "RunningMean") -> Self:
        """Take in all that `other` has seen, and leave it as it is. Nothing is forgotten. Returns `self`."""
        if not isinstance(other, RunningMean):
            raise TypeError(f"other must be a RunningMean, got {type(other).__name__}")
        with other._lock:
            state = dict(other._state)
        with self._lock:
            self._merge(state)
        return self

    def _merge(self, state: Summary) -> None:
        self._check_family(state)
        if "total" not in state:
            return
        if "total" not in self._state:
            self.to(state["total"].device)._keep(state)
            return
        like = self._state["total"]
        if like.shape != state["total"].shape:
            shapes = f"{tuple(like.shape)} and {tuple(state['total'].shape)}"
            raise ValueError(f"only means of one shape can be merged, got {shapes}")
        theirs = {name: one.to(like if one.is_floating_point() else like.device) for name, one in state.items()}
        light, heavy = sorted([theirs, dict(self._state)], key=lambda summary: float(summary["timed_weight"]))
        if "kind" in light and not torch.equal(light["kind"], heavy["kind"]):
            light = {name: value for name, value in light.items() if not name.startswith(MODEL)}
        self._keep(heavy)
        warp = self.family
        with torch.autocast(like.device.type, enabled=False):
            positions = grid = warp.sampling.grid(like.shape[-1], like)[None]
            if "kind" in light:
                mean, template = (bridged(one["total"], one["coverage"]) for one in (light, heavy))
                seen = ((light["coverage"] > 0) & (heavy["coverage"] > 0)).view_as(mean)
                positions = place_on(mean, template, warp, MERGE_ITERATIONS, seen)
            self._keep(join(warp, heavy, moved(warp, light, positions) | {"drift": positions - grid}))

    def _family(self, state: Summary) -> Warp:
        if self.warp is not None:
            return self.warp
        return SplineWarp(max(int(state["kind"][0]), SplineWarp().n_basis)) if "kind" in state else SplineWarp()

    def _check_family(self, state: Summary) -> None:
        if "kind" in state and state["kind"].tolist() != _describe(warp := self._family(state)):
            raise ValueError(f"that mean was learnt with other warps than {warp}: build both with the same warp=")

    def _first_model(self, batch: Batch) -> Summary:
        """None can be learnt from flat curves."""
        if not batch.timed.any():
            return {}
        warp = self.warp
        if warp is None:
            warp = SplineWarp(int(splines_for_means(batch.curves.values, one_group(batch.timed))))
        kind = torch.tensor(_describe(warp), device=batch.weights.device)
        return {name: value for name, value in batch.solve(warp).items() if name.startswith(MODEL)} | {"kind": kind}

    def _align(self, batch: Batch) -> Summary:
        summary = batch.solve(self.family, _model_of(self._state))
        if 0 < 2 * self._state["timed_weight"] < summary["timed_weight"]:
            # Far fewer curves have shown it the mean's time, but it knows the noise and the warps better itself
            return batch.solve(self.family, _model_of(summary))
        return summary

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self._sums.items()})

    def _load_from_state_dict(self, state_dict: Summary, prefix: str, *others: Any) -> None:
        """The loaded sums replace the present ones, whatever the shapes of either."""
        own = {name.removeprefix(prefix): value for name, value in state_dict.items() if name.startswith(prefix)}
        if "version" in own:
            self._check_version(own["version"])
            self._check_family(own)
            names = _keys_like(own)
            if missing := names - own.keys():  # a part of a mean is useless, so refuse it even without `strict`
                raise RuntimeError(
                    f"Missing key(s) in state_dict: {', '.join(prefix + name for name in sorted(missing))}"
                )
            device = self.get_buffer("version").device
            self._sums.clear()
            self._keep({name: value.to(device) for name, value in own.items() if name in names})
            state_dict = {prefix + name: value for name, value in own.items() if name not in names}
        super()._load_from_state_dict(state_dict, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_sums" not in state:  # releases up to 0.3.0 kept them as buffers
            sums = dict(state["_buffers"])
            state = state | {"_buffers": {"version": sums.pop("version")}, "_sums": sums}
        super().__setstate__(state)


def _keys_like(state: Summary) -> set[str]:
    """All that a mean holds which has these entries: nothing yet, flat curves alone, or a model too."""
    has_model = any(name == "kind" or name.startswith(MODEL) for name in state)
    sums = {"total", "coverage", "weight", "timed_weight"}
    return (
        sums | {"kind", *(MODEL + name for name in MODEL_SUMS)} if has_model else sums if sums & state.keys() else set()
    )


def _model_of(summary: Summary) -> Summary:
    """The model that the next batch is aligned to."""
    known = {name.removeprefix(MODEL): value for name, value in summary.items() if name.startswith(MODEL)}
    concentration = known["concentration"].clamp(min=1 / MOST_CURVES)
    room = (OPENNESS * concentration).expand(known["prior"].shape[:-1]).diag_embed()
    return known | {
        "concentration": concentration,
        "prior": known["prior"] + room,
        "scatter": SCATTER_KEPT * known["scatter"] + room,
        "level": torch.zeros_like(known["level"]),  # `Batch.solve` has put it into the noise's profile
    }


def _describe(warp: Warp) -> list[int]:
    """What tells one family's amplitudes from another's."""
    return [warp.n_params, int(warp.periodic), warp.straight_modes]
