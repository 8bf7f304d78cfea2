"""Get each record's entry from the cache on disk, or else average the record and store its entry there."""

import hashlib
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np

from ..._archive import read_archive, write_archive
from ..._version import VERSION
from .._arrays import slices
from .._cohort import OutOfMemory, as_failure, average_records
from .._reading import Record
from .._result import BeatAverage
from .items import Entry, Recipe
from .sources import Sources

_KIND = "torchfrechet mean beat"
_FORMAT_VERSION = 2  # It is part of each key, so an entry of an earlier format is never served.
_Waiting = tuple[int, str, Record]  # a record to average, with its index and its key in the cache


class Cache:
    """A folder of entries. Writers need no lock: a file appears whole, and equal names mean equal contents."""

    def __init__(self, folder: Path, recipe: Recipe) -> None:
        self._folder, self._recipe = folder, recipe
        with self._writing():
            folder.mkdir(parents=True, exist_ok=True)

    def key(self, record: Record) -> str:
        """Hash the samples and the settings, not the path, so that a file may move but cannot change unnoticed."""
        signal = np.asarray(record.signal)
        settings = (_FORMAT_VERSION, VERSION, self._recipe, float(record.fs), signal.shape, signal.dtype.str)
        digest = hashlib.sha256(repr(settings).encode())
        for lead in np.atleast_2d(signal):
            for some in slices(len(lead), 1):  # a mapped record may be larger than the memory
                digest.update(lead[some].tobytes())
        return digest.hexdigest()

    def load(self, key: str) -> Entry | None:
        """The entry under `key`, or None if it is missing or damaged."""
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
        """Turn a failure to write, as on a full or read-only disk, into a warning."""
        try:
            yield
        except OSError as error:
            warnings.warn(f"{self._folder}: cannot write to the cache ({error.strerror})", stacklevel=2)

    def _path(self, key: str) -> Path:
        return self._folder / key[:2] / f"{key}.npz"  # 256 folders keep millions of entries quick to find


def make_entries(indices: Iterable[int], sources: Sources, recipe: Recipe, cache: Cache | None) -> dict[int, Entry]:
    """The entry of each index. Signals are read as the solver takes them, so few are in memory at once."""
    entries: dict[int, Entry] = {}
    solving: deque[tuple[int, str]] = deque()

    def missing() -> Iterator[_Waiting]:
        for index in dict.fromkeys(indices):
            if isinstance(record := sources[index], ValueError):
                entries[index] = Entry(error=str(record))
            elif cache and (entry := cache.load(key := cache.key(record))):
                entries[index] = entry
            else:
                yield index, key if cache else "", record

    def signal(waiting: _Waiting) -> object:
        solving.append(waiting[:2])
        return waiting[2].signal

    for fs, run in groupby(missing(), lambda waiting: waiting[2].fs):
        for result in average_records(map(signal, run), fs):  # type: ignore[arg-type]
            index, key = solving.popleft()
            made = _entry(result, recipe)
            entries[index] = Entry(error=str(made)) if isinstance(made, ValueError) else made
            if cache and not isinstance(made, OutOfMemory):
                cache.store(key, entries[index])
    return entries


def _entry(result: BeatAverage | ValueError, recipe: Recipe) -> Entry | ValueError:
    try:
        return result if isinstance(result, ValueError) else recipe.entry(result)
    except Exception as error:
        return as_failure(error)
