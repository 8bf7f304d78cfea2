"""The kernel as the torch operator `torchfrechet::search`, with its backward operator, fakes and `vmap` rules."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._derivatives import is_transformed, refusing_derivatives
from .launch import Arguments, empty_results, run_pull_back, run_search

_ARGUMENTS = (
    "Tensor x, Tensor y, Tensor? x_mask, Tensor? y_mask, Tensor? x_lengths, Tensor? y_lengths, Tensor pairs, "
    "int n_basis, bool periodic, bool fixed_ends, float[] stiffness, float timing, bool skip_gaps, int steps, "
    "float tolerance, bool with_delays"
)
_TENSORS = Arguments._fields.index("pairs") + 1


def search(given: Arguments) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each pair's distance, θ, steps and delays. The first and the last are differentiable in both curves."""
    if not torch.compiler.is_compiling() and (is_transformed(given.x) or is_transformed(given.y)):
        return _Search.apply(*given)
    return torch.ops.torchfrechet.search.default(*given)


class _Search(torch.autograd.Function):
    """The operator's own gradient, in the one form that `torch.func` accepts."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return torch.ops.torchfrechet.search(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        distances, thetas, steps, _ = output
        ctx.save_for_backward(distances, thetas, *inputs[:_TENSORS])
        ctx.options = inputs[_TENSORS:]
        ctx.mark_non_differentiable(thetas, steps)

    @staticmethod
    def backward(ctx: Any, grad_distances: Tensor, _: Any, __: Any, grad_delays: Tensor) -> tuple[Tensor | None, ...]:
        inputs = grad_distances, grad_delays, *ctx.saved_tensors
        with torch.no_grad():
            grads = [
                torch.ops.torchfrechet.search_backward.default(*inputs[:4], side, *inputs[4:], *ctx.options)
                if is_needed
                else None
                for side, is_needed in enumerate(ctx.needs_input_grad[:2])
            ]
        grads = [None if grad is None else refusing_derivatives(grad, *inputs[:2], *inputs[4:6]) for grad in grads]
        return *grads, *[None] * (len(Arguments._fields) - 2)


def _fake_pull_back(*arguments: Any) -> Tensor:
    side, given = arguments[4], Arguments(*arguments[5:])
    count, channels, width = (given.y if side else given.x).shape
    return given.x.new_empty(count, width, channels).mT


def _as_one_batch(operator: Callable[..., Any], info: Any, dims: tuple, *arguments: Any) -> tuple[Any, Any]:
    """The `vmap` rule of both operators: the mapped calls' curves, and their pairs, follow one another."""
    size = info.batch_size
    stacked = [
        one if not isinstance(one, Tensor) else one.expand(size, *one.shape) if dim is None else one.movedim(dim, 0)
        for one, dim in zip(arguments, dims, strict=True)
    ]
    before, given = stacked[: -len(Arguments._fields)], Arguments._make(stacked[-len(Arguments._fields) :])
    calls = torch.arange(size, device=given.pairs.device)[:, None]
    pairs = torch.stack([given.pairs[:, side] + calls * curves.shape[1] for side, curves in enumerate(given[:2])], 0)
    joined = [one.flatten(0, 1) if isinstance(one, Tensor) else one for one in (*before, *given)]
    joined[len(before) + _TENSORS - 1] = pairs.flatten(1)
    found = operator(*joined)
    if isinstance(found, Tensor):
        return found.unflatten(0, (size, -1)), 0
    return tuple(one.unflatten(0, (size, given.pairs.shape[2])) for one in found), (0,) * len(found)


# Not `torch.library.custom_op`, whose first call imports the compiler and takes seconds
_library = torch.library.Library("torchfrechet", "FRAGMENT")
_library.define(f"search({_ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor)")
_library.define(
    "search_backward(Tensor grad_distances, Tensor grad_delays, Tensor distances, Tensor thetas, int side, "
    f"{_ARGUMENTS}) -> Tensor"
)
_library.impl("search", run_search, "CompositeExplicitAutograd")
_library.impl("search_backward", lambda *arguments: run_pull_back(*arguments)[0], "CompositeExplicitAutograd")
torch.library.register_fake("torchfrechet::search", lambda *given: empty_results(Arguments(*given)), lib=_library)
torch.library.register_fake("torchfrechet::search_backward", _fake_pull_back, lib=_library)
torch.library.register_autograd(
    "torchfrechet::search", _Search.backward, setup_context=_Search.setup_context, lib=_library
)
for _name in ("search", "search_backward"):
    _rule = partial(_as_one_batch, getattr(torch.ops.torchfrechet, _name))
    torch.library.register_vmap(f"torchfrechet::{_name}", _rule, lib=_library)
