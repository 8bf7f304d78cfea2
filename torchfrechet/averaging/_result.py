"""The result of aligning curves."""

import os
from collections.abc import Hashable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy
import torch
from torch import Tensor

from .._checks import Array, as_real, at_least_float32, check_choice, check_number, with_channels
from .._core import Groups
from .._curves import CurveSet
from .._input import Curves
from .._resampling import MODES
from ..warps import Warp, fill_gaps, interpolate
from ._applying import apply_positions
from ._band import half_band
from ._misaligned import find_misaligned
from ._problem import Problem
from ._storage import load_alignment, save_fields
from ._time import extent

_WIDENING = 1.15
"""The posterior takes the noise and the prior for known, though they were learnt from the same curves. With this
factor on it, 95 % intervals hold the truth about that often: see docs/accuracy.md."""


class ConvergenceWarning(UserWarning):
    """A solver reached its limit of iterations. The result is its last iterate."""


class AlignmentWarning(UserWarning):
    """Some curves locked onto the wrong wave, or share no shape with the rest. `Alignment.misaligned` marks them."""


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """A mean, the curves aligned to it, and how they got there.

    Landmarks and `time` are in the unit of the `time=` that was given, or else in units of the window.

    Attributes:
        mean: Like one curve; with `groups`, `(groups, ...)`. NaN where no curve was observed.
        aligned: Like the curves. NaN where a curve was masked.
        positions: `(batch, length)`, where each curve is read to align it, in units of the window. With free ends it
            may lie outside [0, 1], where a curve holds its end values.
        theta: `(batch, warp.n_params)`. `positions` is φ_{-θ} of the grid; for `frechet_mean`'s default method, of a
            slightly moved grid that makes each group's positions average to the identity, so that
            `warp(curves, -theta)` differs from `aligned` by one small warp that the group shares. `apply` has it.
        warp: The family that `theta` belongs to.
        groups: `(batch,)`, the group of each curve: its row of `mean`.
        weights: `(batch,)`, each curve's share in its group's mean.
        residuals: `(batch,)`, the root-mean-square distance of each aligned curve from its mean, in the curves' units.
        history: The variance of the aligned curves, the paper's M: at the start and after each iteration. The
            Gauss-Newton solver does not minimise M, and gives it at the start and the end alone.
        iterations: How many the solver took; with `groups`, the most that any needed.
        stop_reason: Why it stopped.
        converged: False if it stopped short.
        misaligned: `(batch,)`, True for a curve that locked onto the wrong wave, or shares no shape with the rest.
        labels: With `groups`, the label of each row of `mean`.
        covariance: `(batch, n_params, n_params)`, of the errors in `theta`. NaN for a flat curve, and None from the
            paper's methods.
        given_time: What `time=` gave, `(1 or batch, samples)`, with NaN beyond a curve's end.
        lengths: `(batch,)`, the samples of each curve, if they came padded to `RegistrationLoss.align`.
        padded_length: The length that they were padded to.
    """

    mean: Tensor
    aligned: Tensor
    positions: Tensor
    theta: Tensor
    warp: Warp
    groups: Tensor
    weights: Tensor
    residuals: Tensor
    history: list[float]
    iterations: int
    stop_reason: str
    converged: bool
    misaligned: Tensor = None  # type: ignore[assignment]  # found from the rest unless given
    labels: tuple[Hashable, ...] | None = None
    covariance: Tensor | None = None
    given_time: Tensor | None = None
    lengths: Tensor | None = None
    padded_length: int | None = None

    def __post_init__(self) -> None:
        if self.misaligned is None:
            curves = at_least_float32(with_channels(self.aligned.detach()))
            seen, groups = curves.isfinite(), Groups(self.groups, self.weights, self.mean.numel() // curves[0].numel())
            aligned = Problem(CurveSet(fill_gaps(curves, seen), mask=seen), groups, self.warp, curves)
            object.__setattr__(self, "misaligned", find_misaligned(aligned, self.positions))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of version 0.1 end at `converged`."""
        self.__dict__.update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return (
            f"Alignment(curves={tuple(self.aligned.shape)}, mean={tuple(self.mean.shape)}, "
            f"iterations={self.iterations}, stop_reason={self.stop_reason!r}, converged={self.converged})"
        )

    @property
    def time(self) -> Tensor:
        """`(length,)`, the even times at which `mean` and `aligned` are sampled."""
        return self._in_units(self.warp.sampling.grid(self.positions.shape[-1], self._clock))

    @property
    def min_slope(self) -> Tensor:
        """`(batch,)`, the least slope of each curve's `positions`. Below 1, aligning stretches the curve."""
        return self.positions.diff().amin(-1) * self.warp.sampling.intervals(self.positions.shape[-1])

    @property
    def max_slope(self) -> Tensor:
        """`(batch,)`, the greatest slope of each curve's `positions`. Above 1, aligning squeezes the curve."""
        return self.positions.diff().amax(-1) * self.warp.sampling.intervals(self.positions.shape[-1])

    def apply(
        self,
        curves: Curves,
        *,
        mask: Curves | None = None,
        time: Curves | None = None,
        lengths: Array | None = None,
        mode: str = "cubic",
    ) -> Tensor:
        """Align other channels of the same curves, or their labels, with these warps.

        Args:
            curves: `(batch, length)` or `(batch, channels, length)`, or a list. They span the same window, at any rate.
            mask: True where a sample was observed, as for `frechet_mean`.
            time: Of their samples, over the same window. By default the first `time=`, if they have as many.
            lengths: `(batch,)`, the samples of each curve in a padded batch, which comes out stretched over its
                padding. By default this result's `lengths`, if the batch is padded to the same length.
            mode: As for `resample`. For classes use `"nearest"`, which keeps their dtype unless a mask brings NaN.

        Returns:
            A tensor like `curves`, or with uneven times on an even grid; differentiable in them, and NaN where masked.
        """
        check_choice("mode", mode, MODES)
        time = self._time_of(curves) if time is None else time
        if lengths is None and time is None and getattr(curves, "shape", (0,))[-1:] == (self.padded_length,):
            lengths = self.lengths
        if lengths is not None and time is not None:
            raise ValueError("lengths belongs to evenly sampled curves: with time=, pass the curves as a list")
        return apply_positions(self.warp, self.positions, curves, mask, time, lengths, mode, self._check_times)

    def _check_times(self, times: Tensor) -> None:
        ends = self._in_windows(torch.stack(extent(times))) - self._grids()[0, [0, -1]]
        if ends.abs().max() > 0.5 / self.positions.shape[-1]:
            raise ValueError(
                f"time must span the window, {self._window()}, got {times[:, 0].min():g} to {extent(times)[1]:g}"
            )

    def to_curve_time(self, points: Array) -> Tensor:
        """Carry landmarks on the mean, `(m,)` or `(batch, m)`, to each curve's own time, `(batch, m)`.

        A shift may carry them beyond the window; they are not wrapped.
        """
        return self._in_units(interpolate(self._as_points(points), self._grids(), self.positions))

    def to_mean_time(self, points: Array) -> Tensor:
        """The inverse of `to_curve_time`: landmarks on the curves, in the mean's time."""
        return self._in_units(interpolate(self._as_points(points), self.positions, self._grids()))

    def landmark_error(self, points: Array) -> Tensor:
        """The standard error of `to_curve_time(points)`, `(batch, m)`: small on a steep wave, large where it is flat.

        Where the curves say nothing it is the spread that the warps have elsewhere. It is NaN for a flat curve, and
        does not hold for a `misaligned` one.
        """
        if self.covariance is None:
            raise ValueError("landmark_error needs a result of frechet_mean's default method or of register")
        theta, points = self.theta.detach(), self._as_points(points).detach()
        with torch.autocast(theta.device.type, enabled=False):
            jacobian = self.warp.linearize(self.warp.sampling.fold(points).contiguous(), -theta)[1]
            errors = _WIDENING * ((self.covariance @ jacobian) * jacobian).sum(1).clamp(min=0).sqrt()
        return errors if self.given_time is None else errors * self._span()[1]

    def confidence_band(self, level: float = 0.95, *, timing: bool = True) -> tuple[Tensor, Tensor]:
        """Return the lower and upper edge of a pointwise Student band for the mean, each like `mean`.

        Args:
            level: The nominal coverage.
            timing: The curves' warps are a sample, so the mean's timing is uncertain too, which widens the band on
                steep flanks. With `False` the band is for the mean in the average timing of these very curves.

        The edges are NaN where fewer than two curves were observed.
        """
        check_number("level", level, 0)
        if level >= 1:
            raise ValueError(f"level must be a fraction below 1, got {level!r}")
        aligned = with_channels(self.aligned)
        mean = at_least_float32(self.mean).reshape(-1, *aligned.shape[1:])
        moves = self.positions - self._grids() if timing else None
        half = half_band(aligned, mean, moves, Groups(self.groups, self.weights, len(mean)), self.warp.sampling, level)
        lower, upper = ((mean + side * half).view_as(self.mean).to(self.mean.dtype) for side in (-1, 1))
        return lower, upper

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field to `path`, whole or not at all: a versioned `.npz` file with no pickle and no gradients."""
        save_fields(Path(path), {field.name: getattr(self, field.name) for field in fields(self)})

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: torch.device | str = "cpu", warp: Warp | None = None
    ) -> "Alignment":
        """Read what `save` wrote, onto `device`. `warp` is needed only for a family of your own.

        Raises:
            ValueError: The file is damaged, holds something else, or comes from a newer version.
        """
        return load_alignment(cls, Path(path), warp, torch.device(device))

    def _grids(self) -> Tensor:
        return self.warp.sampling.grid(self.positions.shape[-1], self.positions).expand_as(self.positions)

    @property
    def _clock(self) -> Tensor:
        """A tensor with the dtype and the device of times."""
        return self.positions if self.given_time is None else self.given_time

    def _span(self) -> tuple[Tensor, Tensor]:
        """The window's start and length, in the caller's unit. A cycle ends one step after its last sample."""
        (start, stop), length = extent(self._clock), self.positions.shape[-1]
        return start, (stop - start) * (self.warp.sampling.intervals(length) / (length - 1))

    def _in_units(self, times: Tensor) -> Tensor:
        return times if self.given_time is None else torch.addcmul(*self._span(), times.to(self._clock.dtype))

    def _in_windows(self, times: Tensor) -> Tensor:
        if self.given_time is not None:
            times = (times.to(self.given_time) - self._span()[0]) / self._span()[1]
        return times.to(self.positions)

    def _window(self) -> str:
        if self.given_time is None:
            return "[0, 1], in units of the window"
        return f"[{self._span()[0]:g}, {sum(self._span()):g}], in the unit of time="

    def _time_of(self, curves: Any) -> list[Tensor] | None:
        """The times that were given, if `curves` have as many samples as those that they belonged to."""
        if self.given_time is None or not hasattr(curves, "__len__") or len(curves) != len(self.positions):
            return None
        rows = [row[row.isfinite()] for row in self.given_time.expand(len(self.positions), -1)]
        fits = all(numpy.shape(curve)[-1:] == row.shape for curve, row in zip(curves, rows, strict=True))
        return rows if fits else None

    def _as_points(self, points: Array) -> Tensor:
        """`(batch, m)`, in units of the window."""
        given, batch = torch.atleast_1d(as_real("points", points, self._clock)), len(self.positions)
        if given.ndim > 2 or (given.ndim == 2 and len(given) != batch):
            raise ValueError(f"points must have shape (m,) or (batch, m) = ({batch}, m), got {tuple(given.shape)}")
        tensor = self._in_windows(given)
        margin = 1e-4 + (self.positions - self._grids())[:, [0, -1]].abs().max()  # how far the ends have moved
        if ((tensor < -margin) | (tensor > 1 + margin)).any():
            raise ValueError(f"points must lie in {self._window()}, got {given.min():g} to {given.max():g}")
        return tensor.expand(batch, -1)
