"""Entries on disk, each named by a hash of all that it was made from."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..._archive import read_archive, write_archive
from ..._version import VERSION
from .._arrays import slices
from .._reading import Record
from .items import Entry, Recipe

_KIND = "torchfrechet mean beat"
_FORMAT_VERSION = 2  # in the key, so entries of version 1, whose marks lay further out, are never served


class Cache:
    """Writers need no lock: an entry appears whole, and two that share a name are the same record's."""

    def __init__(self, folder: Path, recipe: Recipe) -> None:
        self._folder, self._recipe = folder, recipe
        with self._writing():
            folder.mkdir(parents=True, exist_ok=True)

    def key(self, record: Record) -> str:
        """The samples stand for the source, so a file may move, and cannot change unnoticed."""
        signal = np.asarray(record.signal)
        settings = (_FORMAT_VERSION, VERSION, self._recipe, float(record.fs), signal.shape, signal.dtype.str)
        digest = hashlib.sha256(repr(settings).encode())
        for lead in np.atleast_2d(signal):
            for some in slices(len(lead), 1):  # a mapped record may be larger than the memory
                digest.update(lead[some].tobytes())
        return digest.hexdigest()

    def load(self, key: str) -> Entry | None:
        """None if there is no sound entry."""
        try:
            header, arrays = read_archive(self._path(key), _KIND, _FORMAT_VERSION)
        except (OSError, ValueError):
            return None
        return Entry(arrays, header["error"], header["doubt"]) if header.get("key") == key else None

    def store(self, key: str, entry: Entry) -> None:
        path, header = self._path(key), {"key": key, "error": entry.error, "doubt": entry.doubt}
        with self._writing():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_archive(path, _KIND, _FORMAT_VERSION, header, entry.arrays)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """A full or read-only disk costs a warning, and not the result."""
        try:
            yield
        except OSError as error:
            warnings.warn(f"{self._folder}: cannot write to the cache ({error.strerror})", stacklevel=2)

    def _path(self, key: str) -> Path:
        return self._folder / key[:2] / f"{key}.npz"  # 256 folders keep millions of entries quick to find
