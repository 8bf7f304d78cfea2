"""Curves from the paper's deformable model, with the truth that made them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ._checks import Array, as_real, at_least_float32, check_choice, check_finite, check_integer, check_number
from .warps import DiffeomorphicWarp, Warp, check_warp

__all__ = ["Simulation", "deformable_model"]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated curves and their truth.

    Attributes:
        curves: `(n_curves, length)` or `(n_curves, channels, length)`: all that a method may see.
        mean: The true mean, like one curve.
        theta: The true parameters, `(n_curves, warp.n_params)`.
        warp: Their family. `warp(curves, -theta)` aligns the curves perfectly.
    """

    curves: Tensor
    mean: Tensor
    theta: Tensor
    warp: Warp


def deformable_model(
    shape: Callable[[Tensor], Tensor] | Array | None = None,
    *,
    n_curves: int = 15,
    length: int | None = None,
    warp: Warp | None = None,
    spread: float = 0.02,
    variation: float = 0.0,
    noise: float = 0.0,
    zero_sum: bool = True,
    seed: int = 0,
) -> Simulation:
    """Draw Y_j(t) = f(φ_j(t)) + Z_j(φ_j(t)) + noise · ε_j(t), leaving torch's global generator alone.

    Args:
        shape: The mean f: a function of a tensor of times, in units of the window, or its samples, `(length,)` or
            `(channels, length)`. By default 0.5 + 0.2 cos 4πt + 0.1 cos 24πt.
        n_curves: How many curves to draw.
        length: The number of samples of a function; 128 by default.
        warp: The family of φ; by default `DiffeomorphicWarp(integrator="fast")`.
        spread: The standard deviation of the normal entries of θ.
        variation: σ of the smooth process Z(t) = a₀ + Σ k^(−3/2) √2 (a_k cos 2πkt + b_k sin 2πkt), whose
            coefficients are N(0, σ²). The sum stops below the Nyquist frequency.
        noise: The standard deviation of the white noise.
        zero_sum: Centre θ over the curves, so that f can be recovered exactly. The paper's draws are independent.
        seed: The same seed gives the same curves.

    Returns:
        A `Simulation` in torch's default dtype, or like the samples of `shape`.
    """
    warp = DiffeomorphicWarp(integrator="fast") if warp is None else warp
    check_warp(warp)
    check_integer("n_curves", n_curves, 1)
    check_integer("seed", seed, 0)
    check_choice("zero_sum", zero_sum, (False, True))
    for name, value in {"spread": spread, "variation": variation, "noise": noise}.items():
        check_number(name, value, 0, inclusive=True)
    shape = _two_cosines if shape is None else shape
    mean = _sample(shape, length, warp)
    generator = torch.Generator().manual_seed(seed)

    def normal(*size: int) -> Tensor:
        # Drawn on the CPU whatever the default device, so that a seed gives the same curves everywhere
        return torch.randn(size, generator=generator, dtype=torch.float64, device="cpu").to(mean.dtype).to(mean.device)

    theta = spread * normal(n_curves, warp.n_params)
    theta = theta - theta.mean(0) if zero_sum else theta
    positions = warp.map_points(warp.sampling.grid(mean.shape[-1], mean), theta)
    curves = shape(positions) if callable(shape) else warp(mean.expand(n_curves, *mean.shape), theta)
    curves = curves + noise * normal(*curves.shape)
    if variation:
        times = positions.view(n_curves, *[1] * (mean.ndim - 1), -1)
        curves = curves + variation * normal(*curves.shape[:-1], 1)
        for k in range(1, (mean.shape[-1] + 1) // 2):
            a, b = variation * 2**0.5 * k**-1.5 * normal(2, *curves.shape[:-1], 1)
            curves = curves + a * torch.cos(2 * torch.pi * k * times) + b * torch.sin(2 * torch.pi * k * times)
    return Simulation(curves, mean, theta, warp)


def _two_cosines(time: Tensor) -> Tensor:
    return 0.5 + 0.2 * torch.cos(4 * torch.pi * time) + 0.1 * torch.cos(24 * torch.pi * time)


def _sample(shape: Callable[[Tensor], Tensor] | Array, length: int | None, warp: Warp) -> Tensor:
    if callable(shape):
        check_integer("length", 128 if length is None else length, 2)
        grid = warp.sampling.grid(length or 128, torch.empty(0))
        mean = shape(grid)
        if not isinstance(mean, Tensor) or mean.shape != grid.shape:
            raise ValueError("shape must map a tensor of times to a tensor of the same shape")
        check_finite("shape", mean)
        return mean
    mean = at_least_float32(as_real("shape", shape))
    if mean.ndim not in (1, 2) or mean.shape[-1] < 2 or length not in (None, mean.shape[-1]):
        raise ValueError(f"shape must be (length,) or (channels, length), got {tuple(mean.shape)} and length={length}")
    return mean
