"""Curves from coarse to fine, on the grids that paths are found on."""

import torch
from torch import Tensor

from .._curves import CurveSet
from ..warps import Sampling, Warp
from .caching import linear_map
from .path import COLUMNS
from .spectra import blur

COARSEST = 48
"""The rows of the first level, on which every path is tried."""

GROWTH = 3
"""Each further level has this many times the rows."""

SAMPLES_PER_ROW = 2.5
"""No level need be finer than this, since the steps reach as far."""

LEAST_SAMPLES_PER_ROW = 1.5
"""No level is finer than this, however many rows are wanted."""

BLUR = 0.5
"""The standard deviation of a level's blur, in rows. Rows then lose little, and their noise is nearly independent."""


def row_counts(length: int, wanted: int = 0) -> list[int]:
    """The rows of each level, from the coarsest on. If the samples allow it, the finest has at least the `wanted`."""
    counts = [min(COARSEST, length)]
    while counts[-1] * GROWTH * (LEAST_SAMPLES_PER_ROW if counts[-1] < wanted else SAMPLES_PER_ROW) <= length:
        counts.append(counts[-1] * GROWTH)
    return counts


def make_level(given: CurveSet, warp: Warp, rows: int, *, envelope: bool = False) -> CurveSet:
    """The curves blurred for so many `rows`, and sampled at the level's columns. Every third column is a row.

    A blur cancels a wave that goes quickly up and down. With `envelope` the size of what it removes joins the channels.
    """
    (curves, _, mask), sampling = given, warp.sampling
    if envelope:
        curves = torch.cat([curves, (curves - blur(curves, sampling, BLUR * curves.shape[-1] / rows)).abs()], 1)
    settings = sampling, rows, warp.uses_kernels(curves)
    if mask is None:
        return CurveSet(_blurred_columns(curves, *settings))
    density = _blurred_columns(mask.to(curves.dtype), *settings)
    # Lines across scattered gaps blur to about the truth, and those across long gaps do not
    seen = (2.5 * density / density.amax(-1, keepdim=True).clamp(min=1e-3) - 0.5).clamp(0, 1)
    seen = seen.repeat(1, 2, 1) if envelope and seen.shape[1] > 1 else seen
    return CurveSet(_blurred_columns(curves, *settings), mask=seen)


@linear_map
def _blurred_columns(curves: Tensor, sampling: Sampling, rows: int, compiled: bool) -> Tensor:
    length = curves.shape[-1]
    grid = sampling.grid(COLUMNS * sampling.intervals(rows) + (not sampling.periodic), curves)
    read = sampling.read_compiled if compiled and length > 2 else sampling.read
    return read(blur(curves, sampling, BLUR * length / rows), grid.expand(len(curves), -1))
