"""Launching a portable kernel on CUDA, one thread to an item. Importing this loads numba-cuda."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from numba import cuda
from torch import Tensor

from ._compiling import Kernel, linked
from ._threads import lent

SCRATCH_BYTES = 2**27
"""The most scratch memory for a launch. Within it each item gets its own thread; beyond it threads take several."""

BLOCKS, WARP_SIZE = 2048, 32
"""Threads of one block wait for each other wherever their branches differ. So they are spread over this many blocks,
about as many as a large card runs at once, before any two share one."""


def cuda_entry(kernel: Kernel) -> Callable[..., None]:
    """The function that each CUDA thread runs: `kernel` on that thread's share of the items."""
    body = _for_cuda(kernel.__wrapped__)

    def entry(count: int, workers: int, arguments: tuple) -> None:
        worker = cuda.blockIdx.x * cuda.blockDim.x + cuda.threadIdx.x  # type: ignore[operator]
        if worker < workers:
            body(worker * count // workers, (worker + 1) * count // workers, worker, *arguments)

    return entry


@cache
def _for_cuda(function: Callable[..., Any]) -> Any:
    return cuda.jit(device=True)(linked(function, _for_cuda))


@cache
def _cuda_kernel(kernel: Kernel) -> Any:
    return cuda.jit(cuda_entry(kernel))


def run_on_cuda(kernel: Kernel, count: int, shapes: Sequence[tuple[int, ...]], like: Tensor, arguments: tuple) -> None:
    """The launch joins torch's current stream, so the host does not wait, and torch may reuse the scratch after it."""

    size = like.element_size() * sum(math.prod(shape) for shape in shapes)
    workers = max(1, min(count, SCRATCH_BYTES // size))
    threads = min(math.ceil(workers / BLOCKS), WARP_SIZE)
    tensors = [like.new_empty(workers, *shape) for shape in shapes]
    with _cuda_context(like.device) as (stream, borrow), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Grid size")  # numba's advice to use more threads than there are items
        given = lent((*tensors, *arguments), borrow)
        _cuda_kernel(kernel)[math.ceil(workers / threads), threads, stream](count, workers, given)


@contextmanager
def _cuda_context(device: torch.device) -> Iterator[tuple[Any, Callable[[Tensor], Any]]]:
    """torch's current stream on `device` as a numba stream, and a function that views a tensor as a numba array."""
    with torch.cuda.device(device), cuda.gpus[device.index]:
        yield cuda.external_stream(torch.cuda.current_stream().cuda_stream), partial(cuda.as_cuda_array, sync=False)
