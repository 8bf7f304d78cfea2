"""Work with arrays that have a row for each beat, in bounded memory: a large one is mapped from a temporary file."""

import math
import mmap
import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import TypeVar
from zipfile import ZipFile

import numpy as np
import torch
from numpy.typing import ArrayLike, DTypeLike

from ..warps import Floats, kernel, keys_cubic, share_out

_LARGE = 64_000_000  # bytes from which an array is kept in a temporary file
_STRETCH = 16_000_000  # bytes of such a file that are in memory at once, when scattered rows are read
_CHUNK = 500_000  # samples worked on at once

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Spill(mmap.mmap):
    """A memory map of one of our temporary files. Its class tells it from a map that the user has made."""


def empty_rows(*shape: int, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Like `np.empty`, but a large array lies in a nameless temporary file, which is deleted with the array."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    if size >= _LARGE and hasattr(os, "posix_fallocate"):
        with suppress(OSError), tempfile.TemporaryFile() as file:
            os.posix_fallocate(file.fileno(), 0, size)  # or a full disk would kill the process at some later write
            return np.ndarray(shape, dtype, _Spill(file.fileno(), size))
    return np.empty(shape, dtype)


def spilled(array: np.ndarray) -> np.ndarray:
    """`array`, or a copy in a temporary file if it is large."""
    copy = empty_rows(*array.shape, dtype=array.dtype)
    if not isinstance(copy.base, _Spill):
        return array
    source, target = array.reshape(-1), copy.reshape(-1)
    for start in range(0, array.size, _CHUNK):
        target[start : start + _CHUNK] = source[start : start + _CHUNK]
        release(copy)
    return copy


def release(*arrays: np.ndarray) -> None:
    """Give back the memory of those arrays that lie in a temporary file. Their values stay."""
    for array in arrays:
        if isinstance(array.base, _Spill):
            array.base.madvise(mmap.MADV_DONTNEED)


def slices(rows: int, width: int) -> Iterator[slice]:
    """Slices that cover so many rows of `width` samples, a bounded number of samples at a time."""
    step = max(_CHUNK // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def chunks(array: np.ndarray) -> Iterator[slice]:
    """Slices that cover the rows of `array`, which is released after each."""
    for rows in slices(len(array), math.prod(array.shape[1:])):
        yield rows
        release(array)


def ahead(work: Callable[[_Item], _Result], items: Iterator[_Item]) -> Iterator[_Result]:
    """`map`, on as many threads as torch uses, taking only that many items ahead to bound the memory."""
    first = list(islice(items, torch.get_num_threads()))
    if len(first) < 2:
        yield from map(work, chain(first, items))
        return
    with ThreadPoolExecutor(len(first)) as pool:
        waiting = deque(pool.submit(work, item) for item in first)
        del first
        while waiting:
            result = waiting.popleft().result()
            waiting.extend(pool.submit(work, item) for item in islice(items, 1))
            yield result


def take_rows(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`array[rows]` for increasing `rows`."""
    taken = np.empty((len(rows), *array.shape[1:]), array.dtype)
    for some in _stretches(array, rows):
        taken[some] = array[rows[some]]
    return taken


def put_rows(array: np.ndarray, rows: np.ndarray, values: np.ndarray | float) -> None:
    """`array[rows] = values` for increasing `rows`."""
    values = np.broadcast_to(values, (len(rows), *array.shape[1:]))
    for some in _stretches(array, rows):
        array[rows[some]] = values[some]


def _stretches(array: np.ndarray, rows: np.ndarray) -> Iterator[slice]:
    """Slices of `rows` that each lie in one stretch of the file, since touching a row also pages in its neighbours."""
    edges = np.flatnonzero(np.diff(rows * array.strides[0] // _STRETCH)) + 1
    for start, stop in pairwise([0, *edges, len(rows)]):
        yield slice(start, stop)
        release(array)


def save_arrays(path: Path, **arrays: ArrayLike) -> None:
    """`np.savez`, without bringing a whole array in from its file."""
    with ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            array = np.asarray(values, order="C")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
                for rows in chunks(np.atleast_1d(array)):
                    file.write(np.atleast_1d(array)[rows].tobytes())


def read_at(curves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`curves`, `(rows, leads, length)`, at `places`, `(rows, m)` in samples, as warps read them: by Keys' cubic.

    The result is float32, and NaN where the nearest sample is. Beyond the ends the end values hold.
    """
    values = np.empty((*curves.shape[:2], places.shape[1]), np.float32)
    arrays = np.ascontiguousarray(curves, np.float32), np.ascontiguousarray(places, float), values
    share_out(partial(_read_at, *arrays), len(values), values.size)
    return values


@kernel(fastmath=False)
def _read_at(curves: Floats, places: Floats, values: Floats, first: int, stop: int) -> None:
    last = curves.shape[2] - 1
    for row in range(first, stop):
        for i in range(places.shape[1]):
            place = min(places[row, i], last) if places[row, i] > 0 else 0.0
            cell = min(int(place), last - 1)
            u, before, after = place - cell, max(cell - 1, 0), min(cell + 2, last)
            for lead in range(curves.shape[1]):
                a, b = curves[row, lead, before], curves[row, lead, cell]
                c, d = curves[row, lead, cell + 1], curves[row, lead, after]
                _, linear, square, cube = keys_cubic(a, b, c, d, 0.5)
                value = b + u * (linear + u * (square + u * cube))
                if np.isnan(value):
                    line = b + u * (c - b)
                    value = (b if u < 0.5 else c) if np.isnan(line) else line
                values[row, lead, i] = value
