"""Student's interval for a mean of aligned curves, from each curve's influence on it."""

import torch
from torch import Tensor

from .._core import Groups
from .._curves import chunk_rows
from ..warps import Sampling


def half_band(
    aligned: Tensor, means: Tensor, moves: Tensor | None, groups: Groups, sampling: Sampling, level: float
) -> Tensor:
    """Like `means`, `(groups, channels, length)`. With `moves`, `(batch, length)`, the warps count as a sample too."""
    from scipy.special import stdtrit

    unit = means.detach().nan_to_num().abs().amax(-1, keepdim=True)  # squares of the caller's units could overflow
    unit = unit.where(unit > 0, 1)
    slope = torch.gradient(means, dim=-1)[0].nan_to_num() * sampling.intervals(means.shape[-1])
    weight, squared_weight, scatter = (torch.zeros_like(means) for _ in range(3))
    for rows in chunk_rows(aligned):
        part = groups[rows]
        influence = aligned[rows] - part.spread(means)
        if moves is not None:
            influence = influence - part.spread(slope) * moves[rows, None]
        share = influence.isfinite() * part.weights[:, None, None]
        part.add_to(weight, influence.isfinite())
        part.add_to(squared_weight, share)
        part.add_to(scatter, share * (influence / part.spread(unit)).nan_to_num() ** 2)
    freedom = weight**2 / squared_weight - 1
    freedom = freedom.where(freedom > 1e-3, torch.nan)
    distinct, index = freedom.nan_to_num(-1).unique(return_inverse=True)
    quantile = torch.from_numpy(stdtrit(distinct.cpu().numpy(), (1 + level) / 2)).to(means)[index]
    return quantile * unit * (scatter * (1 + 1 / freedom)).sqrt() / weight
