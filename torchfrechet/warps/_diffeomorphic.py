"""Warps that are flows of B-spline velocity fields."""

import math

from torch import Tensor
from torch.nn.functional import pad

from .._checks import check_choice, check_integer, check_number, has_values
from . import _adjoint, _fast, _field, _rk4
from ._base import Warp, as_theta, needs_autograd

INTEGRATORS = ("adjoint", "rk4", "fast")


class DiffeomorphicWarp(Warp):
    """Smooth increasing maps of [0, 1] that keep both ends fixed.

    φ_θ(t) is where dx/du = Σ_k θ_k h_k(x) carries t in unit time, for uniform cubic B-splines h_k. θ is a velocity
    in windows per unit time: 0.05 is a strong warp. Sample `l` of `n` lies at `l / (n - 1)`.

    Args:
        n_basis: The number of B-splines, and so of parameters: at most 10,000, and 1,024 for the default solver.
        integrator: `"adjoint"` is torchdiffeq's adjoint method, in constant memory. `"rk4"` is a plain torch loop,
            for `torch.export`, `vmap` and second derivatives. `"fast"` is a numba kernel for CPU tensors, and
            `"rk4"` for others. They agree to 1e-4 of the window.
        stretch_ends: The paper's B-splines lie inside the window, so its warps barely move what is near the ends.
            With `True` they reach the ends, where the warp may then stretch or squeeze.
        steps: The number of Runge-Kutta steps. By default it follows the fields' steepness.
        method: torchdiffeq's method, for `"adjoint"`.
        rtol: Its relative tolerance; by default 2e-7 in float32 and 1e-8 in float64.
        atol: Its absolute tolerance, with the same default.

    Example:
        >>> import torch
        >>> warp = DiffeomorphicWarp(n_basis=4, integrator="rk4")
        >>> warp.map_points([0.0, 0.5, 1.0], torch.full((1, 4), 0.05))
        tensor([[0.0000, 0.5500, 1.0000]])
    """

    limits = ("max_slope",)

    def __init__(
        self,
        n_basis: int = 10,
        *,
        integrator: str = "adjoint",
        stretch_ends: bool = False,
        steps: int | None = None,
        method: str = "dopri5",
        rtol: float | None = None,
        atol: float | None = None,
    ) -> None:
        super().__init__()
        _field.check_basis(n_basis, 1)
        check_choice("integrator", integrator, INTEGRATORS)
        check_choice("stretch_ends", stretch_ends, (False, True))
        check_choice("method", method, _adjoint.ADAPTIVE_METHODS + _adjoint.FIXED_METHODS)
        if steps is not None:
            check_integer("steps", steps, 1)
        if rtol is not None:
            check_number("rtol", rtol, 0, inclusive=True)
        if atol is not None:
            check_number("atol", atol, 0)
        if integrator != "adjoint" and (method, rtol, atol) != ("dopri5", None, None):
            raise ValueError(f"method, rtol and atol belong to integrator='adjoint', got integrator={integrator!r}")
        if integrator == "adjoint" and steps is not None and method not in _adjoint.FIXED_METHODS:
            raise ValueError(f"steps needs a method among {_adjoint.FIXED_METHODS}, got method={method!r}")
        self.n_basis = self.n_params = int(n_basis)
        self.integrator, self.stretch_ends, self.steps = integrator, stretch_ends, steps
        self.method, self.rtol, self.atol = method, rtol, atol

    def extra_repr(self) -> str:
        return f"n_basis={self.n_basis}, integrator={self.integrator!r}, stretch_ends={self.stretch_ends}"

    def roughness(self, theta: Tensor) -> Tensor:
        """Return ∫ v'(t)² dt of each row's velocity field v: `(batch, n_params)` -> `(batch,)`."""
        return _field.roughness(self._control(as_theta(self, theta)))

    def _control(self, theta: Tensor) -> Tensor:
        """The field's control values, `(batch, cells + 3)`."""
        return _field.pinned(theta) if self.stretch_ends else pad(theta, (3, 3))

    def carry(self, points: Tensor, theta: Tensor) -> Tensor:
        control = self._control(theta)
        if self.integrator == "fast" and _fast.serves(points, control):
            return _fast.flow(points, control, self.steps)
        if has_values(control):
            _field.check_steepness(_field.steepness(control), self.steps)
        if self.integrator != "adjoint":
            return _rk4.flow(points, control, self.steps)
        if not has_values(points, control):
            raise RuntimeError("integrator='adjoint' cannot be traced, vmapped or run without values: use 'rk4'")
        return _adjoint.flow(points, control, self.method, self.rtol, self.atol, self.steps)

    def linearize(self, points: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        control = self._control(theta)
        compiled = self.uses_kernels(theta) and not needs_autograd(points, theta)
        positions, jacobian = (_fast if compiled else _rk4).linearize(points, control)
        if not self.stretch_ends:
            return positions, jacobian[:, 3:-3]
        jacobian[:, 2] -= jacobian[:, 0]
        jacobian[:, -3] -= jacobian[:, -1]
        return positions, jacobian[:, 2:-2]

    def modes(self, like: Tensor) -> Tensor:
        _field.check_solvable(self.n_basis)
        return _field.sine_modes(self.n_params, like, self._control)

    def strain(self, theta: Tensor) -> Tensor:
        return _field.strain(self._control(theta))

    def steepness(self, theta: Tensor) -> Tensor:
        return _field.steepness(self._control(theta))

    def size(self, theta: Tensor, max_slope: float, max_shift: float) -> Tensor:
        steps = self.steps or _rk4.TRACED_STEPS
        if math.log(max_slope) >= steps:
            raise ValueError(
                f"max_slope must be below {math.exp(steps):.3g} for a warp of {steps} steps, "
                f"got {max_slope:g}: lower it, or give the warp more steps="
            )
        return self.steepness(theta) / math.log(max_slope)

    def sketch(self, points: Tensor, theta: Tensor) -> Tensor:
        if self.uses_kernels(theta) and self.steps is None and not needs_autograd(points, theta):
            return _fast.sketch(points, self._control(theta))
        return self.carry(points, theta)

    def uses_kernels(self, theta: Tensor) -> bool:
        return self.integrator != "rk4" and super().uses_kernels(theta)

    def _check_map(self, points: Tensor, theta: Tensor, positions: Tensor) -> None:
        low, high = (float(end) for end in points.aminmax())
        if low < -1e-4 or high > 1 + 1e-4:
            raise ValueError(f"points must lie in [0, 1], in units of the window, got {low:g} to {high:g}")
        steepest = float(_field.steepness(self._control(theta)).max())
        if steepest < 5:  # slopes above exp(-5) keep points 1e-4 apart distinct in float32
            return
        ordered, order = points.expand_as(positions).sort()
        if ((ordered.diff() >= 1e-4) & (positions.gather(1, order).diff() <= 0)).any():
            raise ValueError(
                f"theta is too large: its field, of steepness {steepest:.3g}, squeezes distinct points into one "
                f"{positions.dtype} number, so the warp would not be increasing"
            )
