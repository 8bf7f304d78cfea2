"""Each curve's least-squares problem, linearised in θ."""

import torch
from torch import Tensor

from ...warps._pieces import evaluate, evaluate_slope, locate
from ...warps._resample import interpolant, wrap


def tabulate(templates: Tensor, periodic: bool) -> Tensor:
    """The cubic pieces of the templates, `(groups, channels, cells, 4)`."""
    if periodic:
        return torch.stack(interpolant(wrap(templates)), -1)[..., 1:-1, :].contiguous()
    return torch.stack(interpolant(templates), -1)


def products(
    curves: Tensor,
    mask: Tensor | None,
    positions: Tensor,
    jacobian: Tensor,
    table: Tensor,
    taps: Tensor,
    labels: Tensor,
) -> tuple[Tensor, Tensor]:
    """Warp the templates onto the curves, and return the inner products that a Gauss-Newton step needs.

    Args:
        curves: `(batch, channels, length)`, observed where `mask`, `(batch, 1 or channels, length)`, is True.
        positions: φ_θ of the grid, `(batch, length)`, within [0, 1) if periodic.
        jacobian: Its derivative in θ, `(batch, p, length)`.
        table: The templates, from `tabulate`.
        taps: The whitening filters, `(groups, channels, order + 1)`.
        labels: The group of each curve.

    Returns:
        The Gram matrices, `(batch, channels, p + 3, p + 3)`, of the whitened rows (∂f/∂θ, f, 1, curve − f), and the
        warped templates f, like `curves`.
    """
    cells, pieces = table.shape[-2], table[labels].unbind(-1)
    cell, offset = locate(positions[:, None] * cells, cells)
    cell, inside = cell.expand_as(curves), ((positions >= 0) & (positions <= 1))[:, None]
    fitted, slope = evaluate(pieces, cell, offset), evaluate_slope(pieces, cell, offset) * cells * inside
    others = torch.stack([fitted, torch.ones_like(fitted), curves - fitted], 2)
    rows = torch.cat([slope[:, :, None] * jacobian[:, None], others], 2)
    taps, span = taps[labels][..., None, None], curves.shape[-1] - taps.shape[-1] + 1
    white = rows[..., :span] * taps[:, :, 0]
    for lag in range(1, taps.shape[2]):
        white.addcmul_(rows[..., lag : lag + span], taps[:, :, lag])
    if mask is not None:
        white *= mask.unfold(-1, taps.shape[2], 1).all(-1)[:, :, None]
    return white @ white.mT, fitted


def eliminate_gain_and_offset(gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit each channel's gain and offset. Returns the Gram matrices of what they leave, the gains and the offsets."""
    tiny = 1e-9
    flat = gram[..., -2, :] / (gram[..., -2, -2:-1] + tiny)
    gram = gram - gram[..., -2, None] * flat[..., None, :]
    # A gain is trusted as far as the template stands out from the residual
    shape = gram[..., -3, :] / (gram[..., -3, -3:-2] + GAIN_RIDGE * gram[..., -1, -1:] + tiny)
    gram = gram - gram[..., -3, None] * shape[..., None, :]
    return gram, 1 + shape[..., -1], flat[..., -1] - shape[..., -1] * flat[..., -3]


GAIN_RIDGE = 0.5
