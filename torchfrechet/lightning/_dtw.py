"""Dynamic time warping for the forecasting experiment: soft-DTW as a rival loss, and DTW as a measure of error.

Its time and memory are quadratic in the length, so it suits only short curves.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

FAR = 1e30  # the cost of a cell outside the table; infinity would give a soft minimum NaN gradients


def squared_differences(x: Tensor, y: Tensor) -> Tensor:
    """`(batch, n, n)`, between every sample of `x` and every sample of `y`, both `(batch, n)`."""
    return (x[:, :, None] - y[:, None]).square()


def cheapest_path(costs: Tensor, gamma: float = 0.0) -> Tensor:
    """The least sum of `costs`, `(batch, n, n)`, along a warping path: `(batch,)`.

    With `gamma` above zero the minimum is soft, and this is soft-DTW (Cuturi and Blondel, ICML 2017).
    """
    batch, n, _ = costs.shape
    # Shifting row i by i makes each anti-diagonal a column, which needs only the two before it
    diagonals = pad(costs, (0, n), value=FAR).flatten(1)[:, :-n].view(batch, n, -1).unbind(2)
    older, old = torch.full_like(diagonals[0], FAR), diagonals[0]
    for diagonal in diagonals[1:]:
        above = pad(old, (1, -1), value=FAR)
        ways = torch.stack([older, above, old])
        best = -gamma * (ways / -gamma).logsumexp(0) if gamma else ways.min(0).values
        older, old = above, (diagonal + best).clamp(max=FAR)
    return old[:, -1]


def forecast_errors(forecast: Tensor, truth: Tensor) -> dict[str, Tensor]:
    """DILATE's three measures, each `(batch,)`: MSE, the DTW distance, and the temporal distortion index.

    The last is the sum of (i − j)² along DTW's path, over n².
    """
    with torch.inference_mode(False), torch.enable_grad():
        costs = squared_differences(forecast.detach().clone(), truth.clone()).requires_grad_()
        total = cheapest_path(costs)
        [path] = torch.autograd.grad(total.sum(), costs)
    time = torch.arange(truth.shape[1], device=truth.device)[None] / truth.shape[1]
    distortion = (path * squared_differences(time, time)).sum((1, 2))
    return {"mse": (forecast - truth).square().mean(1), "dtw": total.detach().sqrt(), "tdi": distortion}
