"""Guards for backward passes that are written by hand: what they cannot give raises, rather than come out wrong."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_Map = Callable[[Tensor], tuple[Tensor, ...]]

_NO_SECOND = (
    "torchfrechet has no second derivatives through an alignment: they would leave out how the best warp moves. "
    "Detach the gradient, or differentiate a warp of known theta with integrator='rk4'"
)


def first_order_only(tensor: Tensor) -> Tensor:
    """Return `tensor` unchanged, but make any second derivative through it raise."""
    return _FirstOrder.apply(tensor) if tensor.requires_grad else tensor


def refusing_derivatives(grad: Tensor, *sources: Tensor) -> Tensor:
    """Within a backward pass, return `grad` such that differentiating it in any of the `sources` raises."""
    return _Refusal.apply(grad, *sources) if torch.is_grad_enabled() else grad


def refuse_transforms(*tensors: Tensor) -> None:
    """Raise under forward mode and `torch.func`, which would skip the solver."""
    if any(map(is_transformed, tensors)):
        raise NotImplementedError(
            "an alignment has no forward-mode derivative, and cannot run under torch.func: "
            "pass differentiable=True and call backward or torch.autograd.grad"
        )


def is_transformed(tensor: Tensor) -> bool:
    """Whether `tensor` is under `torch.func`, or carries a tangent of forward mode."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor) or forward_ad.unpack_dual(tensor).tangent is not None


def with_all_derivatives(fast: _Map, slow: _Map, x: Tensor) -> tuple[Tensor, ...]:
    """`fast(x)`, which has only first derivatives in reverse mode. The equivalent `slow` supplies all others."""
    if torch.compiler.is_compiling():
        return fast(x)
    if is_transformed(x):
        return slow(x)
    if not (x.requires_grad and torch.is_grad_enabled()):
        return fast(x)
    return _SlowWhenTwice.apply(slow, x, *fast(_UnlessTwice.apply(x)))


class _UnlessTwice(torch.autograd.Function):
    """Under `create_graph=True`, drop the gradient through `fast`, which is zero but raises if differentiated."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor | None:
        return None if torch.is_grad_enabled() else grad


class _SlowWhenTwice(torch.autograd.Function):
    """Route the backward pass through `slow` under `create_graph=True`, and otherwise through `fast`."""

    @staticmethod
    def forward(ctx: Any, slow: _Map, x: Tensor, *results: Tensor) -> tuple[Tensor, ...]:
        ctx.slow = slow
        ctx.save_for_backward(x)
        return tuple(result.clone() for result in results)  # the caller may change them in place

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return None, None, *grads
        [x] = ctx.saved_tensors
        return None, torch.autograd.grad(ctx.slow(x), x, grads, create_graph=True)[0], *[None] * len(grads)


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.view_as(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return refusing_derivatives(grad, *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        raise NotImplementedError(_NO_SECOND)


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(grad: Tensor, *_: Tensor) -> Tensor:
        return grad.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        raise NotImplementedError(_NO_SECOND)
