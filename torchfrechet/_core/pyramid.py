"""Curves from coarse to fine, on the grids that paths are found on."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..warps import Sampling, Warp
from .path import COLUMNS, FORBIDDEN, PathColumns
from .spectra import Spectra

COARSEST = 48
"""The rows of the first level, on which every path is tried."""

GROWTH = 3
"""Each further level has this many times the rows."""

SAMPLES_PER_ROW, LONE_SAMPLES_PER_ROW = 2.5, 1.5
"""No level is finer than this, since the steps reach as far. A lone curve's reach less, without a group's prior."""

BLUR = 0.5
"""The standard deviation of a level's blur, in rows. Rows then lose little, and their noise is nearly independent."""


class Level(NamedTuple):
    """Blurred curves on a level's columns. Every third sample is a row."""

    values: Tensor  # (batch, channels, columns)
    seen: Tensor | None  # (batch, 1 or channels, columns), from 0 to 1

    def take(self, rows: Tensor | slice) -> "Level":
        return Level(self.values[rows], None if self.seen is None else self.seen[rows])


def row_counts(length: int, *, lone: bool = False) -> list[int]:
    counts = [min(COARSEST, length)]
    while counts[-1] * GROWTH * (LONE_SAMPLES_PER_ROW if lone else SAMPLES_PER_ROW) <= length:
        counts.append(counts[-1] * GROWTH)
    return counts


def make_level(curves: Tensor, mask: Tensor | None, warp: Warp, rows: int, *, envelope: bool = False) -> Level:
    """`curves`, `(batch, channels, length)`, blurred for so many `rows`.

    A blur cancels a wave that goes quickly up and down. With `envelope` the size of what it removes joins the channels.
    """
    sampling = warp.sampling
    length = curves.shape[-1]
    spectra = Spectra(sampling, length, curves)
    response = spectra.gaussian(BLUR * length / rows)
    grid = sampling.grid(COLUMNS * sampling.intervals(rows) + (not sampling.periodic), curves).expand(len(curves), -1)
    blurred = spectra.filter(curves, response)
    if envelope:
        blurred = torch.cat([blurred, spectra.filter((curves - blurred).abs(), response)], 1)
    if mask is None:
        return Level(warp.sample(blurred, grid), None)
    density = warp.sample(spectra.filter(mask.to(curves.dtype), response), grid)
    # Lines across scattered gaps blur to about the truth, and those across long gaps do not
    seen = (2.5 * density / density.amax(-1, keepdim=True).clamp(min=1e-3) - 0.5).clamp(0, 1)
    return Level(warp.sample(blurred, grid), seen.repeat(1, 2, 1) if envelope and seen.shape[1] > 1 else seen)


def as_columns(templates: Level, sampling: Sampling, margin: int) -> PathColumns:
    """Beyond its window a template repeats; or else it holds its end values, which a curve need not match."""
    count = templates.values.shape[-1]
    index = torch.arange(-margin, count + margin, device=templates.values.device)
    source = index % count if sampling.periodic else index.clamp(0, count - 1)
    known = ((source == index) | sampling.periodic).expand(len(templates.values), -1)
    if templates.seen is not None:
        known = known & (templates.seen.mean(1) > 0.5)[:, source]
    values = templates.values.float().gather(-1, source.expand(*templates.values.shape[:2], -1))
    return PathColumns(values, known.float() * FORBIDDEN, margin)
