"""Distances between curves, once each pair is aligned."""

import os
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from ..averaging import Curves
from ..warps import Warp
from ._curves import CurveSet, join, prepare
from ._input import as_batch
from ._pairs import Found, PairSolver

Batch = tuple[Tensor, Tensor, Tensor | None]


def pairwise_distances(
    x: Curves,
    y: Curves | None = None,
    timing: float = 0.0,
    *,
    warp: Warp | None = None,
    mask: Curves | None = None,
    y_mask: Curves | None = None,
) -> Tensor:
    """The root-mean-square difference left between each two curves after warping one onto the other.

    It is the square root of `RegistrationLoss`: symmetric, zero for equal curves and at most the plain root-mean-square
    difference. Like DTW it need not obey the triangle inequality. A distance depends on its own two curves alone.

    Args:
        x: `(n, length)` or `(n, channels, length)`. Channels share one warp. In a list, curves may differ in length:
            each spans the window.
        y: `(m, ...)` with the same channels, and of any length; by default `x`.
        timing: The price of the warp, as for `RegistrationLoss`.
        warp: The family of warps, as for `RegistrationLoss`.
        mask: Booleans like `x` or `(n, length)`, True where a sample was observed. The others may be NaN. Two curves
            are compared where both were observed once they are aligned; if that is nowhere, their distance is NaN.
        y_mask: The same for `y`.

    Returns:
        `(n, m)`, in the curves' units, on the device of `x` and in at least float32. No gradient flows through it.

    Raises:
        MemoryError: At once, if the result alone would not fit in memory. `nearest` needs no such matrix.

    Example:
        >>> time = torch.linspace(0, 1, 101)
        >>> early, late = torch.exp(-(((time - torch.tensor([[0.45], [0.55]])) / 0.05) ** 2))
        >>> pairwise_distances(early[None], torch.stack([late, 2 * early])).round(decimals=1)
        tensor([[0.0000, 0.2000]])
    """
    solver = PairSolver(warp, timing)
    if y is None and y_mask is not None:
        raise ValueError("y_mask belongs to y, got y=None")
    batches = as_batches((x, mask, "x", "mask"), *[(y, y_mask, "y", "y_mask")] * (y is not None))
    _check_room(len(batches[0][0]), len(batches[-1][0]), batches[0][0])
    with torch.autocast(batches[0][0].device.type, enabled=False):
        return distance_matrix(solver, *(prepare(*batch, solver.warp) for batch in batches))


def as_batches(*given: tuple[Curves | None, Curves | None, str, str]) -> list[Batch]:
    """`as_batch` of one set of curves or two, in one dtype and on the device of the first."""
    batches = []
    for arguments in given:
        batches.append(as_batch(*arguments))  # type: ignore[arg-type]
    first, last = batches[0][0], batches[-1][0]
    if first.shape[1] != last.shape[1]:
        raise ValueError(
            f"{given[-1][2]} must have the channels of {given[0][2]}, {first.shape[1]}, got {last.shape[1]}"
        )
    device, dtype = first.device, torch.promote_types(first.dtype, last.dtype)
    return [
        (values.to(device, dtype), lengths.to(device), None if mask is None else mask.to(device))
        for values, lengths, mask in batches
    ]


def distance_matrix(solver: PairSolver, first: CurveSet, second: CurveSet | None = None) -> Tensor:
    """From each of `first` to each of `second`; by default to each other, solving each pair once."""
    others = first if second is None else second
    distances = first.values.new_zeros(len(first.values), len(others.values))
    chunk = solver.chunk(first, others)
    for start in range(0, distances.numel(), chunk):
        places = torch.arange(start, min(start + chunk, distances.numel()), device=distances.device)
        i = places // distances.shape[1]
        j = places % distances.shape[1]
        if second is None:
            i, j = i[i < j], j[i < j]
        if len(i):
            distances[i, j] = solve_pairs(solver, first, i, others, j)[1]
            if second is None:
                distances[j, i] = distances[i, j]
    return distances


def solve_pairs(solver: PairSolver, first: CurveSet, i: Tensor, second: CurveSet, j: Tensor) -> tuple[Tensor, Tensor]:
    """θ and the distance from the curves `i` of `first` to the curves `j` of `second`, a chunk at a time."""
    chunk = solver.chunk(first, second)
    parts: list[Found] = [
        solver.solve(join(first.take(these), second.take(those)))
        for these, those in zip(i.split(chunk), j.split(chunk), strict=True)
    ]
    return torch.cat([part.theta for part in parts]), torch.cat([part.distances for part in parts])


def _check_room(n: int, m: int, like: Tensor) -> None:
    needed = n * m * like.element_size()
    if needed > (room := _memory(like.device)):
        raise MemoryError(
            f"{n:,} × {m:,} distances take {needed / 1e9:,.1f} GB, and there are {room / 1e9:,.1f} GB of memory. "
            "Use nearest(queries, curves, k), which finds each curve's neighbours without this matrix"
        )


def _memory(device: torch.device) -> float:
    """In bytes: all that the device has, or that a container allows."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    limits = [2.0**40]  # where the system does not say
    with suppress(AttributeError, OSError, ValueError):
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    return min(limits)
