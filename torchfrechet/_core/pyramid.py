"""Curves from coarse to fine, on the grids that paths are found on."""

import torch

from .._curves import CurveSet
from ..warps import Sampling, Warp
from .path import COLUMNS, FORBIDDEN, PathColumns
from .spectra import Spectra

COARSEST = 48
"""The rows of the first level, on which every path is tried."""

GROWTH = 3
"""Each further level has this many times the rows."""

SAMPLES_PER_ROW = 2.5
"""No level is finer than this, since the steps reach as far."""

BLUR = 0.5
"""The standard deviation of a level's blur, in rows. Rows then lose little, and their noise is nearly independent."""


def row_counts(length: int, samples_per_row: float = SAMPLES_PER_ROW) -> list[int]:
    """The rows of each level, from the coarsest on."""
    counts = [min(COARSEST, length)]
    while counts[-1] * GROWTH * samples_per_row <= length:
        counts.append(counts[-1] * GROWTH)
    return counts


def make_level(given: CurveSet, warp: Warp, rows: int, *, envelope: bool = False) -> CurveSet:
    """The curves blurred for so many `rows`, and sampled at the level's columns. Every third column is a row.

    A blur cancels a wave that goes quickly up and down. With `envelope` the size of what it removes joins the channels.
    """
    curves, mask = given.values, given.mask
    sampling = warp.sampling
    length = curves.shape[-1]
    spectra = Spectra(sampling, length, curves)
    response = spectra.gaussian(BLUR * length / rows)
    grid = sampling.grid(COLUMNS * sampling.intervals(rows) + (not sampling.periodic), curves).expand(len(curves), -1)
    blurred = spectra.filter(curves, response)
    if envelope:
        blurred = torch.cat([blurred, spectra.filter((curves - blurred).abs(), response)], 1)
    if mask is None:
        return CurveSet(warp.sample(blurred, grid))
    density = warp.sample(spectra.filter(mask.to(curves.dtype), response), grid)
    # Lines across scattered gaps blur to about the truth, and those across long gaps do not
    seen = (2.5 * density / density.amax(-1, keepdim=True).clamp(min=1e-3) - 0.5).clamp(0, 1)
    seen = seen.repeat(1, 2, 1) if envelope and seen.shape[1] > 1 else seen
    return CurveSet(warp.sample(blurred, grid), mask=seen)


def as_columns(templates: CurveSet, sampling: Sampling, margin: int) -> PathColumns:
    """Templates with a `margin` of columns. There they repeat, or else hold end values that a curve need not match."""
    count = templates.values.shape[-1]
    index = torch.arange(-margin, count + margin, device=templates.values.device)
    source = index % count if sampling.periodic else index.clamp(0, count - 1)
    known = ((source == index) | sampling.periodic).expand(len(templates.values), -1)
    if templates.mask is not None:
        known = known & (templates.mask.mean(1) > 0.5)[:, source]
    values = templates.values.float().gather(-1, source.expand(*templates.values.shape[:2], -1))
    return PathColumns(values, known.float() * FORBIDDEN, margin)
