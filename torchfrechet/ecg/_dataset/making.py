"""Entries from the cache where it has them, and else by averaging in batches."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby

from .._cohort import OutOfMemory, as_failure, average_records
from .._reading import Record
from .._result import BeatAverage
from .cache import Cache
from .items import Entry, Recipe
from .sources import Sources

_Waiting = tuple[int, str, Record]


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
