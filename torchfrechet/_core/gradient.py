"""A solve that is a smooth function of the curves, and its gradient by the implicit function theorem.

A path has no derivative, so the result must not depend on the start. Blurred curves are therefore first brought to a
fixed point x = F(x, y) of an iteration that learns nothing but the template. There a gradient g in x becomes uᵀ ∂F/∂y,
where u = g + uᵀ ∂F/∂x, which needs the graph of one iteration, however many were taken. A few iterations of the full
model follow. That model has no fixed point worth reaching: its prior would creep on for hundreds of iterations.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .groups import Groups
from .model import Fits
from .noise import white_noise
from .objectives import Model, Objective
from .solver import Progress, Report, Solved, State, minimize, take_steps

ITERATIONS = 6
"""The full model is learnt in this many iterations, about as many as a plain solve takes."""

STEP_SIZE = 0.5
"""A step size that adapts would not be smooth, and full steps can circle the peak of a noisy curve's posterior."""

BLUR = 0.28
"""The blur on the way to the fixed point, in cells of the family."""

SHIFT_VARIANCE = 300.0
"""The prior variance of a shift on that way, which leaves it free."""

BEND_VARIANCE = 4.0
"""That of the smoothest bend. A stiffer prior pulls steep warps out of the basin that their paths found, and under a
much looser one noisy curves come to no rest."""

LIMIT = 200
"""The most iterations towards the fixed point, and again in the backward pass."""

MEMORY = 10
"""Anderson's method combines so many past iterations."""

NEAR = 0.02
"""Iterations are extrapolated only once they move by less than this, so that they stay in their basin."""

LONGEST_LEAP = 0.1
"""For the same reason they are extrapolated by at most this."""

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-10}
"""At the fixed point an iteration moves the amplitudes, of which a typical one is 1, by less than this."""

ACCEPTABLE = 1e-3
"""If the limit comes first, moves of less than this still count as converged."""


def solve_smoothly(objective: Objective, limit: int, *, progress: Progress) -> Solved:
    """`solve` with gradients. Masks are blurred throughout, or gaps would flicker as a curve moves."""
    basis, kinds = objective.basis, objective.basis.kinds
    with torch.no_grad():
        fits, prior = objective.start()
    variances = kinds.is_end + BEND_VARIANCE * kinds.is_bend / kinds.rank + 1e-4 * kinds.is_gain
    variances[: min(basis.straight, 1)] = SHIFT_VARIANCE
    width = max(BLUR * len(basis.grid) / max(basis.size, 12), 1.0)
    blurred = objective.blurred(width).with_blurred_mask(width)
    fits, arrived = _at_fixed_point(blurred, State.at(fits, variances.diag_embed().expand_as(prior)), width)

    state = State.at(fits, objective.widened(torch.ones_like(variances), fits.amplitudes))
    sharp, count = objective.with_blurred_mask(1.0).prepared(), min(limit, ITERATIONS)
    solved = minimize(sharp, state, count, stop_early=False, progress=progress, iterate=_iterate_smoothly)
    return solved._replace(converged=arrived and count == ITERATIONS and bool(solved.theta.isfinite().all()))


def _iterate_smoothly(objective: Objective, state: State) -> tuple[State, Report]:
    """The backward pass computes each iteration again, and so keeps the graph of only one."""

    def iterate() -> tuple[State, Report]:
        return take_steps(objective, objective.learn_model(state.fits), state, STEP_SIZE)

    return checkpoint(iterate, use_reentrant=False, preserve_rng_state=False)


def _rigid_model(objective: Objective, fits: Fits, width: float) -> Model:
    """A model that learns nothing but the template, of curves that are blurred by `width` samples."""
    chunks, sums, templates = objective.compare(fits, hold_ends=True)
    inflation = 3.5 * width  # a blur leaves one independent sample in 2√π widths
    noise = white_noise(chunks, sums, templates, objective.basis, inflation)
    design = objective.design(templates - templates.mean(-1, keepdim=True), noise, objective.basis)
    return Model(chunks, design, noise.misfit, sums)


def _at_fixed_point(objective: Objective, state: State, width: float) -> tuple[Fits, bool]:
    """The rigid model's fixed point near `state`, differentiable in the curves; and whether it was reached."""
    sizes = [part.shape[1] for part in state.fits[:3]]

    def unpack(point: Tensor) -> Fits:
        amplitudes, gains, offsets = point.split(sizes, 1)
        return Fits(amplitudes, gains[..., None], offsets[..., None], state.fits.levels)

    def pack(fits: Fits) -> Tensor:
        return torch.cat([part.flatten(1) for part in fits[:3]], 1)

    def update(point: Tensor) -> Tensor:
        fits = unpack(point)
        model = _rigid_model(objective, fits, width)
        return pack(take_steps(objective, model, state._replace(fits=fits), STEP_SIZE)[0].fits)

    # Every curve must come to rest, even one of no weight
    ones = torch.ones_like(objective.groups.weights)
    members = replace(objective.groups, weights=ones).reweighted(ones)
    with torch.no_grad():
        point, left = _anderson(update, pack(state.fits), members, linear=False)
    if torch.is_grad_enabled() and (image := update(point)).requires_grad:
        point = _Implicit.apply(image, point, update, members)
    return unpack(point), bool((left < ACCEPTABLE).all())


class _Implicit(torch.autograd.Function):
    """Gives the fixed point, and passes u, in place of g, to the iteration that starts from it."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, point: Tensor, update: Callable[[Tensor], Tensor], groups: Groups) -> Tensor:
        ctx.point, ctx.update, ctx.groups = point, update, groups
        return point.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        with torch.autocast(grad.device.type, enabled=False):
            with torch.enable_grad():
                leaf = ctx.point.detach().requires_grad_()
                image = ctx.update(leaf)
            with torch.no_grad():
                # The equations are linear, so they are solved at the size that the tolerance suits
                size = ctx.groups.spread(_norm(grad, ctx.groups))
                unit = grad / size.where(size > 0, 1)

                def pull_back(u: Tensor) -> Tensor:
                    return unit + torch.autograd.grad(image, leaf, u, retain_graph=True)[0]

                return _anderson(pull_back, unit, ctx.groups, linear=True)[0] * size, None, None, None


def _norm(values: Tensor, groups: Groups) -> Tensor:
    """`(groups, 1)`."""
    return groups.mean(values.square().sum(1, keepdim=True)).sqrt()


def _anderson(
    update: Callable[[Tensor], Tensor], point: Tensor, groups: Groups, *, linear: bool
) -> tuple[Tensor, Tensor]:
    """Anderson's method on each group. Returns the points that `update` moved least, and how far, `(groups, 1)`."""
    tolerance = TOLERANCE[point.dtype]
    images: list[Tensor] = []
    moves: list[Tensor] = []
    best, least = point, torch.full_like(groups.zeros(1), torch.inf)
    for _ in range(LIMIT):
        image = update(point)
        images = [*images[1 - MEMORY :], image]
        moves = [*moves[1 - MEMORY :], image - point]
        size = _norm(moves[-1], groups)
        better = (size < least) & (least > tolerance)
        best = point.where(groups.spread(better), best)
        least = size.where(better, least)
        if (least <= tolerance).all():
            break
        past = torch.stack(moves, 1)
        gram = groups.mean(past @ past.mT)
        scale = gram.diagonal(dim1=1, dim2=2).sqrt().clamp(min=tolerance / 10).reciprocal()
        gram = gram * scale[:, None] * scale[..., None] + torch.full_like(scale, tolerance).diag_embed()
        weights = scale * torch.linalg.solve_ex(gram, scale).result
        weights = groups.spread(weights / weights.sum(1, keepdim=True))
        jump = ((weights[..., None] * torch.stack(images, 1)).sum(1) - image).nan_to_num(0, 0, 0)
        if not linear:
            jump = jump * groups.spread((size < NEAR) / (_norm(jump, groups) / LONGEST_LEAP).clamp(min=1))
        point = image + jump
    return best, least
