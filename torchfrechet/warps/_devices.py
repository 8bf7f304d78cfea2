"""Running a portable kernel where its tensors lie: on the CPU's threads, on CUDA, or on a copy in the host's memory.

A portable kernel is scalar code that allocates nothing, so numba compiles the one source for both. It is called as
`kernel(first, stop, worker, *scratch, *arguments)`, handles the items from `first` to `stop`, and may use row `worker`
of each scratch array.
"""

import importlib.util
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._compiling import Kernel
from ._threads import lent, share_out

AGREEMENT = 1e-2
"""How closely, relative to its largest entry, each result of a trial on CUDA must match the CPU's."""

_allocate = np.empty
_Results = tuple[Tensor, ...]
_cuda_works: dict[tuple[Callable[..., _Results], torch.device, torch.dtype], bool] = {}


class Scratch(NamedTuple):
    """The working memory that one thread needs. It is not initialised."""

    shapes: Sequence[tuple[int, ...]]
    like: Tensor  # with its dtype and device


def run_portable(kernel: Kernel, count: int, points: int, scratch: Scratch, *arguments: Any) -> None:
    """Run `kernel` on `count` items, with so many `points` of work in all. Tensors must be contiguous."""
    if scratch.like.device.type != "cpu":
        from ._cuda import run_on_cuda

        run_on_cuda(kernel, count, *scratch, arguments)
        return
    given = lent(arguments, Tensor.numpy)
    dtype = np.float64 if scratch.like.dtype == torch.float64 else np.float32

    def work(first: int, stop: int) -> None:
        kernel(first, stop, 0, *(_allocate((1, *shape), dtype) for shape in scratch.shapes), *given)

    share_out(work, count, points)


def on_any_device(function: Callable[..., _Results], trial: Callable[[torch.dtype], tuple]) -> Callable[..., _Results]:
    """Wrap `function`, which runs portable kernels on the device of its first argument, to serve on any device.

    On CUDA it must first give the CPU's results for the arguments of `trial(dtype)`. If it does not, or fails later, a
    warning says so, and from then on it runs on copies in the host's memory, as for devices that numba does not know.
    """

    def on_device(*arguments: Any) -> _Results:
        like = arguments[0]
        if like.device.type == "cpu":
            return function(*arguments)
        key = function, like.device, like.dtype
        if _cuda_works.get(key, True) and _has_compiler(like.device):
            try:
                if key not in _cuda_works:
                    _compare_with_cpu(function, trial(like.dtype), like.device)
                    _cuda_works[key] = True
                return function(*arguments)
            except torch.OutOfMemoryError:  # the caller may retry with a smaller batch
                raise
            except Exception as error:  # drivers, compilers and libraries each raise their own
                _cuda_works[key] = False
                message = f"torchfrechet's CUDA kernel failed on {like.device}, so the CPU does its work: {error!r}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return tuple(_moved(function(*_moved(arguments, "cpu")), like.device))

    return on_device


def _moved(values: Sequence[Any], device: torch.device | str) -> list[Any]:
    return [one.to(device) if isinstance(one, Tensor) else one for one in values]


def _compare_with_cpu(function: Callable[..., _Results], arguments: tuple, device: torch.device) -> None:
    for expected, found in zip(function(*arguments), function(*_moved(arguments, device)), strict=True):
        if expected.is_floating_point() and expected.numel():
            torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=AGREEMENT * float(expected.abs().max()))


@cache
def _has_compiler(device: torch.device) -> bool:
    """Whether this is an NVIDIA card, and the `cuda` extra is installed. AMD's cards also go by the name of cuda."""
    return device.type == "cuda" and not torch.version.hip and importlib.util.find_spec("numba_cuda") is not None
