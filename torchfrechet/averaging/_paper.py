"""The two estimators that the paper compares: its own descent on the criterion M, and the Procrustes mean."""

import torch
from torch import Tensor

from .._core import Progress, ratio
from ..optim import AdaptiveDescent
from ..warps import sample_positions, warp_curves
from ._problem import Problem, Solution

TOLERANCE = 5e-3
"""Procrustes stops when a round lowers the criterion by less than this share. Later rounds only squeeze noise away."""

STEPS, DAMPING, LONGEST_STEP = 6, 0.1, 0.05
"""Steps in a round; their ridge, as a share of the mean curvature; and the most that one may change a θ by."""

STEEPEST = 5.0
"""A field steeper than this is scaled down. Nothing else keeps the warps from collapsing."""


def descend(problem: Problem, max_iterations: int, progress: Progress) -> Solution:
    """The paper's estimator for one group: `AdaptiveDescent` on M."""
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


def alternate(problem: Problem, max_iterations: int, progress: Progress) -> Solution:
    """The Procrustes mean of one group: align each curve to the template, average, and repeat."""
    problem.warp.modes(problem.curves)  # refuses a family whose equations would not fit in memory
    unit = float(problem.curves.abs().max())  # squares of the caller's units could overflow
    problem = aligned = problem.with_values(problem.curves / unit)
    theta, history = problem.zero_theta(), [problem.criterion()]
    converged = False
    while not converged and len(history) <= max_iterations:
        template = aligned.means()[0]
        if problem.warp.n_params == problem.warp.straight_modes == 1 and len(history) == 1:
            theta = _best_shifts(problem, template)
        for _ in range(STEPS):
            theta = _step(problem, template, theta)
        aligned = problem.align(theta)
        history.append(aligned.criterion())
        converged = history[-2] - history[-1] <= TOLERANCE * history[-2] + 1e-6 * history[0]
        progress(1 - 0.8 ** len(history))
    reason = "small decrease" if converged else "iteration limit"
    return Solution(theta, [loss * unit**2 for loss in history], len(history) - 1, reason, converged)


def _best_shifts(problem: Problem, template: Tensor) -> Tensor:
    """For each curve, the best of a grid of shifts of up to a quarter of the window."""
    shifts = torch.linspace(-0.25, 0.25, 129, dtype=template.dtype, device=template.device)[:, None]
    shifted = warp_curves(problem.warp, template.expand(len(shifts), -1, -1), shifts).flatten(1)
    observed = problem.observed().expand_as(problem.curves).flatten(1)
    cost = observed @ shifted.square().T - 2 * (observed * problem.curves.flatten(1)) @ shifted.T
    return shifts[cost.argmin(1)].where(cost.amin(1, keepdim=True) < cost[:, 64:65], 0)


def _step(problem: Problem, template: Tensor, theta: Tensor) -> Tensor:
    """A damped Newton step on each curve's distance from the template.

    The criterion has many minima, and steps that overshoot let rounding choose between them. These cannot: all of the
    curvature counts as positive. And they are continuous in the curves, since none is ever rejected.
    """
    warp, nudge = problem.warp, 1 / problem.length
    positions, jacobian = warp.linearize(warp.sampling.grid(problem.length, theta).expand(len(theta), -1), -theta)
    aligned = problem.read(positions)
    before, after = (warp.sample(problem.curves, positions + side * nudge) for side in (-1, 1))
    observed, residuals = aligned.observed(), aligned.curves - template
    slope = (after - before) / (2 * nudge) * observed
    bend = (after + before - 2 * aligned.curves) / nudge**2 * observed
    hessian = (jacobian * (slope.square() + (residuals * bend).abs()).sum(1, keepdim=True)) @ jacobian.mT
    gradient = jacobian @ (slope * residuals).sum(1)[..., None]
    size = hessian.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    damping = DAMPING * torch.eye(warp.n_params, dtype=theta.dtype, device=theta.device)
    step = torch.linalg.solve(ratio(hessian, size) + damping, ratio(gradient, size))[..., 0]
    theta = theta + step.clamp(-LONGEST_STEP, LONGEST_STEP)
    return theta / (warp.steepness(theta)[:, None] / STEEPEST).clamp(min=1)
