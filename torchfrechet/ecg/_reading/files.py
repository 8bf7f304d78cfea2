"""From a path to a record."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from .paths import local_path, naming
from .record import Record
from .source import load
from .wfdb_format import open_wfdb


def read_record(
    path: str | os.PathLike[str],
    *,
    fs: float | None = None,
    leads: str | Sequence[str] | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> Record:
    """Read an ECG."""
    file = local_path(path)
    if file.suffix != ".hea":
        file = file.with_name(file.name + ".hea")
    with naming(file):
        leads = [leads] if isinstance(leads, str) else leads
        return load(open_wfdb(file, fs), file.stem, fs, leads, start or 0.0, math.inf if stop is None else stop)


def find_records(folder: str | os.PathLike[str]) -> list[Path]:
    """The recordings in a folder."""
    return sorted(local_path(folder).rglob("*.hea"))
