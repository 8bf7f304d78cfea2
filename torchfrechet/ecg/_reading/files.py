"""From a path to a record."""

import math
import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

from .decoding import check_encoding
from .formats import SUFFIXES, identify
from .packing import head_of, unpacked
from .paths import beside, local_path, naming, record_name, warn
from .record import Record
from .source import MAX_FS, MIN_FS, load
from .wfdb_format import is_header, parts_of


def read_record(
    path: str | os.PathLike[str],
    *,
    fs: float | None = None,
    leads: str | Sequence[str] | None = None,
    start: float | None = None,
    stop: float | None = None,
    encoding: str | None = None,
) -> Record:
    """Read the ECG in a file, whose format is told from its content.

    The formats are WFDB, EDF and BDF, GE MUSE and Philips XML, HL7 aECG, DICOM, Biopac, MATLAB, `.npy` and text
    tables. A single file may be under gzip.

    Args:
        path: A local file. A WFDB record may be named with or without `.hea`.
        fs: The sampling rate in Hz, for a file that gives none. It must agree, within 1 %, with one that it gives.
        leads: The names of the channels to read, in any letter case. By default, those that hold an ECG.
        start: Where to begin, in seconds from the first sample.
        stop: Where to end, in seconds from the first sample. Past the end of the record, it means the end.
        encoding: That of a text or XML file, or of a WFDB or EDF header, such as `"gbk"`. By default it is one of the
            UTF encodings or else Windows-1252, which may garble a name but no number.

    Returns:
        The record, whose signal is `(leads, samples)`, in mV where the file's unit is known and NaN in gaps.

    Raises:
        FileNotFoundError: The file, or one that its header names, is missing.
        ValueError: The file is damaged, ambiguous or past a limit. The message says which, and what to pass.

    Warns:
        UserWarning: The file is cut short, fails its checksum, or holds further recordings.
    """
    for name, value in {"fs": fs, "start": start, "stop": stop}.items():
        if value is not None and not isinstance(value, Real):
            raise TypeError(f"{name} must be a number, got {value!r}")
    if fs is not None and not MIN_FS <= fs <= MAX_FS:
        raise ValueError(f"fs must be between {MIN_FS:g} and {MAX_FS:g} Hz, got {fs:g}")
    start, stop = start or 0.0, math.inf if stop is None else stop
    if not 0 <= start < stop:
        raise ValueError(f"start and stop must be seconds with 0 <= start < stop, got {start:g} and {stop:g}")
    if leads is not None:
        leads = [leads] if isinstance(leads, str) else list(leads)
        if not leads or not all(isinstance(lead, str) for lead in leads):
            raise ValueError(f"leads must be one or more names, got {leads!r}")
    check_encoding(encoding)

    file = local_path(path)
    with naming(file):
        file = main_file(file)
        kind = identify(head_of(file), file.suffix, encoding)
        with unpacked(file, kind.max_bytes, kind.name) as plain:
            source = kind.open(plain, fs, encoding)
            record, warnings = load(source, record_name(file), fs, leads, start, stop), source.warnings
            del source  # it may map the unpacked copy, which Windows could then not remove
    warn(file, warnings)
    return record


def main_file(path: Path) -> Path:
    """The file to open for `path`: the header, if it names a WFDB record or another of a record's files."""
    suffix = path.suffix.lower()
    if (suffix in SUFFIXES or suffix in (".xml", ".gz")) and path.is_file():
        header = beside(path, f"{path.stem}.hea")
        return header if suffix == ".mat" and path in parts_of(header) else path
    if path.name and (header := beside(path, f"{path.name}.hea")).is_file():
        return header
    if path.is_dir():
        raise ValueError("this is a folder, not a record")
    if not path.is_file():
        raise FileNotFoundError("no such file or WFDB record")
    return header if (header := beside(path, f"{path.stem}.hea")).is_file() else path


def record_files(main: Path) -> list[Path]:
    """The files that a record's samples come from, its `main_file` first."""
    parts = parts_of(main) if is_header(main) else []
    return [main, *parts, *(file for part in parts if is_header(part) for file in parts_of(part))]
