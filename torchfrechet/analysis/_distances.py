"""Distances between curves, once each pair is aligned."""

import os
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from .._checks import check_choice
from .._curves import CurveSet
from .._input import Curves
from .._pairs import Options, effort_for, make_options, solve_pairs
from ..warps import Warp
from ._input import as_batch

CHUNK_PAIRS = 2**16
"""About so many pairs are solved at a time. This bounds the memory of their θ, and how long Ctrl-C has to wait."""


def pairwise_distances(
    x: Curves,
    y: Curves | None = None,
    timing: float = 0.0,
    *,
    warp: Warp | None = None,
    mask: Curves | None = None,
    y_mask: Curves | None = None,
    differentiable: bool = False,
) -> Tensor:
    """The root-mean-square difference left between each two curves after warping one onto the other.

    It is the square root of `RegistrationLoss`: symmetric, zero for equal curves and at most the plain root-mean-square
    difference. Like DTW it need not obey the triangle inequality. A distance depends on its own two curves alone.

    Args:
        x: `(n, length)` or `(n, channels, length)`, with time last. Channels share one warp. In a list, curves may
            differ in length: each spans the window.
        y: `(m, ...)` with the same channels, and of any length; by default `x`.
        timing: The price of the warp, as for `RegistrationLoss`.
        warp: The family of warps, as for `RegistrationLoss`.
        mask: Booleans like `x` or `(n, length)`, True where a sample was observed. The others may be NaN. Two curves
            are compared where both were observed once they are aligned; if that is nowhere, their distance is NaN.
        y_mask: The same for `y`.
        differentiable: Let gradients flow to `x` and `y`, as those of `RegistrationLoss` do. With a `SplineWarp` no
            pair is copied, so memory is that of the curves and the matrix. Between equal curves the gradient is zero.

    Returns:
        `(n, m)`, in the curves' units, on the device of `x` and in at least float32.

    Raises:
        MemoryError: At once, if the result alone would not fit in memory. `nearest` needs no such matrix.

    Example:
        >>> time = torch.linspace(0, 1, 101)
        >>> early, late = torch.exp(-(((time - torch.tensor([[0.45], [0.55]])) / 0.05) ** 2))
        >>> pairwise_distances(early[None], torch.stack([late, 2 * early])).round(decimals=1)
        tensor([[0.0000, 0.2000]])
    """
    options = make_options(warp, timing)
    check_choice("differentiable", differentiable, (False, True))
    if y is None and y_mask is not None:
        raise ValueError("y_mask belongs to y, got y=None")
    given = (x, mask, "x", "mask"), *[(y, y_mask, "y", "y_mask")] * (y is not None)
    sets = as_batches(*given, differentiable=differentiable)
    like = sets[0].values
    if not torch.compiler.is_compiling():
        _check_room(len(like), len(sets[-1].values), like)
    if differentiable:
        options = Options(options.warp, options.timing, effort_for(like), stiffness=options.stiffness)
    with torch.autocast(like.device.type, enabled=False):
        return distance_matrix(options, *sets)


def as_batches(*given: tuple[Curves | None, Curves | None, str, str], differentiable: bool = False) -> list[CurveSet]:
    """`as_batch` of one set of curves or two, in one dtype and on the device of the first."""
    sets = []
    for arguments in given:
        sets.append(as_batch(*arguments, differentiable=differentiable))  # type: ignore[arg-type]
    first, last = sets[0].values, sets[-1].values
    if first.shape[1] != last.shape[1]:
        raise ValueError(
            f"{given[-1][2]} must have the channels of {given[0][2]}, {first.shape[1]}, got {last.shape[1]}"
        )
    device, dtype = first.device, torch.promote_types(first.dtype, last.dtype)
    return [
        CurveSet(values.to(device, dtype), *(None if part is None else part.to(device) for part in layout))
        for values, *layout in sets
    ]


def distance_matrix(options: Options, first: CurveSet, second: CurveSet | None = None) -> Tensor:
    """From each of `first` to each of `second`; by default to each other, solving each pair once."""
    others, device = first if second is None else second, first.values.device
    n, m = first.values.shape[0], others.values.shape[0]
    distances, size = first.values.new_zeros(n, m), max(1, CHUNK_PAIRS // m)
    for start in range(0, n, size):
        rows = min(size, n - start)
        # Without a second set, only the pairs above the diagonal
        i, j = torch.triu_indices(rows, m, start + 1 if second is None else -rows, device=device)
        i = i + start
        if i.shape[0]:
            found = solve_pairs(options, first, others, torch.stack([i, j])).distances
            distances[i, j] = found
            if second is None:
                distances[j, i] = found
    return distances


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
