"""The numba kernels as torch operators, for CPU tensors."""

from typing import Any

import torch
from torch import Tensor

from .._derivatives import is_transformed
from ._adjoint import refuse_second_derivatives
from ._compiling import kernels_enabled
from ._field import check_steepness, default_refinement, steepness, step_counts
from ._threads import launch


def serves(points: Tensor, control: Tensor) -> bool:
    """Whether the kernels can take these tensors. They have no rule for ONNX, `torch.func` or forward mode."""
    if control.device.type != "cpu" or not kernels_enabled() or torch.onnx.is_in_onnx_export():
        return False
    if torch.compiler.is_compiling():
        return True
    return not (is_transformed(points) or is_transformed(control))


def flow(points: Tensor, control: Tensor, steps: int | None = None) -> Tensor:
    """Carry `points`, `(batch, m)`, along the fields for unit time, each in as many steps as it needs."""
    return torch.ops.torchfrechet.flow(points, control, steps)[0]


def sketch(points: Tensor, control: Tensor) -> Tensor:
    """The flow without autograd, in as few steps as float32 takes, whatever the dtype."""
    return _carry(points, control, step_counts(steepness(control)))[:, : points.shape[-1]]


def linearize(points: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
    """The flow and its derivative in the control values, `(batch, cells + 3, m)`."""
    counts = step_counts(steepness(control))
    positions = _carry(points, control, counts)
    jacobian = positions.new_empty(*control.shape, positions.shape[-1])
    _launch("differentiate", control, counts, positions, jacobian)
    return positions[:, : points.shape[-1]], jacobian[..., : points.shape[-1]]


def flow_is_compiled() -> bool:
    """False if the flow's kernel has yet to be compiled here."""
    from . import _kernels

    return bool(_kernels.flow.is_ready())


def _forward(points: Tensor, control: Tensor, steps: int | None) -> tuple[Tensor, Tensor]:
    bounds = steepness(control)
    check_steepness(bounds, steps)
    counts = step_counts(bounds, default_refinement(control.dtype))
    if steps is not None:
        counts.fill_(steps)
    return _carry(points, control, counts)[:, : points.shape[-1]].contiguous(), counts


def _carry(points: Tensor, control: Tensor, counts: Tensor) -> Tensor:
    """The flow of `points`, with rows still padded to the kernels' width."""
    padded = _pad(points)
    positions = torch.empty_like(padded)
    _launch("flow", control, counts, padded, positions)
    return positions


def _pull_back(grad: Tensor, positions: Tensor, control: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    padded = _pad(grad, "constant")
    grad_points, grad_control = torch.empty_like(padded), control.new_empty(control.shape)
    _launch("pull_back", control, counts, _pad(positions), padded, grad_points, grad_control)
    return grad_points[:, : grad.shape[-1]].contiguous(), grad_control


def _save(ctx: Any, inputs: tuple[Tensor, Tensor, int | None], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[0], inputs[1], output[1])
    ctx.mark_non_differentiable(output[1])


def _backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    refuse_second_derivatives(grad)
    return *torch.ops.torchfrechet.flow_backward(grad, *ctx.saved_tensors), None


def _pad(rows: Tensor, mode: str = "replicate") -> Tensor:
    from ._lanes import WIDTH

    missing = WIDTH - rows.shape[-1]
    return (torch.nn.functional.pad(rows, (0, missing), mode) if missing > 0 else rows).contiguous()


def _launch(name: str, control: Tensor, steps: Tensor, points: Tensor, *others: Tensor) -> None:
    from . import _kernels

    launch(getattr(_kernels, name), points.numel(), control, steps, points, *others)


# Not `torch.library.custom_op`, whose first call imports the compiler and takes seconds
_library = torch.library.Library("torchfrechet", "DEF")
_library.define("flow(Tensor points, Tensor control, int? steps) -> (Tensor, Tensor)")
_library.define("flow_backward(Tensor grad, Tensor positions, Tensor control, Tensor counts) -> (Tensor, Tensor)")
_library.impl("flow", _forward, "CPU")
_library.impl("flow_backward", _pull_back, "CPU")
_library.impl(
    "flow", lambda points, control, _: (points.new_empty(points.shape), control.new_empty(control.shape[:1])), "Meta"
)
_library.impl(
    "flow_backward", lambda grad, _, control, __: (grad.new_empty(grad.shape), control.new_empty(control.shape)), "Meta"
)
torch.library.register_autograd("torchfrechet::flow", _backward, setup_context=_save, lib=_library)
