"""The scale and the precision that the estimator works in, so that its constants hold in any unit and on any device."""

import torch
from torch import Tensor

from .._curves import CurveSet, chunk_rows, joined
from .groups import Groups


def typical_scale(curves: Tensor, groups: Groups) -> tuple[Tensor, Tensor]:
    """The median centre and mean absolute deviation of each group's channels, each `(groups, channels, 1)`."""
    share = 1 / curves.shape[-1]  # applied before the sums, which could overflow
    chunks = chunk_rows(curves)
    centres = joined((curves[rows] * share).sum(-1) for rows in chunks)
    spreads = joined(((curves[rows] - centres[rows, :, None]).abs() * share).sum(-1) for rows in chunks)
    low, minus_high, spread = groups.median(torch.cat([centres, -centres, spreads], 1)).chunk(3, 1)
    spread = spread.where(spread > 0, groups.mean(spreads))
    # The centre lies midway between the two medians, so that inverted curves are solved to the same bit
    centre = low / 2 - minus_high / 2
    # A flat channel deviates only by the rounding of its centre, which must not be magnified
    flat = spread <= 4 * torch.finfo(curves.dtype).eps * centre.abs()
    return centre[..., None], spread.where(~flat, 1 + centre.abs())[..., None]


def standardized(curves: CurveSet, groups: Groups) -> CurveSet:
    """`curves` on their group's typical scale. The clamp keeps the square of the wildest artefact finite."""
    centre, spread = map(groups.spread, typical_scale(curves.values, groups))
    return curves._replace(values=((curves.values - centre) / spread).clamp(-1e6, 1e6))


def in_working_precision(curves: CurveSet) -> CurveSet:
    """With a mask of floats; and in float64 under TF32, whose rounding leaves the normal equations indefinite."""
    values = curves.values.double() if _may_round_products(curves.values.device) else curves.values
    return CurveSet(values, mask=None if curves.mask is None else curves.mask.to(values.dtype))


def _may_round_products(device: torch.device) -> bool:
    if device.type == "mps":  # it has neither that rounding nor float64
        return False
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # the precision has been set for one backend alone
        return True
