"""Running a kernel's rows on as many threads as torch uses.

torch's OpenMP threads spin for a while after each operation, so the threads of a pool have to compete with them for
the cores. On two cores a pool made the flow's forward and backward pass 70 % slower, and `FrechetNorm` 20 %. So where
ctypes can reach the OpenMP runtime, the work goes to torch's own threads. Elsewhere, and after a fork, a pool does it.
"""

import ctypes
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch
from torch import Tensor

POINTS_PER_THREAD = 16_000
"""The least work, in samples, for which another thread saves more time than it costs to start."""

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTED_BY = {os.getpid()}  # in a set, since a plain number would enter the hash of the kernels' sources


def launch(kernel: Callable[..., None], points: int, *tensors: Tensor) -> None:
    """Call `kernel(first, stop, *arrays)` on all rows of the first tensor. Outputs must be contiguous."""
    arrays = [tensor.detach().contiguous().numpy() for tensor in tensors]
    share_out(lambda first, stop: kernel(first, stop, *arrays), len(arrays[0]), points)


def lent(value: Any, borrow: Callable[[Tensor], Any]) -> Any:
    """`value` with each tensor, also within tuples, replaced by `borrow(tensor)`: an array that shares its memory."""
    if type(value) is tuple:
        return tuple([lent(one, borrow) for one in value])
    if not isinstance(value, Tensor):
        return value
    return borrow(value.detach() if value.requires_grad else value)


def share_out(kernel: Callable[[int, int], None], rows: int, points: int) -> None:
    """Call `kernel(first, stop)` on all `rows`, which hold so many `points` of work in all."""
    threads = min(torch.get_num_threads(), rows, points // POINTS_PER_THREAD)
    if threads < 2:
        kernel(0, rows)
        return
    kernel(0, 0)  # any compiling happens here, where Ctrl-C can stop it
    waiting = deque((rows * k // threads, rows * (k + 1) // threads) for k in range(threads))
    outcomes: list[BaseException | None] = []

    def work(_: object = None) -> None:
        try:
            while share := _take(waiting):
                kernel(*share)
                outcomes.append(None)
        except BaseException as error:  # ctypes would only print an exception, even KeyboardInterrupt
            outcomes.append(error)

    # OpenMP hangs in a forked child. A pool's threads do not survive a fork either, hence one pool for each process
    if (parallel := _openmp()) and os.getpid() in _IMPORTED_BY:
        parallel(_Task(work), None, torch.get_num_threads(), 0)
    else:
        list(_pool(os.getpid()).map(work, range(threads)))
    if outcomes != [None] * threads:
        raise next(filter(None, outcomes), RuntimeError("a thread of the warp kernel was interrupted"))


def _take(waiting: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return waiting.pop()
    except IndexError:  # checking first would race with the other threads
        return None


@cache
def _openmp() -> Callable[..., None] | None:
    """The entry point that compilers emit for `#pragma omp parallel`, if torch has loaded it."""
    try:
        parallel = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    parallel.argtypes, parallel.restype = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"torchfrechet-{process}")
