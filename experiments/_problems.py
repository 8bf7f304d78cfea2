"""Averaging problems with a known mean, for the accuracy and speed benchmarks."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfrechet import DiffeomorphicWarp
from torchfrechet.simulate import Simulation, deformable_model


def _waves(*waves: tuple[float, float, float]) -> Callable[[Tensor], Tensor]:
    return lambda t: sum(height * torch.exp(-0.5 * ((t - centre) / width) ** 2) for height, centre, width in waves)


SHAPES = {
    "normal beat": _waves(
        (0.12, 0.19, 0.03), (-0.1, 0.36, 0.01), (1, 0.39, 0.012), (-0.3, 0.42, 0.01), (0.3, 0.75, 0.06)
    ),
    "wide beat": _waves((1, 0.38, 0.03), (0.5, 0.44, 0.02), (-0.5, 0.72, 0.08)),
    "two bumps": _waves((1, 0.3, 0.06), (0.7, 0.7, 0.08)),
    "burst": lambda t: torch.exp(-0.5 * ((t - 0.5) / 0.1) ** 2) * torch.sin(45 * t),
}

# The spread of θ; then the smooth variation and the white noise, relative to the shape's standard deviation
CONDITIONS = {"still": (0, 0, 0.3), "mild": (0.015, 0.03, 0.15), "strong": (0.05, 0, 0.1), "noisy": (0.03, 0.15, 0.5)}

# Its knots are not those of the default estimator's warps, which can only approximate these
WARP = DiffeomorphicWarp(5, integrator="fast", stretch_ends=True)


def draw(shape: str, condition: str, seed: int, n_curves: int = 72, length: int = 256, **options: bool) -> Simulation:
    spread, variation, noise = CONDITIONS[condition]
    size = float(SHAPES[shape](torch.linspace(0, 1, length)).std())
    truth = deformable_model(
        SHAPES[shape],
        n_curves=n_curves,
        length=length,
        warp=WARP,
        spread=spread,
        variation=variation * size,
        noise=noise * size,
        seed=seed,
        **options,
    )
    return replace(truth, curves=truth.curves.double() / size, mean=truth.mean.double() / size)


def problems(n_seeds: int = 1, **size: int) -> Iterator[tuple[str, Simulation]]:
    """Each shape under each condition; the first four problems are the normal beat's."""
    cases = [(shape, condition) for _ in range(n_seeds) for shape in SHAPES for condition in CONDITIONS]
    for seed, (shape, condition) in enumerate(cases):
        yield condition, draw(shape, condition, seed, **size)


def positions_from_speeds(log_speeds: np.ndarray, ratio: float) -> np.ndarray:
    """Warps with fixed ends, `(curves, length)`, that belong to none of the library's families.

    `log_speeds`, `(curves, length - 1)`, are scaled so that each warp's fastest speed is `ratio` times its slowest.
    """
    places = np.pad((ratio ** (log_speeds / np.ptp(log_speeds, axis=1, keepdims=True))).cumsum(1), ((0, 0), (1, 0)))
    return places / places[:, -1:]
