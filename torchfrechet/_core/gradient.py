"""Gradients, by the implicit function theorem.

A path has no derivative, so the result must not depend on the start. The curves are therefore first brought to a fixed
point x = F(x, y) of an iteration that learns nothing but the template. There a gradient g in x becomes uᵀ ∂F/∂y, where
u = g + uᵀ ∂F/∂x, which needs the graph of one iteration, however many were taken.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .groups import Groups
from .iteration import Setting, State, iterate

LIMIT = 200
"""Iterations towards the fixed point, and again in the backward pass."""

MEMORY = 10
"""Past iterations that Anderson's method combines."""

NEAR, LEAP = 0.02, 0.1
"""To stay in the basin, iterations are extrapolated once they move by under the first, and by at most the second."""

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-10}
"""How far an iteration may still move the amplitudes, of which a typical one is 1."""

ACCEPTABLE = 1e-3
"""The same, if the limit comes first."""


def at_fixed_point(setting: Setting, state: State) -> tuple[State, bool]:
    """The fixed point near `state` of a rigid setting, differentiable in its task; and whether it was reached."""
    groups, fits = setting.task.groups, state.fits
    sizes = [part.shape[1] for part in fits[:3]]

    def unpack(point: Tensor) -> State:
        amplitudes, gains, offsets = point.split(sizes, 1)
        return State(
            fits._replace(amplitudes=amplitudes, gains=gains[..., None], offsets=offsets[..., None]), state.prior
        )

    def pack(state: State) -> Tensor:
        return torch.cat([part.flatten(1) for part in state.fits[:3]], 1)

    def update(point: Tensor) -> Tensor:
        return pack(iterate(setting, unpack(point), None)[0])

    # Every curve counts here, even one of no weight
    members = Groups(groups.labels, torch.ones_like(groups.weights), groups.count, groups.lone)
    members = members.reweighted(members.weights)
    with torch.no_grad():
        point, left = _anderson(update, pack(state), members, linear=False)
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
            jump = jump * groups.spread((size < NEAR) / (_norm(jump, groups) / LEAP).clamp(min=1))
        point = image + jump
    return best, least
