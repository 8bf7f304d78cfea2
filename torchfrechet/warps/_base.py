"""What all families of warps share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from .._checks import Array, as_curves, as_real, at_least_float32, has_values, with_channels
from ._compiling import kernels_enabled
from ._sampling import Sampling


class Warp(nn.Module, ABC):
    """A family of increasing maps φ_θ of time, with φ_{-θ} the inverse of φ_θ.

    A warp holds no parameters: `theta`, `(batch, n_params)`, is an argument. Time is in units of the window.

    The library asks nothing of a family beyond the members of this class. A new family sets `n_params`, and defines
    `roughness`, `carry`, `linearize`, `modes`, `strain` and `steepness`; the other members have defaults. The methods
    from `carry` on check nothing. They take tensors of one dtype, with curves as `(batch, channels, length)`.
    """

    n_params: int
    periodic: bool = False
    straight_modes: int = 0
    """How many of the first `modes` move the ends: none, a shift, or a shift and a stretch about the middle."""
    limits: tuple[str, ...] = ("max_shift",)
    """Which of `"max_slope"` and `"max_shift"` the method `size` takes into account."""

    def forward(self, curves: Array, theta: Array) -> Tensor:
        """Return curves ∘ φ_θ, differentiable in both. To align curves whose warps are `theta`, pass `-theta`.

        Args:
            curves: `(batch, length)` or `(batch, channels, length)`. Channels share one warp.
            theta: `(batch, n_params)`.

        Returns:
            The warped curves, with the shape, dtype and device of `curves`.
        """
        curves = as_curves(curves)
        theta = as_theta(self, theta, curves)
        if theta.shape[0] != curves.shape[0]:
            raise ValueError(f"theta must have a row for each of the {len(curves)} curves, got {tuple(theta.shape)}")
        values = at_least_float32(with_channels(curves))
        return warp_curves(self, values, theta.to(values.dtype)).to(curves.dtype).reshape(curves.shape)

    def map_points(self, points: Array, theta: Array) -> Tensor:
        """Return φ_θ(points), differentiable in both.

        Args:
            points: `(m,)` or `(batch, m)`, in units of the window.
            theta: `(batch, n_params)`.

        Returns:
            `(batch, m)`, in the wider of the two dtypes and at least float32.
        """
        theta = as_theta(self, theta, points if isinstance(points, Tensor) else None)
        listed, points = isinstance(points, (list, tuple)), as_real("points", points, theta)
        points = points.to(theta.dtype) if listed else points
        if points.ndim not in (1, 2) or (points.ndim == 2 and points.shape[0] != theta.shape[0]):
            raise ValueError(
                f"points must have shape (m,) or (batch, m) = ({len(theta)}, m), got {tuple(points.shape)}"
            )
        if points.numel() == 0:
            raise ValueError(f"points must not be empty, got shape {tuple(points.shape)}")
        dtype = torch.promote_types(points.dtype, theta.dtype)
        points, theta = points.to(theta.device, dtype), theta.to(dtype)
        positions = self.carry(points.expand(theta.shape[0], -1), theta)
        if has_values(points, theta):
            self._check_map(points.detach(), theta.detach(), positions.detach())
        return positions

    @abstractmethod
    def roughness(self, theta: Tensor) -> Tensor:
        """Return ∫ v'(t)² dt of each row's velocity field v: `(batch, n_params)` -> `(batch,)`."""

    @property
    def sampling(self) -> Sampling:
        """Where the samples of this family's curves lie, and how they are read in between."""
        return Sampling(self.periodic)

    @property
    def is_spline(self) -> bool:
        """Whether this is exactly the `SplineWarp` with these `n_params`, `periodic` and `straight_modes`.

        The pair search then runs in its compiled kernel, and `sketch` and `sample` are as exact as `carry` and `read`.
        """
        return False

    @abstractmethod
    def carry(self, points: Tensor, theta: Tensor) -> Tensor:
        """φ_θ(points), `(batch, m)`, differentiable in both."""

    @abstractmethod
    def linearize(self, points: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """φ_θ(points), `(batch, m)`, and its derivative in θ, `(batch, n_params, m)`.

        A mean's gradient is exact if autograd can differentiate both.
        """

    @abstractmethod
    def modes(self, like: Tensor) -> Tensor:
        """A basis of θ, `(n_params, n_params)`, smoothest row first. Each is scaled to a typical warp's size."""

    @abstractmethod
    def strain(self, theta: Tensor) -> Tensor:
        """The slope v' of the velocity at some places along the window, `(batch, places)`. It is linear in θ."""

    @abstractmethod
    def steepness(self, theta: Tensor) -> Tensor:
        """A bound on |v'|, `(batch,)`. The warp's slope lies between exp(∓steepness)."""

    def velocities(self, points: Tensor) -> Tensor:
        """How fast each parameter moves `points`, `(batch, m)`: the Jacobian at θ = 0, `(batch, n_params, m)`."""
        return self.linearize(points, points.new_zeros(points.shape[0], self.n_params))[1]

    def size(self, theta: Tensor, max_slope: float, max_shift: float) -> Tensor:
        """A norm of θ, `(batch,)`. Where it is at most 1, the warp keeps within the limits that `limits` names.

        `RegistrationLayer` bounds its warps with it. A family raises `ValueError` for a limit that it cannot reach.
        """
        return theta.abs().amax(1) / max_shift

    def sketch(self, points: Tensor, theta: Tensor) -> Tensor:
        """A faster `carry` for a solver's iterations, accurate to 1e-4 of the window whatever the dtype."""
        return self.carry(points, theta)

    def read(self, curves: Tensor, positions: Tensor) -> Tensor:
        """`curves` at `positions`, `(batch, length)`, which are the grid's image under a warp of this family."""
        return self.sampling.read(curves, positions)

    def read_padded(self, curves: Tensor, lengths: Tensor, positions: Tensor) -> Tensor:
        """`read` for a padded batch, in which the first `lengths` samples of each curve span its window."""
        return self.sampling.read_padded(curves, lengths, positions)

    def sample(self, curves: Tensor, positions: Tensor) -> Tensor:
        """`curves` at any `positions`, `(batch, m)`, by a compiled kernel where possible. Solvers iterate with it."""
        if needs_autograd(curves, positions) or not self.uses_kernels(positions) or curves.shape[-1] < 3:
            return self.sampling.read(curves, positions)
        return self.sampling.read_compiled(curves, positions)

    def uses_kernels(self, theta: Tensor) -> bool:
        """Whether a solver may use numba kernels, rather than torch alone."""
        return theta.device.type == "cpu" and has_values(theta) and kernels_enabled()

    def _check_map(self, points: Tensor, theta: Tensor, positions: Tensor) -> None:
        """Raise if `positions` cannot be trusted."""


def sample_positions(warp: Warp, length: int, theta: Tensor) -> Tensor:
    """φ_θ at the times of the samples, `(batch, length)`."""
    return warp.carry(warp.sampling.grid(length, theta).expand(theta.shape[0], -1), theta)


def warp_curves(warp: Warp, curves: Tensor, theta: Tensor) -> Tensor:
    """`warp(curves, theta)` without its checks and conversions."""
    return warp.read(curves, sample_positions(warp, curves.shape[-1], theta))


def as_theta(warp: Warp, theta: Array, like: Tensor | None = None) -> Tensor:
    """`theta` as a tensor of the shape that `warp` needs, in at least float32. Lists and arrays follow `like`."""
    tensor = as_real("theta", theta, like)
    if tensor.ndim != 2 or tensor.shape[1] != warp.n_params:
        raise ValueError(f"theta must have shape (batch, {warp.n_params}), got {tuple(tensor.shape)}")
    if tensor.shape[0] == 0:
        raise ValueError(f"theta must not be empty, got shape {tuple(tensor.shape)}")
    return at_least_float32(tensor)


def needs_autograd(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def check_warp(warp: object) -> None:
    if not isinstance(warp, Warp):
        raise TypeError(f"warp must be a Warp instance, such as DiffeomorphicWarp() or TranslationWarp(), got {warp!r}")
