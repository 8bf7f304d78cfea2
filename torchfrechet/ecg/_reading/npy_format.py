"""NumPy arrays."""

from pathlib import Path

import numpy as np

from .columns import Column, open_columns
from .paths import parsing
from .source import MAX_CHANNELS, Source
from .units import split_unit


def open_npy(path: Path, fs: float | None) -> Source:
    """Open a `.npy` file, whose longer axis is time. It is mapped, not loaded, and never unpickled."""
    with parsing(".npy array of numbers"):
        array = np.lib.format.open_memmap(path, mode="r")
    fields = {name: array[name] for name in array.dtype.names or ()} or {"": array}
    columns = [Column(*split_unit(name), row) for name, field in fields.items() for row in _rows(field)]
    return open_columns(columns, fs, [])


def _rows(array: np.ndarray) -> np.ndarray:
    """`array` as `(channels, samples)`."""
    if array.dtype.kind not in "iuf":
        raise ValueError(f"the array must hold real numbers, got {array.dtype}")
    rows = np.atleast_2d(array.squeeze())
    if rows.ndim > 2 or not 0 < min(rows.shape) <= MAX_CHANNELS:
        raise ValueError(
            f"the array must be (samples,), (leads, samples) or (samples, leads), with 1 to {MAX_CHANNELS} leads, "
            f"got {array.shape}"
        )
    return rows.T if rows.shape[0] > rows.shape[1] else rows
