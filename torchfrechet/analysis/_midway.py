"""Two curves on a common time, for any pointwise loss."""

from typing import cast

import torch
from torch import Tensor

from .._checks import Array, check_choice
from .._pairs import half_moves, make_options
from .._resampling import MODES, read_in_mode
from ..warps import SplineWarp
from ._loss import search_paired
from ._paired import as_paired


def align_midway(
    x: Array,
    y: Array,
    timing: float = 0.0,
    lengths: Array | None = None,
    target_lengths: Array | None = None,
    *,
    warp: SplineWarp | None = None,
    mode: str = "cubic",
) -> tuple[Tensor, Tensor, Tensor]:
    """Warp each of `x` and its partner in `y` halfway to each other, so that any pointwise loss can follow.

    The warp is that of `RegistrationLoss`, and so the best for squared error. **Gradients do not pass through it**:
    they reach both curves as if it were fixed. Time is the last axis. It compiles whole, and runs under `vmap`.

    Args:
        x: `(batch, length)` or `(batch, channels, length)`. Channels share one warp.
        y: With the same batch and channels, and of any length: each curve spans the window.
        timing: The price of the warp, as for `RegistrationLoss`.
        lengths: `(batch,)`, how many samples each of `x` has. The rest is padding, and has no influence.
        target_lengths: The same for `y`. By default `lengths` if both have one shape, and else all.
        warp: By default `SplineWarp(8, fixed_ends=True)`. Only a `SplineWarp` has a midway time.
        mode: How the curves are read between their samples, as for `resample`. `"linear"` keeps probabilities valid.

    Returns:
        The two curves, like the wider of `x` and `y`, in at least float32 and stretched over any padding. Then the
        displacements, `(batch, length)`: how much later `x` runs than `y` at each midway time, in windows.

    Example:
        >>> time = torch.linspace(0, 1, 101)
        >>> early, late = torch.exp(-(((time - torch.tensor([[[0.4]], [[0.6]]])) / 0.05) ** 2))
        >>> first, second, displacements = align_midway(early, late)
        >>> int(first.argmax()), int(second.argmax()), round(float(displacements[0, 50]), 2)
        (50, 50, -0.2)
    """
    family = cast(SplineWarp, make_options(warp, timing).warp)
    if not family.is_spline:
        raise TypeError(f"warp must be a SplineWarp, since no other family has a midway time, got {family!r}")
    check_choice("mode", mode, MODES)
    paired = as_paired(x, y, None, lengths, target_lengths)
    found = search_paired(family, timing, paired._replace(x=paired.x.detached(), y=paired.y.detached()))
    paired.check(found.distances)
    with torch.autocast(found.theta.device.type, enabled=False):
        width = max(paired.x.values.shape[-1], paired.y.values.shape[-1])
        times = family.sampling.grid(width, found.theta)
        # A pair that could not be searched comes out as NaN, for a gradient scaler to see
        moves = family.field(times[None], found.theta).where(~found.distances.isnan()[:, None], torch.nan)
        half, aligned = half_moves(family, moves, times), []
        for (values, counts, _), positions in ((paired.x, times + half), (paired.y, times - half)):
            counts = None if counts is None else counts.clamp(2, values.shape[-1])
            curves = read_in_mode(family.sampling, values, positions, mode, counts)
            aligned.append(curves.reshape(*paired.shape[:-1], width))
    return aligned[0], aligned[1], moves
