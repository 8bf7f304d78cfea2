"""Guards for backward passes that are written by hand: what they cannot give raises, rather than come out wrong."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_NO_SECOND = (
    "torchfrechet has no second derivatives through an alignment: they would leave out how the best warp moves. "
    "Detach the gradient, or differentiate a warp of known theta with integrator='rk4'"
)


def first_order_only(tensor: Tensor) -> Tensor:
    """`tensor`, whose gradient raises if it is differentiated in turn."""
    return _FirstOrder.apply(tensor) if tensor.requires_grad else tensor


def refuse_transforms(*tensors: Tensor) -> None:
    """Raise under forward mode and `torch.func`, which would skip the solver."""
    for tensor in tensors:
        if (
            torch._C._functorch.is_functorch_wrapped_tensor(tensor)
            or forward_ad.unpack_dual(tensor).tangent is not None
        ):
            raise NotImplementedError(
                "an alignment has no forward-mode derivative, and cannot run under torch.func: "
                "pass differentiable=True and call backward or torch.autograd.grad"
            )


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
        # Tied to the input, so that the refusal lies on every way back to it
        return _Refusal.apply(grad, *ctx.saved_tensors) if torch.is_grad_enabled() else grad

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        raise NotImplementedError(_NO_SECOND)


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(grad: Tensor, _: Tensor) -> Tensor:
        return grad.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError(_NO_SECOND)
