"""WFDB records, through wfdb."""

import codecs
import re
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .channels import Channel
from .paths import parsing
from .source import BLOCK, Source
from .units import millivolts

_MAX_HEADER_BYTES = 10_000_000
# The FLAC formats have no fixed size, and so are not listed.
_BITS = {"8": 8, "80": 8, "310": 10, "311": 10, "212": 12, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32}


def import_wfdb() -> ModuleType:
    """Import wfdb, without the deprecation warnings that it sets off in pandas."""
    with warnings.catch_warnings(action="ignore"):
        import wfdb
    return wfdb


def record_name(path: Path) -> str:
    """The name that wfdb takes for one of a record's files. It is absolute, so that wfdb looks on this disk only."""
    name = str(path.absolute().with_suffix(""))
    if "::" in name:
        raise ValueError("wfdb takes '::' in a path for a chain of URLs; rename the file or folder")
    return name


def read_header(path: Path) -> Any:
    """The header in the `.hea` file `path`."""
    if not path.is_file():
        raise FileNotFoundError(f"the header {path.name} is missing")
    name = record_name(path)
    if path.stat().st_size > _MAX_HEADER_BYTES:
        raise ValueError(f"{path.name} is past the limit of {_MAX_HEADER_BYTES:,} bytes for a header")
    with parsing("WFDB header"):
        header = import_wfdb().rdheader(name)
        # wfdb puts its defaults in the place of a rate or length that it cannot parse.
        stated = [float(field.split(b"/")[0]) for field in _lines(path)[0].split()[2:4]]
    if not header.fs > 0 or not np.allclose(stated, [header.fs, float(header.sig_len or 0)][: len(stated)]):
        raise ValueError(f"the first line of {path.name} must give a positive sampling rate and length, in digits")
    return header


def _lines(path: Path) -> list[bytes]:
    """A header's lines, without its comments."""
    lines = map(bytes.strip, path.read_bytes().removeprefix(codecs.BOM_UTF8).splitlines())
    return [line for line in lines if line and not line.startswith(b"#")]


def open_wfdb(path: Path) -> Source:
    """Open the record whose header is `path`."""
    header = read_header(path)
    return _open_segments(path, header) if hasattr(header, "seg_name") else _open_single(path, header)


def _open_single(path: Path, header: Any) -> Source:
    channels = _channels(path, header)
    frames = _count_frames(path, header)

    def decode(chosen: list[int], begin: int, end: int | None) -> np.ndarray:
        with parsing("WFDB record"):
            part = import_wfdb().rdrecord(record_name(path), begin, end, chosen, smooth_frames=False)
        return np.array(part.e_p_signal)

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        per_frame = header.samps_per_frame[chosen[0]]
        last = first + out.shape[1]
        # wfdb cannot start midway in a file of differences (format 8) or of unstated length.
        if "8" in header.fmt or not header.sig_len:
            out[:] = decode(chosen, 0, None)[:, first:last]
            return
        step = max(1, BLOCK // sum(header.samps_per_frame)) * per_frame
        for begin in range(first, last, step):
            end = min(begin + step, last)
            block = decode(chosen, begin // per_frame, -(-end // per_frame))
            out[:, begin - first : end - first] = block[:, begin % per_frame :][:, : end - begin]

    return Source(channels, frames / header.fs, fill)


def _open_segments(path: Path, header: Any) -> Source:
    """Join segments here, because wfdb holds them all in memory twice and refuses a change of unit."""
    starts = np.cumsum([0, *header.seg_len], dtype=object)
    if header.sig_len not in (None, starts[-1]):
        raise ValueError(f"the header claims {header.sig_len:,} samples, but its segments hold {starts[-1]:,}")
    files = {name: path.with_name(f"{name}.hea") for name in header.seg_name if name != "~"}
    headers = {name: read_header(file) for name, file in files.items()}
    if not headers or any(hasattr(part, "seg_name") for part in headers.values()):
        raise ValueError("the header must list segments that are plain records")
    layout = next(iter(files))
    channels = _channels(files[layout], headers[layout])

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        per_frame = headers[layout].samps_per_frame[chosen[0]]
        for name, start, stop in zip(header.seg_name, starts * per_frame, starts[1:] * per_frame, strict=False):
            begin, end = max(start, first), min(stop, first + out.shape[1])
            if name == "~" or begin >= end:
                continue
            segment = _open_single(files[name], headers[name])
            if round(segment.duration * header.fs) * per_frame != stop - start:
                raise ValueError(f"segment {name} does not have the length that the header claims")
            names = [channel.name for channel in segment.channels]
            for row, i in enumerate(chosen):
                if header.layout == "fixed" or channels[i].name in names:
                    j = i if names[i : i + 1] == [channels[i].name] else _position(channels[i].name, names, name)
                    part = out[row : row + 1, begin - first : end - first]
                    scale = _conversion(segment.channels[j], channels[i], name)
                    segment.fill(part, [j], begin - start)
                    part *= scale

    return Source(channels, starts[-1] / header.fs, fill)


def _position(lead: str, leads: list[str], segment: str) -> int:
    if lead not in leads:
        raise ValueError(f"segment {segment} lacks lead {lead}")
    return leads.index(lead)


def _conversion(channel: Channel, target: Channel, segment: str) -> float:
    """The factor that puts a segment's `channel` in the unit of the record's."""
    size, target_size = millivolts(channel.unit), millivolts(target.unit)
    if channel.fs != target.fs or (target_size and not size):
        raise ValueError(f"lead {target.name} changes its rate or unit in segment {segment}")
    return size / target_size if size and target_size else 1.0


def _channels(path: Path, header: Any) -> list[Channel]:
    if len(header.sig_name or []) != header.n_sig:
        raise ValueError(f"{path.name} claims {header.n_sig} signals, but describes {len(header.sig_name or [])}")
    return [
        Channel(header.sig_name[i] or "", _unit(line, header.units[i]), header.fs * header.samps_per_frame[i])
        for i, line in enumerate(_lines(path)[1 : header.n_sig + 1])
    ]


def _unit(line: bytes, unit: str) -> str:
    """The unit on a signal's header line. wfdb reads µV as V, and an uncalibrated signal (no gain, or 0) as mV."""
    gain = b"".join(line.split()[2:3])
    if re.fullmatch(rb"[0.]*([(/].*)?", gain) and millivolts(unit):
        return ""
    return "uV" if re.search(rb"/(\xc2?\xb5|\xce\xbc)[vV]$", gain) else unit


def _count_frames(path: Path, header: Any) -> int:
    """The record's length in frames, checked against the size of its signal files."""
    frames = header.sig_len
    for name in dict.fromkeys(header.file_name or []):
        if name == "~":
            continue
        if not path.with_name(name).is_file():
            raise FileNotFoundError(f"the signal file {name} is missing")
        signals = [i for i, file in enumerate(header.file_name) if file == name]
        bits = sum(_BITS.get(header.fmt[i], 0) * header.samps_per_frame[i] for i in signals)
        if bits:
            if header.fmt[signals[0]] in ("310", "311"):
                bits = bits * 16 / 15  # three samples take 32 bits
            held = max(0, int(8 * (path.with_name(name).stat().st_size - (header.byte_offset[signals[0]] or 0)) / bits))
            frames = held if frames is None else frames
            if frames > held:
                raise ValueError(f"the header claims {frames:,} samples a signal, but {name} holds {held:,}")
    return frames or 0
