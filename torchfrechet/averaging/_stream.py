"""A mean that aligned batches join one after another. `RunningMean` and `FrechetNorm` differ in how they align them."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .._checks import check_choice, check_number, has_values
from .._core import GroupMeans, Groups, KnownMean, Spectra, denoise_mean, ratio, solve, typical_scale, upsampled
from .._curves import CurveSet
from ..warps import Warp, fill_gaps
from ._finish import undo
from ._problem import Problem
from ._processes import agree, has_other_processes, sum_over_processes

ITERATIONS = 4
"""That align a batch: about as many as `frechet_mean` takes. More only line up noise."""

Summary = dict[str, Tensor]
"""All that is kept of some curves, in their average timing.

`weight` is their total weight. Over that, `total` and `coverage` are the means of the aligned curves, with zeros in
their gaps, and of their masks. `timed_weight` leaves out the flat curves, which have no timing. Over that, the entries
that begin with `MODEL` are the means that the core learns its model from.
"""

MODEL = "model_"


class Stream(nn.Module):
    """A module whose state is a `Summary`, with the version of that format."""

    warp: Warp | None
    _format_version = 1

    def __init__(self, half_life: float | None, synchronize: bool) -> None:
        super().__init__()
        if half_life is not None:
            check_number("half_life", half_life, 0)
        check_choice("synchronize", synchronize, (False, True))
        self.half_life = half_life
        self.synchronize = synchronize
        self._lock = threading.Lock()  # threads take turns, or one would overwrite the other's batch
        self.register_buffer("version", torch.tensor(self._format_version))

    @property
    def count(self) -> float:
        """The number of curves so far, or their total weight, less what has been forgotten."""
        return float(self._state.get("weight", 0))

    @property
    def mean(self) -> Tensor:
        """Like one curve, in the average timing of all. NaN where no curve was observed."""
        if "total" not in self._state:
            raise ValueError("there is no mean until the first update")
        return self._state["total"] / self._state["coverage"]

    @property
    def _state(self) -> Summary:
        return self._buffers  # type: ignore[return-value]

    def _keep(self, summary: Summary) -> None:
        """New tensors take the old ones' places, since a graph or a `state_dict` may still hold those."""
        with torch.inference_mode(False):  # a later call may need gradients
            for name, value in summary.items():
                self._state[name] = value.detach().clone()

    def _is_shared(self) -> bool:
        return self.synchronize and has_other_processes()

    def _agree(self, summary: Summary, weight: Tensor) -> Summary:
        return agree(summary, weight) if self._is_shared() else summary

    def _absorb(self, warp: Warp, new: Summary) -> None:
        """Take in the summary of a batch that was aligned to the mean."""
        if self._is_shared():
            new = _over_processes(new)
        old = dict(self._state)
        if self.half_life is not None:
            kept = 0.5 ** (new["curves"] / self.half_life)
            old |= {name: old[name] * kept.to(old[name]) for name in ("weight", "timed_weight")}
        self._keep(join(warp, old, new))

    def _load_from_state_dict(self, state_dict: Summary, prefix: str, *others: Any) -> None:
        self._check_version(state_dict.get(prefix + "version"))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._check_version(state["_buffers"]["version"])
        super().__setstate__(state | {"_lock": threading.Lock()})

    def _check_version(self, version: Tensor | None) -> None:
        if version is not None and has_values(version) and int(version) > self._format_version:
            raise ValueError(
                f"this running mean has format version {int(version)}, and this release reads up to "
                f"{self._format_version}: upgrade torchfrechet"
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The sums follow the module to a device, but not to half precision, in which they would stop growing."""
        before = dict(self._state)
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = self._state[name] if name in self._buffers else fn(old)
            self._state[name] = new if new.element_size() >= 4 else old.to(new.device)
        return self


class Batch(NamedTuple):
    """Curves on the mean's samples, with their weights."""

    curves: CurveSet
    weights: Tensor  # (batch,)
    timed: Tensor  # the same, but zero for flat curves

    @classmethod
    def of(cls, curves: CurveSet, weights: Tensor) -> "Batch":
        return cls(curves.detached(), weights, weights * ~curves.is_flat())

    def solve(self, warp: Warp, known: Summary | None = None) -> Summary:
        """The summary of the curves once they are aligned to a `known` model, or else to each other."""
        values, groups = self.curves.values, one_group(self.timed.where(self.timed.any(), 1))
        objective = GroupMeans.of(self.curves, groups, warp)
        objective = objective if known is None else KnownMean.given(objective, known)
        solved = solve(objective, ITERATIONS, stop_early=False).to(values.dtype)
        _, spread = typical_scale(values, groups)
        grid = warp.sampling.grid(values.shape[-1], values)
        positions = warp.sketch(grid.expand(len(values), -1), -solved.theta).where(self.timed[:, None] > 0, grid)

        # Curves count by one over their noise level. Batches differ in that as a whole, which the profile takes over
        sums = solved.sums
        level = ratio(sums["seen"].mean(-1, keepdim=True), sums["weight"].mean(-1, keepdim=True))
        sums = sums | {name: sums[name] * level for name in ("weight", "template", "profile")}

        summary = self.summary(warp, positions)
        excess = _excess_sharpness(warp, known or sums, groups.mean(solved.covariance)[0])
        timed_share = ratio(summary["timed_weight"], summary["weight"])
        summary["total"] = summary["total"] - timed_share * spread * excess * summary["coverage"]
        return summary | {MODEL + name: value for name, value in sums.items()}

    def summary(self, warp: Warp, positions: Tensor) -> Summary:
        """Of the curves read at `positions`, with their number and their mean displacement, `drift`."""
        problem = Problem(self.curves, one_group(self.weights), warp, self.curves.values)
        means, coverage = problem.read(positions).means()
        return {
            "total": means * coverage,
            "coverage": coverage,
            "weight": self.weights.sum(),
            "timed_weight": self.timed.sum(),
            "curves": self.weights.sign().sum(),
            "drift": one_group(self.timed).mean(positions - warp.sampling.grid(positions.shape[-1], positions)),
        }


def one_group(weights: Tensor) -> Groups:
    return Groups(torch.zeros_like(weights, dtype=torch.long), ratio(weights, weights.sum()), 1)


def empty_summary(curve: Tensor) -> Summary:
    """Of no curves like this one."""
    zeros = {name: torch.zeros_like(curve) for name in ("total", "coverage")}
    return zeros | {name: curve.new_zeros(()) for name in ("weight", "timed_weight")}


def bridged(total: Tensor, coverage: Tensor) -> Tensor:
    """Their ratio as `(1, channels, length)`, with straight lines where there is no coverage."""
    total, coverage = (one.reshape(1, -1, one.shape[-1]) for one in (total, coverage))
    return fill_gaps(ratio(total, coverage), coverage > 0)


def join(warp: Warp, old: Summary, new: Summary) -> Summary:
    """The summary of both. `new` is in the time of `old`, and its curves run later than that by its `drift`."""
    new = {name: value.to(old["total"]) for name, value in new.items()}
    both = {name: old[name] + new[name] for name in ("weight", "timed_weight")}
    share, timed_share = (ratio(new[name], both[name]) for name in both)
    for name in ("total", "coverage"):
        both[name] = old[name].lerp(new[name].view_as(old[name]), share)
    for name in (name for name in old if name.startswith(MODEL)):
        both[name] = old[name].lerp(new.get(name, old[name]), timed_share)
    if (name := MODEL + "concentration") in new:  # the sum of the squared shares of the curves
        both[name] = (1 - timed_share).square() * old[name] + timed_share.square() * new[name]
    return moved(warp, both, undo(warp, timed_share * new["drift"]))


def moved(warp: Warp, summary: Summary, positions: Tensor) -> Summary:
    """With all that runs along the window read at `positions`, `(1, length)`."""
    length = positions.shape[-1]
    before = summary
    summary = dict(before)
    # Weights and variances are read at the nearest sample, so that they stay positive and a gap stays empty
    for name in before.keys() & {"coverage", MODEL + "weight", MODEL + "seen", MODEL + "profile"}:
        summary[name] = warp.sampling.read_mask(before[name].view(1, -1, length), positions).view_as(before[name])
    for name, weight in (("total", "coverage"), (MODEL + "template", MODEL + "weight")):
        if name in before:
            means = bridged(before[name], before[weight])
            # At twice the rate, and as a change, so that a million small moves neither dull a mean nor add up rounding
            doubled = upsampled(means, warp.sampling)
            change = warp.sample(doubled, positions) - warp.sample(doubled, warp.sampling.grid(length, means)[None])
            summary[name] = (means + change).view_as(before[name]) * summary[weight]
    return summary


def _excess_sharpness(warp: Warp, model: Summary, covariance: Tensor) -> Tensor:
    """What the mean of standardised curves gains by their noise, given the `covariance` of θ's errors.

    The likeliest warp lines a curve's noise up with the template's waves. EM would read the curve at all its likely
    warps instead, and this is the difference. Detail too faint to steer the warps takes no part.
    """
    templates = model["template"] / model["weight"]
    length = templates.shape[-1]
    spectrum = ratio(model["spectrum"], model["spectrum"].mean(-1, keepdim=True))
    noise = spectrum, ratio(model["profile"], model["seen"]), model["concentration"] / model["weight"]
    waves = denoise_mean(templates, *noise, Spectra(warp.sampling, length, templates))

    grid = warp.sampling.grid(length, templates)[None]
    velocities = warp.velocities(grid)[0]
    variance = ((covariance @ velocities) * velocities).sum(0).clamp(min=0)
    # Gauss-Hermite quadrature on three points
    reach = (3 * variance).sqrt()
    return (2 * waves - warp.sample(waves, grid - reach) - warp.sample(waves, grid + reach)) / 6


def _over_processes(own: Summary) -> Summary:
    """The summary of every process's batch, all of which are in one time."""
    sizes = ("weight", "timed_weight", "curves")
    totals = sum_over_processes({name: own[name] for name in sizes})
    share, timed_share = (ratio(own[name], totals[name]) for name in sizes[:2])
    shares = {"total": share, "coverage": share, MODEL + "concentration": timed_share.square()}
    return totals | sum_over_processes(
        {name: own[name] * shares.get(name, timed_share) for name in own if name not in sizes}
    )
