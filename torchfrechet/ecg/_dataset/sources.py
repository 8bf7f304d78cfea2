"""A cohort's records, from files or arrays, all with the same leads in the same order."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._cohort import as_failure
from .._reading import Record, check_encoding, find_records, read_record
from .._signal import as_leads, check_fs

_PATH = str | os.PathLike


class Sources:
    """`sources[i]` is a `Record`, or the ValueError that says why there is none. It holds no open file."""

    _encoding: str | None = None  # for the pickles of releases before 0.4.0

    def __init__(self, sources: Any, fs: float | None, leads: str | Sequence[str] | None, encoding: str | None) -> None:
        check_encoding(encoding)
        self._encoding = encoding
        self._sources, self._fs = _listed(sources), None if fs is None else check_fs(fs)
        self._chosen = None if leads is None else [leads] if isinstance(leads, str) else list(leads)
        if self._chosen is not None and not (self._chosen and all(isinstance(lead, str) for lead in self._chosen)):
            raise ValueError(f"leads must be one or more names, got {leads!r}")
        if fs is None and not isinstance(self._sources[0], _PATH | Record):
            raise ValueError("fs must be given with arrays: it is their sampling rate in Hz")
        self.leads = self._chosen or self._first_leads()

    def __len__(self) -> int:
        return len(self._sources)

    def __getitem__(self, index: int) -> Record | ValueError:
        try:
            source = self._sources[index]
            record = self._read(source)
            if isinstance(source, _PATH) and self._chosen:  # the reader has chosen them, under all their spellings
                return record
            return self._ordered(record, named=isinstance(source, _PATH | Record))
        except Exception as error:
            return ValueError(self._plain(index, error))

    def name(self, index: int) -> str:
        """What messages call the record."""
        source = self._sources[index]
        if isinstance(source, _PATH | Record):
            return f"record {index} ({source.name if isinstance(source, Record) else os.fspath(source)})"
        return f"record {index}"

    def _read(self, source: Any) -> Record:
        if isinstance(source, Record):
            return source
        if isinstance(source, _PATH):
            return read_record(source, fs=self._fs, leads=self._chosen, encoding=self._encoding)
        if self._fs is None:
            raise ValueError("fs must be given with arrays")
        signal = as_leads(source, self._fs)
        return Record(signal, self._fs, [str(row + 1) for row in range(len(signal))], ["unknown"] * len(signal), "")

    def _ordered(self, record: Record, *, named: bool) -> Record:
        found, wanted = ([lead.casefold() for lead in leads] for leads in (record.leads, self.leads))
        if len(found) == len(wanted) and (found == wanted or not named):
            return record
        if not named:
            raise ValueError(f"it has {len(found)} leads, and the dataset {len(wanted)}")
        # Extra leads are dropped only if the user chose `leads`. Otherwise one poor first record would strip them all.
        if any(found.count(lead) != 1 for lead in wanted) or not (self._chosen or sorted(found) == sorted(wanted)):
            raise ValueError(
                f"its leads are {', '.join(record.leads)}, and the dataset's {', '.join(self.leads)}: "
                "name the leads that all records have in leads="
            )
        rows = [found.index(lead) for lead in wanted]
        return Record(record.signal[rows], record.fs, self.leads, [record.units[row] for row in rows], record.name)

    def _first_leads(self) -> list[str]:
        reasons = []
        for index in range(len(self)):
            try:
                return self._read(self._sources[index]).leads
            except Exception as error:
                reasons.append(f"{self.name(index)}: {self._plain(index, error)}")
        raise ValueError(f"none of the {len(self)} sources can be read; {reasons[0]}")

    def _plain(self, index: int, error: Exception) -> str:
        source = self._sources[index]
        cause = error if isinstance(error, OSError) else as_failure(error)
        return str(cause).removeprefix(f"{Path(source)}: " if isinstance(source, _PATH) else "")


def _listed(sources: Any) -> Any:
    """`sources` as something with a length and an index. An array is not copied, and so may be mapped from a file."""
    if isinstance(sources, _PATH) and Path(sources).expanduser().is_dir():
        if not (found := find_records(sources)):
            raise ValueError(f"{os.fspath(sources)}: the folder holds no recordings")
        return found
    if isinstance(sources, _PATH) and not any(Path(f"{sources}{end}").expanduser().is_file() for end in ("", ".hea")):
        raise FileNotFoundError(f"{os.fspath(sources)}: no such folder or record")
    if isinstance(sources, _PATH | Record):
        return [sources]
    if getattr(sources, "ndim", 0) < 2:
        if not isinstance(sources, Iterable) or isinstance(sources, set | frozenset | dict):
            raise TypeError(f"sources must be a folder, an array, or paths or signals in order, got {type(sources)}")
        sources = list(sources)
    if len(sources) == 0:
        raise ValueError("sources must not be empty")
    return sources
