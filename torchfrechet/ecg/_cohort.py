"""From many signals to their mean beats, a batch at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import torch
from numpy.typing import ArrayLike

from ..warps import Warp, check_warp
from ._average import solve_beats
from ._cutting import Beats, check_window, cut_beats
from ._result import BeatAverage
from ._signal import check_fs
from ._solving import check_method

# A batch is solved once it has this many records, or samples of beats. More would save no time.
_RECORDS, _SAMPLES = 64, 4_000_000

_Solve = Callable[[list[Beats]], list[BeatAverage]]


class OutOfMemory(ValueError):
    """The one failure of a record that another try may not meet."""


def as_failure(error: Exception) -> ValueError:
    """What stands for a record's result after `error`, which is raised again if it says nothing about the record.

    It is a new error, since a traceback would keep the signal alive.
    """
    # On the CPU, torch's allocator raises a plain RuntimeError
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate memory" in str(error):
        return OutOfMemory(f"it is too large for the memory that is free{f' ({error})' * bool(str(error))}")
    if isinstance(error, ValueError | TypeError):
        return ValueError(str(error))
    raise error


def average_records(
    signals: Iterable[ArrayLike],
    fs: float,
    *,
    window: tuple[float, float] | None = None,
    warp: Warp | None = None,
    method: str = "gauss-newton",
    smoothing: str | None = "auto",
    device: torch.device | str = "cpu",
) -> Iterator[BeatAverage | ValueError]:
    """`average_beats` for each of many records, which are solved in batches. Memory does not grow with their number.

    Args:
        signals: `(records, leads, samples)`, or any iterable of signals, which may differ in leads and length. It is
            read at most 64 records ahead of the results.
        fs: The sampling rate of them all, in Hz.
        window: As for `average_beats`, and so are `warp`, `method` and `smoothing`.
        device: Where the warps are found.

    Yields:
        For each record in order, its `BeatAverage`, or the `ValueError` that says why it has none.

    Raises:
        ValueError: At once, if `fs` or an option is bad.
    """
    check_method(method, smoothing)
    if warp is not None:
        check_warp(warp)
    if isinstance(signals, str | bytes) or not (isinstance(signals, Iterable) or hasattr(signals, "__getitem__")):
        raise TypeError(f"signals must be an array or an iterable of signals, got {type(signals).__name__}")
    if getattr(signals, "ndim", None) == 1 and getattr(signals, "dtype", None) != object:  # noqa: E721
        raise ValueError("signals must be (records, leads, samples), got one dimension: use average_beats for one")
    cut = partial(cut_beats, fs=check_fs(fs), window=check_window(window))
    solve = partial(solve_beats, warp=warp, method=method, smoothing=smoothing, device=torch.device(device))
    return (result for batch in _batches(signals, cut) for result in _solved(batch, solve))


def _batches(signals: Iterable[ArrayLike], cut: Callable[[ArrayLike], Beats]) -> Iterator[list[Beats | ValueError]]:
    batch: list[Beats | ValueError] = []
    samples = 0
    try:
        for signal in signals:
            try:
                batch.append(beats := cut(signal))
                samples += beats.curves.size
            except Exception as error:
                batch.append(as_failure(error))
            if len(batch) == _RECORDS or samples >= _SAMPLES:
                yield batch
                batch, samples = [], 0
    except Exception:  # the source failed: the records that it gave before are not lost
        yield batch
        raise
    yield batch


def _solved(batch: list[Beats | ValueError], solve: _Solve) -> list[BeatAverage | ValueError]:
    try:
        averages = iter(solve([beats for beats in batch if isinstance(beats, Beats)]))
        return [next(averages) if isinstance(beats, Beats) else beats for beats in batch]
    except Exception as error:
        failure = as_failure(error)
    # Go on one by one, to find the record at fault
    return [failure] if len(batch) == 1 else [result for beats in batch for result in _solved([beats], solve)]
