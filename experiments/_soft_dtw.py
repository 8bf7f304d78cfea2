"""Soft-DTW (Cuturi and Blondel, ICML 2017) as fast as we can make it on a CPU: the peer of the loss and the distances.

The squared differences come from one matrix product, and one compiled sweep each way gives the value and its gradient.
"""

import math

import numba
import numpy as np
import torch
from torch import Tensor

FAINT = 16.0
"""A way into a cell that costs this many γ more than the best has no share in float32, and needs no exponential."""


@numba.njit(fastmath=True, cache=True)
def _sweep(costs: np.ndarray, gamma: float, values: np.ndarray) -> None:
    """Fill `values`, and replace `costs`, `(pairs, n, m)`, by the share of all paths that passes through each cell."""
    _, n, m = costs.shape
    one, sharpness = np.float32(1), np.float32(1 / gamma)
    row, ways = np.empty(m + 1, np.float32), np.empty((n, m, 2), np.float32)
    for pair, table in enumerate(costs):
        row[:], corner = 1e30, np.float32(0)  # totals are in units of γ
        for i in range(n):
            for j in range(m):
                above, left = row[j + 1], row[j]
                least = min(corner, above, left)
                up, back, across = _share(above - least), _share(left - least), _share(corner - least)
                whole = up + back + across
                ways[i, j, 0], ways[i, j, 1] = up / whole, back / whole
                row[j + 1] = table[i, j] * sharpness + least - (math.log(whole) if whole > one else np.float32(0))
                corner = above
            corner = np.float32(1e30)
        values[pair] = row[m] * gamma
        table[:] = 0
        table[-1, -1] = 1
        for i in range(n - 1, -1, -1):
            for j in range(m - 1, -1, -1):
                if table[i, j] > 1e-9:  # on the table's edge, the ways from outside have no share
                    up, back = table[i, j] * ways[i, j, 0], table[i, j] * ways[i, j, 1]
                    table[i - 1, j] += up
                    table[i, j - 1] += back
                    if i and j:
                        table[i - 1, j - 1] += table[i, j] - up - back


@numba.njit(fastmath=True, inline="always")
def _share(excess: float) -> float:
    return np.float32(1) if excess == 0 else math.exp(-excess) if excess < FAINT else np.float32(0)


class _SoftMinimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx, costs: Tensor, gamma: float) -> Tensor:
        shares = costs.detach().to("cpu", torch.float32, copy=True).contiguous()
        values = shares.new_empty(shares.shape[:-2])
        _sweep(shares.view(-1, *costs.shape[-2:]).numpy(), gamma, values.view(-1).numpy())
        ctx.save_for_backward(shares.to(costs))
        return values.to(costs)

    @staticmethod
    def backward(ctx, grad: Tensor) -> tuple[Tensor, None]:
        return grad[..., None, None] * ctx.saved_tensors[0], None


def soft_dtw(x: Tensor, y: Tensor, gamma: float = 0.1) -> Tensor:
    """Per sample and channel, between curves `(..., channels, length)` whose leading axes broadcast."""
    products = torch.einsum("...ci,...cj->...ij", x, y)
    costs = (x.square().sum(-2)[..., None] + y.square().sum(-2)[..., None, :]).sub(products, alpha=2)
    return _SoftMinimum.apply(costs / x.shape[-2], gamma) / x.shape[-1]
