"""What all families of warps share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from .._checks import Array, as_curves, as_real, at_least_float32, has_values, with_channels
from ._resample import resample, resample_mask


class Warp(nn.Module, ABC):
    """A family of increasing maps φ_θ of time, with φ_{-θ} the inverse of φ_θ.

    A warp holds no parameters: `theta`, `(batch, n_params)`, is an argument. Time is in units of the window.
    This class is for annotations and `isinstance`; the solvers serve the two families that come with it.
    """

    n_params: int
    periodic: bool = False

    def forward(self, curves: Array, theta: Array) -> Tensor:
        """Return curves ∘ φ_θ, differentiable in both. To align curves whose warps are `theta`, pass `-theta`.

        Args:
            curves: `(batch, length)` or `(batch, channels, length)`. Channels share one warp.
            theta: `(batch, n_params)`.

        Returns:
            The warped curves, with the shape, dtype and device of `curves`.
        """
        curves = as_curves(curves)
        theta = self._as_theta(theta, curves.device)
        if theta.shape[0] != curves.shape[0]:
            raise ValueError(f"theta must have a row for each of the {len(curves)} curves, got {tuple(theta.shape)}")
        values = at_least_float32(with_channels(curves))
        return self._warp(values, theta.to(values.dtype)).to(curves.dtype).reshape(curves.shape)

    def map_points(self, points: Array, theta: Array) -> Tensor:
        """Return φ_θ(points), differentiable in both.

        Args:
            points: `(m,)` or `(batch, m)`, in units of the window.
            theta: `(batch, n_params)`.

        Returns:
            `(batch, m)`, in the wider of the two dtypes and at least float32.
        """
        theta = self._as_theta(theta, points.device if isinstance(points, Tensor) else None)
        points = (
            as_real("points", points).to(theta.dtype) if isinstance(points, list | tuple) else as_real("points", points)
        )
        if points.ndim not in (1, 2) or (points.ndim == 2 and len(points) != len(theta)):
            raise ValueError(
                f"points must have shape (m,) or (batch, m) = ({len(theta)}, m), got {tuple(points.shape)}"
            )
        if points.numel() == 0:
            raise ValueError(f"points must not be empty, got shape {tuple(points.shape)}")
        dtype = torch.promote_types(points.dtype, theta.dtype)
        points, theta = points.to(theta.device, dtype), theta.to(dtype)
        positions = self._map(points.expand(len(theta), -1), theta)
        if has_values(points, theta):
            self._check_map(points.detach(), theta.detach(), positions.detach())
        return positions

    @abstractmethod
    def roughness(self, theta: Tensor) -> Tensor:
        """Return ∫ v'(t)² dt of each row's velocity field v: `(batch, n_params)` -> `(batch,)`."""

    # The methods below check nothing. They take curves as (batch, channels, length), all in one dtype.

    @abstractmethod
    def _map(self, points: Tensor, theta: Tensor) -> Tensor:
        """φ_θ(points), `(batch, m)`."""

    @abstractmethod
    def _linearize(self, points: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """φ_θ(points), `(batch, m)`, and its derivative in θ, `(batch, n_params, m)`, without autograd."""

    def _sketch(self, points: Tensor, theta: Tensor) -> Tensor:
        """`_map` for a solver's iterations: without autograd, and to 1e-4 of the window whatever the dtype."""
        return self._map(points, theta)

    def _uses_kernels(self, theta: Tensor) -> bool:
        """Whether a solver may use numba kernels, rather than torch alone."""
        return False

    def _check_map(self, points: Tensor, theta: Tensor, positions: Tensor) -> None:
        """Raise if `positions` cannot be trusted."""

    def _grid(self, length: int, like: Tensor) -> Tensor:
        """The times of the samples, `(length,)`."""
        return torch.arange(length, dtype=like.dtype, device=like.device) / self._intervals(length)

    def _intervals(self, length: int) -> int:
        return length if self.periodic else length - 1

    def _positions(self, length: int, theta: Tensor) -> Tensor:
        """φ_θ at the times of the samples, `(batch, length)`."""
        return self._map(self._grid(length, theta).expand(theta.shape[0], -1), theta)

    def _warp(self, curves: Tensor, theta: Tensor) -> Tensor:
        return self._read(curves, self._positions(curves.shape[-1], theta))

    def _read(self, curves: Tensor, positions: Tensor) -> Tensor:
        """`curves` at `positions`, `(batch, length)`, which are the grid's image under a warp of this family."""
        return resample(curves, positions)

    def _read_mask(self, mask: Tensor, positions: Tensor) -> Tensor:
        """Whether the sample nearest to each position was observed."""
        return resample_mask(mask, positions, self.periodic)

    def _as_theta(self, theta: Array, device: torch.device | None = None) -> Tensor:
        tensor = as_real("theta", theta, device)
        if tensor.ndim != 2 or tensor.shape[1] != self.n_params:
            raise ValueError(f"theta must have shape (batch, {self.n_params}), got {tuple(tensor.shape)}")
        if tensor.shape[0] == 0:
            raise ValueError(f"theta must not be empty, got shape {tuple(tensor.shape)}")
        return at_least_float32(tensor)


def check_warp(warp: object) -> None:
    if not isinstance(warp, Warp):
        raise TypeError(f"warp must be a DiffeomorphicWarp or a TranslationWarp instance, got {warp!r}")
