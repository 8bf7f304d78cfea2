"""NumPy arrays."""

from pathlib import Path

import numpy as np

from .columns import Column, Rates, as_rows, open_columns
from .decoding import parsing
from .source import MAX_CHANNELS, Source
from .units import split_unit


def is_npy(head: bytes) -> bool:
    return head.startswith(np.lib.format.MAGIC_PREFIX)


def open_npy(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Open a `.npy` file, whose longer axis is time. It is mapped, not loaded, and never unpickled."""
    with parsing(".npy array of numbers"):
        array = np.lib.format.open_memmap(path, mode="r")
    fields = {name: array[name] for name in array.dtype.names or ()} or {"": array}
    signals = [(name, row) for name, field in fields.items() for row in as_rows(field)]
    if len(signals) > MAX_CHANNELS:
        raise ValueError(f"the array's {len(signals):,} columns are past the limit of {MAX_CHANNELS}")
    columns = [Column(*split_unit(name), row) for name, row in signals]
    return open_columns(columns, fs, Rates())
