"""The one path from a caller's curves, masks and lengths to a `CurveSet`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._checks import (
    Array,
    as_curves,
    as_mask,
    as_real,
    as_tensor,
    at_least_float32,
    check_finite,
    has_values,
    with_channels,
)
from ._curves import ALL, CurveSet, chunk_rows, joined, stack
from .warps import fill_gaps, within

Curves = Array | Sequence[Array]

TRANSPOSE = (
    "Time is the last axis here: for (batch, length, channels), as in tslearn and soft-DTW libraries, "
    "transpose with curves.swapaxes(1, 2)"
)

FEWEST_SAMPLES = 8
"""Fewer channels than this are not taken for a misplaced time axis, unless they far outnumber the samples."""

_INSPECTED = 4
"""So many curves of a batch show how it is laid out."""


class Names(NamedTuple):
    """What the caller's arguments are called, for error messages."""

    curves: str = "curves"
    mask: str = "mask"
    lengths: str = "lengths"


_USUAL_NAMES = Names()


def as_curve_set(
    curves: Curves,
    mask: Curves | None = None,
    lengths: Array | None = None,
    names: Names = _USUAL_NAMES,
    *,
    finite: bool = True,
) -> tuple[CurveSet, Tensor]:
    """The curves with their gaps bridged; and as one tensor in the caller's own shape and dtype.

    Curves in a list keep their lengths. With `finite` every observed sample must be finite. Without it no value is
    read, so the host does not wait for the device. Gradients are kept.
    """
    if is_list(curves):
        curves, mask, lengths = _padded(curves, mask, names, finite)
    given = as_real(names.curves, curves, finite=False)  # type: ignore[arg-type]
    if given.ndim == 3 and given.shape[2] == 1 < given.shape[1]:
        shape = tuple(given.shape)
        raise ValueError(f"{names.curves} must have a length of at least 2 samples, got shape {shape}. {TRANSPOSE}")
    given = as_curves(given, names.curves, finite=False)
    values = at_least_float32(with_channels(given))
    counts = None if lengths is None else as_lengths(lengths, given, names.lengths)
    seen = None if mask is None else as_mask(mask, given, finite=False)  # type: ignore[arg-type]
    if seen is not None and counts is not None:
        seen = seen & within(counts, given.shape[-1])
    found = CurveSet(values, counts, seen)
    if finite:
        _check_finite(found, given, names)
    return bridged(found), given


def bridged(curves: CurveSet) -> CurveSet:
    """With straight lines across the gaps, whatever they held."""
    values, lengths, mask = curves
    if mask is None:
        return curves
    chunks = chunk_rows(values) if has_values(values) else [ALL]
    return CurveSet(joined([fill_gaps(values[rows], mask[rows]) for rows in chunks]), lengths, mask)


def without_idle_mask(curves: CurveSet) -> CurveSet:
    """Without the mask if it hides nothing, so that such curves give just what they give unmasked."""
    if curves.mask is None or not has_values(curves.mask):
        return curves
    unmasked = curves._replace(mask=None)
    hides_nothing = curves.mask.all() if curves.lengths is None else curves.observed().equal(unmasked.observed())
    return unmasked if hides_nothing else curves


def as_lengths(lengths: Array, curves: Tensor, name: str = "lengths") -> Tensor:
    tensor = as_tensor(name, lengths)
    if tensor.is_floating_point() or tensor.dtype == torch.bool:
        raise TypeError(f"{name} must be integers, counting each curve's samples, got {tensor.dtype}")
    if tensor.shape != curves.shape[:1]:
        raise ValueError(f"{name} must have shape (batch,) = ({len(curves)},), got {tuple(tensor.shape)}")
    return tensor.to(curves.device, torch.long)


def is_list(curves: object) -> bool:
    """Whether `curves` come one by one, and so may differ in length."""
    return isinstance(curves, (list, tuple)) and bool(curves) and all(hasattr(curve, "__len__") for curve in curves)


def looks_transposed(curves: Tensor) -> Tensor | bool:
    """Whether time seems to run along the channels. The answer stays on the device, unless the shape alone gives it.

    It does if the curves are smoother across the channels than along time, and either have far more channels than
    samples, or jump from sample to sample as unrelated numbers would.
    """
    _, channels, length = curves.shape
    is_tall = channels > 2 * length
    if is_tall and length <= 4:
        return True
    if not is_tall and channels < FEWEST_SAMPLES:
        return False
    some = curves.detach()[:_INSPECTED]
    across, along = some.diff(dim=1).abs().mean(), some.diff(dim=2).abs().mean()
    if is_tall:
        return across < along
    return (2 * across < along) & (along > (some - some.mean(2, keepdim=True)).abs().mean())


def _padded(curves: Any, masks: Any, names: Names, finite: bool) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """A list of curves as one padded batch, with its mask, and with its lengths if they differ."""
    if masks is not None and (not hasattr(masks, "__len__") or len(masks) != len(curves)):
        raise ValueError(f"{names.mask} must have an entry for each of the {len(curves)} curves in the list")
    rows, seen = [], []
    for j, curve in enumerate(curves):
        name = f"{names.curves}[{j}]"
        rows.append(as_curves(as_real(name, curve, finite=False)[None], name, finite=False))
        if masks is not None:
            own = as_mask(as_tensor(names.mask, masks[j])[None], rows[-1], finite=False)
            seen.append(own.expand_as(with_channels(rows[-1])))
        elif finite:
            check_finite(name, rows[-1][0], _advice(names))
    if len(shapes := {tuple(row.shape[1:-1]) for row in rows}) > 1:
        raise ValueError(
            f"{names.curves} in a list must all be (length,) or (channels, length) with the same channels, got {shapes}"
        )
    lengths = [row.shape[-1] for row in rows]
    counts = torch.tensor(lengths, device=rows[0].device) if len(set(lengths)) > 1 else None
    return stack(rows), stack(seen) if seen else None, counts


def _check_finite(curves: CurveSet, given: Tensor, names: Names) -> None:
    if curves.mask is not None or curves.lengths is not None:
        given = given.where(curves.observed().reshape(given.shape), 0)
    check_finite(names.curves, given, _advice(names) if curves.mask is None else f", where {names.mask} is True")


def _advice(names: Names) -> str:
    return f": pass {names.mask}= to leave such samples out"
