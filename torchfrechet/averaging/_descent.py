"""The paper's estimator: `AdaptiveDescent` on its criterion M."""

import torch
from torch import Tensor

from .._core import Progress, ratio
from ..optim import AdaptiveDescent
from ..warps import sample_positions
from ._problem import Problem, Solution


def descend(problem: Problem, max_iterations: int, progress: Progress) -> Solution:
    """Solve a problem of one group."""
    with torch.inference_mode(False):
        # Clones, because autograd refuses tensors that were made in inference mode
        curves, weights = problem.curves.clone(), problem.groups.weights.clone()
        unit = float(curves.abs().max())  # the iterates do not depend on it, but squares could overflow
        curves /= unit
        theta = problem.zero_theta().requires_grad_()
        optimizer = AdaptiveDescent([theta])

        def closure() -> Tensor:
            optimizer.zero_grad()
            positions = sample_positions(problem.warp, problem.length, weights @ theta - theta)
            aligned, share = problem.warp.read(curves, positions), weights[:, None, None]
            if problem.mask is not None:
                share = share * problem.warp.sampling.read_mask(problem.mask, positions)
            mean = ratio((share * aligned).sum(0), share.sum(0))
            loss = (share * (aligned - mean) ** 2).mean() / share.mean()
            loss.backward()
            return loss

        for _ in range(max_iterations):
            optimizer.step(closure)
            if optimizer.stop_reason is not None:
                break
            progress(1 - 0.99 ** len(optimizer.history))  # the count is unknown, and typically some hundreds
    history = [loss * unit**2 for loss in optimizer.history]
    reason = optimizer.stop_reason or "iteration limit"
    return Solution((theta - weights @ theta).detach(), history, len(history) - 1, reason, optimizer.converged)
