"""The Fréchet mean of a stream of curves."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, distributed, nn

from .. import _core
from .._checks import Array, check_choice, check_number
from .._core import Groups, Spectra, Task, count_splines, ratio, typical_scale
from ..warps import SplineWarp, Warp, check_warp, fill_gaps
from ._default import place_on
from ._finish import undo
from ._input import Curves, make_problem
from ._problem import Problem

FORMAT_VERSION = 1

FIRST_ITERATIONS, ITERATIONS = 5, 4
"""That learn a model from the first batch, and that align a batch to the model."""

_MODEL = "model_"


class RunningMean(nn.Module):
    """The Fréchet mean of curves that never fit in memory, or keep arriving.

    Each batch is aligned to the model that the earlier ones taught, and then joins the sums that the model is learnt
    from. Memory is constant, and `state_dict` holds all that has been learnt. The first batch sets the shape and should
    hold some dozens of curves.

    Args:
        warp: The family of warps. By default the first batch chooses it, as for `frechet_mean`.
        half_life: After so many further curves, a curve counts half as much. By default none is forgotten.
        synchronize: Under `torch.distributed`, share one mean between all processes. Each must then call `update`
            equally often, as for `SyncBatchNorm`.

    Example:
        >>> time, running = torch.linspace(0, 1, 101), RunningMean()
        >>> for centres in torch.linspace(0.4, 0.6, 120)[torch.arange(120) * 7 % 120].view(4, 30, 1):
        ...     running.update(torch.exp(-(((time - centres) / 0.05) ** 2)))
        >>> int(running.mean.argmax()), round(running.mean.max().item(), 1)
        (50, 1.0)
    """

    def __init__(self, *, warp: Warp | None = None, half_life: float | None = None, synchronize: bool = True) -> None:
        super().__init__()
        if warp is not None:
            check_warp(warp)
        if half_life is not None:
            check_number("half_life", half_life, 0)
        check_choice("synchronize", synchronize, (False, True))
        self.warp = warp
        self.half_life = half_life
        self.synchronize = synchronize

    def extra_repr(self) -> str:
        return f"half_life={self.half_life}"

    @property
    def has_begun(self) -> bool:
        """Whether there is a mean yet."""
        return bool(self._state)

    @property
    def count(self) -> float:
        """The total weight of the curves so far, less what has been forgotten."""
        return float(self._state["mass"][0]) if self._state else 0.0

    @property
    def mean(self) -> Tensor:
        """Like one curve, in the average timing of all. NaN where no curve was observed."""
        if not self._state:
            raise ValueError("a RunningMean has no mean until its first update")
        means, known = self.template()
        return means.where(known, torch.nan).view(self._state["shape"].shape)

    def template(self) -> tuple[Tensor, Tensor]:
        """The mean as `(1, channels, length)` with its gaps bridged, and where it was observed."""
        means, known = self._in_own_time()
        warp = self._family()
        positions = undo(warp, self._state["drift"])
        return _read(warp, means, positions), warp.sampling.read_mask(known, positions)

    def update(self, curves: Curves, *, mask: Curves | None = None, weights: Array | None = None) -> None:
        """Take in a batch.

        Args:
            curves: As for `frechet_mean`. Those of another length than the first batch's span the same window.
            mask: As for `frechet_mean`.
            weights: `(batch,)`, not negative, and on one scale for all batches; by default ones.
        """
        problem = make_problem(curves, self._family(), mask, weights)
        if self._state and problem.given.shape[1:-1] != self._state["shape"].shape[:-1]:
            shape = tuple(self._state["shape"].shape)
            raise ValueError(f"curves must have the channels of the mean, {shape}, got {tuple(problem.given.shape)}")
        values = problem.curves.detach()
        masses = values.new_ones(len(values)) if weights is None else torch.as_tensor(weights).detach().to(values)
        self.absorb(values, problem.mask, masses * (problem.groups.weights > 0), problem.given.shape[1:])

    @torch.no_grad()
    def absorb(self, curves: Tensor, mask: Tensor | None, weights: Tensor, shape: torch.Size) -> None:
        """`update` without its checks, for `(batch, channels, length)` with bridged gaps. `shape` is the mean's."""
        with torch.autocast(curves.device.type, enabled=False):
            if not self._state:
                self._begin(curves, mask, weights, shape)
            state, warp = self._state, self._family()
            length = state["shape"].shape[-1]
            curves = warp.sampling.stretch(curves.to(state["total"]), length)
            weights = weights.to(curves)
            grids = warp.sampling.grid(length, curves).expand(len(curves), -1)
            mask = None if mask is None else warp.sampling.read_mask(mask.to(curves.device), grids)

            task = _task(curves, mask, weights)
            known = {name.removeprefix(_MODEL): value for name, value in state.items() if name.startswith(_MODEL)}
            standardized = task.standardized((state["centre"], state["spread"]))
            solved = _core.solve(standardized, warp, ITERATIONS, fixed=True, known=known)

            flat = curves.amax(-1).eq(curves.amin(-1)).all(1, keepdim=True)
            positions = warp.sketch(grids, -solved.theta).where(~flat, grids)
            aligned = Problem(curves, mask, task.groups, warp, curves, None, None).read(positions)
            means, coverage = aligned.means()
            sums = {_MODEL + name: value for name, value in solved.sums.items()}
            sums |= {"total": means * coverage, "coverage": coverage, "drift": task.groups.mean(positions - grids)}
            self._add(sums, torch.stack([weights.sum(), weights.square().sum(), weights.sign().sum()]))

    @torch.no_grad()
    def merge(self, other: "RunningMean") -> Self:
        """Take in all that `other` has seen, and leave it as it is. Returns `self`."""
        if not isinstance(other, RunningMean):
            raise TypeError(f"other must be a RunningMean, got {type(other).__name__}")
        if not other._state:
            return self
        if not self._state:
            self.warp = self.warp or other.warp
            self._set({name: value.clone() for name, value in other._state.items()})
            return self
        state, warp = self._state, self._family()
        mine, theirs = (tuple(one._state["shape"].shape) for one in (self, other))
        if mine != theirs or warp.periodic != other._family().periodic:
            raise ValueError(f"only means of one shape and periodicity can be merged, got {mine} and {theirs}")
        means, known = (part.to(state["total"].device) for part in other._in_own_time())
        means = means.to(state["total"])
        mass, coverage, drift = (other._state[name].to(means) for name in ("mass", "coverage", "drift"))
        # The other's curves reach this one's time by way of their own
        positions = place_on(means, self._in_own_time()[0], warp, FIRST_ITERATIONS, known)
        grid = warp.sampling.grid(means.shape[-1], means)
        coverage = warp.sample(coverage, positions).clamp(min=0) * warp.sampling.read_mask(known, positions)
        drift = positions - grid + warp.sample(drift[:, None], positions)[:, 0]
        self._blend({"total": _read(warp, means, positions) * coverage, "coverage": coverage, "drift": drift}, mass)
        return self

    @property
    def _state(self) -> dict[str, Tensor]:
        return self._buffers  # type: ignore[return-value]

    def _set(self, state: dict[str, Tensor]) -> None:
        self._buffers.clear()
        with torch.inference_mode(False):  # a later call may need gradients
            for name, value in state.items():
                self.register_buffer(name, value.clone())

    def _family(self) -> Warp:
        return self.warp or SplineWarp(len(self._state["splines"]) if self._state else SplineWarp().n_basis)

    def _in_own_time(self) -> tuple[Tensor, Tensor]:
        """The mean in the model's time, which is that of the first batch, and where it was observed."""
        known = self._state["coverage"] > 0
        return fill_gaps(ratio(self._state["total"], self._state["coverage"]), known), known

    def _is_shared(self) -> bool:
        return self.synchronize and distributed.is_available() and distributed.is_initialized()

    def _begin(self, curves: Tensor, mask: Tensor | None, weights: Tensor, shape: torch.Size) -> None:
        """Learn a first model, which no curve has yet been added to. Of several processes, the first one does."""
        state: list[Any] = [None]
        if not self._is_shared() or distributed.get_rank() == 0:
            task = _task(curves, mask, weights)
            warp = self.warp or SplineWarp(int(count_splines(curves, task.groups)))
            centre, spread = typical_scale(curves, task.groups)
            sums = _core.solve(task.standardized((centre, spread)), warp, FIRST_ITERATIONS, fixed=True).sums
            sizes = {"shape": shape, "splines": (warp.n_params,), "mass": (2,), "drift": (1, curves.shape[-1])}
            sizes |= dict.fromkeys(["total", "coverage"], curves[:1].shape)
            state[0] = {name: curves.new_zeros(size) for name, size in sizes.items()}
            state[0] |= {_MODEL + name: value for name, value in sums.items()} | {"centre": centre, "spread": spread}
            state[0]["version"] = torch.full((), FORMAT_VERSION, device=curves.device)
        if self._is_shared():
            distributed.broadcast_object_list(state, 0)
        self._set({name: value.to(curves.device) for name, value in state[0].items()})

    def _add(self, means: dict[str, Tensor], sizes: Tensor) -> None:
        """`sizes` are the batch's total weight, total squared weight and number of curves."""
        if self._is_shared():
            packed = torch.cat([sizes, *(sizes[0] * value.flatten() for value in means.values())])
            distributed.all_reduce(packed)
            sizes, *totals = packed.split([3, *(value.numel() for value in means.values())])
            means = {name: ratio(one, sizes[0]).view_as(means[name]) for name, one in zip(means, totals, strict=True)}
        if self.half_life is not None:
            kept = 0.5 ** (sizes[2] / self.half_life)
            self._buffers["mass"] = self._state["mass"] * torch.stack([kept, kept.square()])
        self._blend(means, sizes[:2])

    def _blend(self, means: dict[str, Tensor], mass: Tensor) -> None:
        """New tensors take the old ones' places, since a graph may still hold those."""
        total = self._state["mass"] + mass
        blended = {name: self._state[name].lerp(value, ratio(mass[0], total[0])) for name, value in means.items()}
        concentration = ratio(ratio(total[1:], total[0]), total[0]).where(total[0] > 0, 1)
        self._set(self._state | blended | {"mass": total, _MODEL + "concentration": concentration})

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *others: Any) -> None:
        """The buffers take their shapes from the first batch, so they must be made to fit what is loaded."""
        own = {name.removeprefix(prefix): value for name, value in state_dict.items() if name.startswith(prefix)}
        if "version" in own or not own:
            if own and int(own["version"]) > FORMAT_VERSION:
                raise ValueError(f"this RunningMean has format version {int(own['version'])}: upgrade torchfrechet")
            if own and self.warp is not None and self.warp.n_params != len(own["splines"]):
                raise ValueError(f"the state is of a warp with {len(own['splines'])} parameters, not of {self.warp}")
            device = self._state["total"].device if self._state else None
            self._set({name: value.to(device) for name, value in own.items()})
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The sums follow the module to a device, but not to half precision, in which they would stop growing."""
        before = dict(self._state)
        super()._apply(fn, recurse)
        for name, value in self._state.items():
            if value.element_size() < 4:
                self._buffers[name] = before[name].to(value.device)
        return self


def _task(curves: Tensor, mask: Tensor | None, weights: Tensor) -> Task:
    groups = Groups(torch.zeros_like(weights, dtype=torch.long), ratio(weights, weights.sum()), 1)
    return Task(curves, None if mask is None else mask.to(curves.dtype), groups)


def _read(warp: Warp, means: Tensor, positions: Tensor) -> Tensor:
    """At twice the rate, since a mean's curves have been interpolated once already."""
    return warp.sample(Spectra(warp.sampling, means.shape[-1], means).doubled(means), positions)
