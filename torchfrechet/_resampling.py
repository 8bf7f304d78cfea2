"""Moving labels, masks, outputs and event times by the `positions` of a warp."""

import torch
from torch import Tensor

from ._checks import Array, as_real, as_tensor, at_least_float32, check_choice, has_values, with_channels
from ._curves import read_padded_mask
from .warps import Sampling, interpolate, take

MODES = ("cubic", "linear", "nearest")


def resample(values: Array, positions: Array, *, mode: str | None = None, periodic: bool = False) -> Tensor:
    """Read `values` at `positions`, and so warp them as the curves were that those positions came with.

    Args:
        values: `(batch, length)` or `(batch, channels, length)`, which span the window at any rate.
        positions: `(batch, m)`, in units of the window: those of `RandomWarp`, `FrechetNorm` or an `Alignment`. Beyond
            0 and 1 the end values hold.
        mode: `"cubic"`, by default for floats. `"nearest"`, by default for integers and booleans, makes up no class.
            `"linear"` never overshoots, and so suits probabilities.
        periodic: True if the positions are those of a periodic family. They then wrap round.

    Returns:
        `(batch, m)` or `(batch, channels, m)` in the dtype of `values`, or as floats if integers are interpolated.
        Gradients reach the values, and unless the mode is `"nearest"` the positions too.

    Example:
        >>> resample(torch.tensor([[0, 0, 4, 4]]), torch.tensor([[0.0, 0.55, 0.8, 1.0]]))
        tensor([[0, 4, 4, 4]])
    """
    given = as_tensor("values", values, positions if isinstance(positions, Tensor) else None)
    places = _as_positions(positions, periodic, given)
    mode = ("cubic" if given.is_floating_point() else "nearest") if mode is None else mode
    check_choice("mode", mode, MODES)
    if given.ndim not in (2, 3) or given.shape[0] != places.shape[0] or given.shape[-1] < 2:
        raise ValueError(
            f"values must have shape (batch, length) or (batch, channels, length), with the batch of positions, "
            f"{places.shape[0]}, and at least 2 samples, got {tuple(given.shape)}"
        )
    if mode != "nearest":
        given = as_real("values", given, finite=False)
    elif has_values(places) and not places.isfinite().all():
        raise ValueError("positions must be finite for mode='nearest', which has no NaN to give")
    found = read_in_mode(Sampling(periodic), with_channels(given), places, mode)
    return found.reshape(*given.shape[:-1], places.shape[1])


def invert_positions(positions: Array, *, periodic: bool = False) -> Tensor:
    """The positions that undo `positions`: for each of the original samples, where it lies after the warp.

    `resample(outputs, inverse)` brings per-sample outputs back to the original time. `resample(inverse, events)`
    carries event times, `(batch, events)` in units of the window, along with the warped curves.

    Args:
        positions: `(batch, length)`, rising along each row.
        periodic: True if they are those of a periodic family.

    Returns:
        `(batch, length)`, differentiable. A sample that the warp left out of the window lies beyond 0 or 1.

    Example:
        >>> invert_positions(torch.tensor([[0.0, 0.75, 1.0]]))
        tensor([[0.0000, 0.3333, 1.0000]])
    """
    places = _as_positions(positions, periodic, None)
    if places.shape[1] < 2:
        raise ValueError(f"positions must have at least 2 samples, got shape {tuple(places.shape)}")
    if has_values(places) and (places.diff() < -1e-6).any():
        raise ValueError("positions must rise along each row. To make them from displacements, add the samples' times")
    grid = Sampling(periodic).grid(places.shape[1], places).expand_as(places)
    if not periodic:
        return interpolate(grid, places, grid)
    laps = (grid - places[:, :1]).detach().floor()
    closed = (torch.cat([one, one[:, :1] + 1], 1) for one in (places, grid))
    return interpolate(grid - laps, *closed) + laps


def read_in_mode(
    sampling: Sampling, values: Tensor, positions: Tensor, mode: str, lengths: Tensor | None = None
) -> Tensor:
    """`values`, `(batch, channels, width)`, at `positions`. With `lengths`, those samples span the window."""
    counts = torch.full(values.shape[:1], values.shape[-1], device=values.device) if lengths is None else lengths
    if mode == "nearest":
        return read_padded_mask(sampling, values, counts, positions)
    wide = at_least_float32(values)
    positions = positions.to(wide.dtype)
    if mode == "linear":
        cells = counts[:, None] + sampling.intervals(0)
        samples = sampling.fold(positions) * cells
        cell = samples.detach().nan_to_num().long().minimum(cells - 1)
        found = take(wide, cell).lerp(take(wide, (cell + 1) % counts[:, None]), (samples - cell)[:, None])
    else:
        found = sampling.read(wide, positions) if lengths is None else sampling.read_padded(wide, lengths, positions)
    return found.to(values.dtype)


def _as_positions(positions: Array, periodic: bool, like: Tensor | None) -> Tensor:
    check_choice("periodic", periodic, (False, True))
    places = at_least_float32(as_real("positions", positions, like, finite=False))
    if places.ndim != 2:
        raise ValueError(f"positions must have shape (batch, m), got {tuple(places.shape)}")
    return places
