"""`MeanBeats`, which turns the entries of `cache.py` into the items of a torch `Dataset`."""

import copy
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from ..._checks import check_choice, check_integer, check_number
from .._beats import SignalWarning
from .._cutting import check_window
from .._measuring import AMPLITUDES
from .cache import Cache, make_entries
from .items import AXES, INTERVALS, TIMING, Entry, Recipe
from .sources import Sources

_CHUNK = 32
"""`prepare` solves this many records together: enough to fill a batch, and little to lose if a worker is killed."""

_MAX_RATE = 10_000
"""Hz. No ECG holds anything so fast."""


class MeanBeats(Dataset[dict[str, Any]]):
    """Each record's mean beat, of its most common shape, on one window and at one rate.

    An item is a dict. `"beat"` is `(leads, length)`, float32, in the record's units. `"mask"`, like it, is False where
    no beat was observed and the nearest value holds. `"count"` is the number of beats averaged, `"index"` the record's
    place in `sources`, `"ok"` whether it has a mean, and `"note"` why not, or what is doubtful about it.

    Args:
        sources: A folder of recordings; paths, `Record`s or `(leads, samples)` signals in order; or one array,
            `(records, leads, samples)`.
        fs: The sampling rate in Hz of arrays, and of files that give none.
        leads: The leads to take from each file, by name; for arrays, the names of their rows. By default every record
            must have just the leads of the first, in any order.
        rate: The sampling rate of the items, in Hz.
        window: The seconds `(before, after)` the R peak that an item covers.
        median: Add `"median"`, like `"beat"`: the median of the same beats, without warping.
        intervals: Add `"intervals"`, in seconds and the order of `interval_names`, NaN where there is none.
        timing: Add `"timing"`: how the beats vary, in the order of `timing_names`, NaN where it cannot be told.
        amplitudes: Add `"amplitudes"`, `(leads, 7)` in the record's units and the order of `amplitude_names`.
        axes: Add `"axes"`, in degrees and the order of `axis_names`; NaN without two limb leads. Arrays need `leads`.
        labels: Anything with an entry for each source, added as `"label"`.
        cache: A folder that keeps the items. Without one, each access averages the record again.
        on_error: For a record with no mean, `"raise"` a ValueError, or warn and give `"nan"` with `"ok"` False.
        encoding: That of the text in the files, as in `read_record`.

    Attributes:
        leads: The name of each lead.
        time: `(length,)` seconds from the R peak.
        failures: The reason for each `index` that has no mean, as `prepare` last found.
    """

    interval_names, timing_names = INTERVALS, TIMING
    amplitude_names, axis_names = AMPLITUDES, AXES

    def __init__(
        self,
        sources: Any,
        fs: float | None = None,
        *,
        leads: str | Sequence[str] | None = None,
        rate: float = 250.0,
        window: tuple[float, float] = (0.3, 0.5),
        median: bool = False,
        intervals: bool = False,
        timing: bool = False,
        amplitudes: bool = False,
        axes: bool = False,
        labels: Any = None,
        cache: str | os.PathLike[str] | None = None,
        on_error: str = "raise",
        encoding: str | None = None,
    ) -> None:
        check_number("rate", rate, 0)
        if rate > _MAX_RATE:
            raise ValueError(f"rate must be at most {_MAX_RATE} Hz, got {rate!r}")
        check_choice("on_error", on_error, ("raise", "nan"))
        if (sides := check_window(window)) is None:
            raise ValueError("window must be the seconds (before, after) the peak: all items have one shape")
        self._recipe = Recipe(float(rate), sides, bool(median), bool(intervals), bool(timing), bool(amplitudes))
        if len(self._recipe.time) < 2:
            raise ValueError(f"window must hold at least 2 samples at a rate of {rate:g} Hz, got {window!r}")
        self._sources, self._on_error = Sources(sources, fs, leads, encoding), on_error
        if axes:
            if all(lead.isdecimal() for lead in self._sources.leads):
                raise ValueError("axes need the leads' names: give the rows of arrays theirs in leads=")
            self._recipe = replace(self._recipe, axes=tuple(self._sources.leads))
        if labels is not None and len(labels) != len(self._sources):
            raise ValueError(
                f"labels must have an entry for each of the {len(self._sources)} sources, got {len(labels)}"
            )
        self._labels = labels.to_numpy() if hasattr(labels, "to_numpy") else labels  # pandas would index by name
        self._cache = None if cache is None else Cache(Path(cache).expanduser().absolute(), self._recipe)
        self._indices = np.arange(len(self._sources))
        self.leads, self.time = list(self._sources.leads), self._recipe.time
        self.failures: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, place: int) -> dict[str, Any]:
        return self.__getitems__([place])[0]

    def __getitems__(self, places: Sequence[int]) -> list[dict[str, Any]]:
        """A `DataLoader` asks for a batch through this, so its records are solved together."""
        indices = [int(self._indices[place]) for place in places]
        entries = make_entries(indices, self._sources, self._recipe, self._cache)
        return [self._item(index, entries[index]) for index in indices]

    def __repr__(self) -> str:
        return f"MeanBeats({len(self)} records, beats of shape {(len(self.leads), len(self.time))})"

    def prepare(self, workers: int = 0) -> dict[int, str]:
        """Average every record that the cache lacks, in `workers` processes or in this one, and return `failures`.

        Under DDP call it in every process: each starts at its own share, and finds the others' in the cache.
        """
        from tqdm import tqdm

        check_integer("workers", workers, 0)
        indices = self._indices
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            indices = np.roll(
                indices, -(len(self) * torch.distributed.get_rank() // torch.distributed.get_world_size())
            )
        errors: dict[int, str] = {}
        with tqdm(total=len(self), desc="Mean beats", unit="record", disable=None, leave=False) as bar:
            for found in self._prepared(indices.tolist(), workers):
                errors |= found
                bar.update(len(found))
        self.failures = {index: error for index, error in sorted((self.failures | errors).items()) if error}
        return dict(self.failures)

    def without_failures(self, workers: int = 0) -> "MeanBeats":
        """`prepare`, warn of the records that failed, and return a dataset of the others. They keep their `"index"`."""
        failures, kept = self.prepare(workers), copy.copy(self)
        kept._indices = self._indices[~np.isin(self._indices, list(failures))]
        if failures:
            index, reason = next(iter(failures.items()))
            first = f"{self._sources.name(index)}: {reason}"
            if not len(kept):
                raise ValueError(f"none of the {len(self)} records has a mean beat; {first}")
            message = f"left out {len(failures)} of {len(self._sources)} records, which .failures lists; {first}"
            warnings.warn(message, stacklevel=2)
        return kept

    def _prepared(self, indices: Any, workers: int) -> Iterator[dict[int, str]]:
        """Average records in chunks, and yield their errors. If a worker is killed, bisection finds the cause."""
        size = min(_CHUNK, -(-len(indices) // max(workers, 1)))
        waiting = dict.fromkeys(indices)
        try:
            # A loader draws a seed, so it gets a generator of its own and leaves the caller's random numbers alone.
            for found in DataLoader(
                indices,
                size,
                num_workers=min(workers, len(indices)),
                collate_fn=self._errors,
                generator=torch.Generator(),
            ):
                for index in found:
                    del waiting[index]
                yield found
            return
        except RuntimeError as error:
            if "killed by signal" not in f"{error} {error.__cause__}":
                raise
        if len(indices) == 1:
            yield dict.fromkeys(waiting, "its process was killed, as happens when a record is too large for the memory")
            return
        rest = list(waiting)
        for half in filter(None, (rest[: len(rest) // 2], rest[len(rest) // 2 :])):
            yield from self._prepared(half, workers)

    def _errors(self, indices: list[int]) -> dict[int, str]:
        entries = make_entries(indices, self._sources, self._recipe, self._cache)
        return {index: entry.error for index, entry in entries.items()}

    def _item(self, index: int, entry: Entry) -> dict[str, Any]:
        note = entry.error or entry.doubt
        if entry.error and self._on_error == "raise":
            raise ValueError(f"{self._sources.name(index)}: {note}. Use .without_failures(), or on_error='nan'")
        if note:
            warnings.warn(f"{self._sources.name(index)}: {note}", SignalWarning, stacklevel=3)
        arrays = self._recipe.blank(len(self.leads)) if entry.error else entry.arrays
        item: dict[str, Any] = {name: torch.tensor(values) for name, values in arrays.items()}
        item |= {"index": index, "ok": not entry.error, "note": note}
        return item if self._labels is None else item | {"label": self._labels[index]}
