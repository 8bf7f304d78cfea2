"""WFDB headers. Fields that we do not need, such as the date, may hold anything."""

import math
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..decoding import decode
from ..packing import check_size
from ..paths import beside
from ..units import millivolts

MAX_HEADER_BYTES = 10_000_000
_MAX_LINES = 100_000  # signals or segments; months of intensive care have a few thousand
_DEFAULT_FS, _DEFAULT_GAIN = 250.0, 200.0  # the specification's
_REAL = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_RECORD = re.compile(r"[^/\s]+(?:/(?P<segments>\d{1,12}))?\s+(?P<signals>\d{1,12})(?:\s+(\S+)(?:\s+(\S+).*)?)?")
_STORAGE = re.compile(r"(\d{1,3})(?:x(\d{1,12}))?(?::(\d{1,12}))?(?:\+(\d{1,18}))?")
_GAIN = re.compile(rf"({_REAL})?(?:\(({_REAL})\))?(?:/(.*?)(?:\(({_REAL})\))?)?")
_INTEGERS = 5  # fields between the gain and the name: resolution, zero, first value, checksum and block size


class Signal(NamedTuple):
    """A signal's line. A sample is `(stored - baseline) / gain` in `unit`."""

    file: str
    format: int  # 0 for a null signal, which has no samples
    per_frame: int
    skew: int  # frames by which its samples come late in the file
    offset: int  # bytes before the file's first sample
    name: str
    unit: str = ""
    gain: float = math.nan  # NaN if the line's calibration cannot be read
    baseline: float = 0.0
    initial: float = 0.0
    checksum: int = 0


class Header(NamedTuple):
    """A record's header, which lists either signals or segments."""

    path: Path
    fs: float  # frames a second
    frames: int  # 0 if unspecified
    signals: list[Signal]
    segments: list[tuple[str, int]]  # the name, "~" for a gap, and the frames of each


def is_header(path: Path) -> bool:
    return path.suffix.lower() == ".hea"


def read_header(path: Path, fs: float | None = None, encoding: str | None = None) -> Header:
    """The header in the file `path`. If it gives no rate, that of its fastest signal is `fs`, or else the default."""
    first, *lines = _lines(path, encoding) or [""]
    if not (record := _RECORD.fullmatch(first)):
        raise ValueError(f"not a valid WFDB header: {path.name} must begin with a name and a number of signals")
    rate, frames = (record[3] or str(fs or _DEFAULT_FS)).partition("/")[0], record[4] or "0"
    if not (re.fullmatch(_REAL, rate) and 0 < float(rate) < math.inf and re.fullmatch(r"\d{1,30}(\.0*)?", frames)):
        raise ValueError(f"the first line of {path.name} must give a positive sampling rate and length, in digits")
    kind = "segments" if record["segments"] else "signals"
    count = int(record[kind])
    if count > len(lines):
        described = (
            f"they are past the limit of {_MAX_LINES:,}" if len(lines) == _MAX_LINES else f"describes {len(lines)}"
        )
        raise ValueError(f"{path.name} claims {count} {kind}, but {described}")
    if any(re.match(r"(~|\S+\.(dat|mat))\s+\d", line, re.IGNORECASE) for line in lines[count:]):
        raise ValueError(f"{path.name} claims {count} {kind}, but describes more")
    header = Header(path, float(rate), int(frames.partition(".")[0]), [], [])
    if kind == "segments":
        return header._replace(segments=[_segment(line) for line in lines[:count]])
    signals = [_signal(line) for line in lines[:count]]
    per_frame = max((signal.per_frame for signal in signals), default=1) if fs and not record[3] else 1
    return header._replace(fs=header.fs / per_frame, signals=signals)


def parts_of(path: Path) -> list[Path]:
    """The segments' headers or the signal files that a header names, even if it is damaged."""
    with suppress(OSError, ValueError):
        first, *names = (line.split()[0] for line in _lines(path))
        files = (beside(path, name + ".hea" * ("/" in first)) for name in dict.fromkeys(names) if name != "~")
        return [file for file in files if file != path]
    return []


def _lines(path: Path, encoding: str | None = None) -> list[str]:
    """A header's lines, without its comments."""
    if not path.is_file():
        raise FileNotFoundError(f"the header {path.name} is missing")
    check_size(path.stat().st_size, MAX_HEADER_BYTES, "a WFDB header")
    text = decode(path.read_bytes(), encoding).replace("\r", "\n").replace("\x1a", "")  # DOS ends a file with 0x1a
    return [match[1].strip() for match in islice(re.finditer(r"(?m)^[ \t]*+([^\s#].*)", text), _MAX_LINES + 1)]


def _segment(line: str) -> tuple[str, int]:
    if not (match := re.fullmatch(r"([^/\\\s]+)\s+(\d{1,30})", line)):
        raise ValueError(f"not a valid WFDB header: {line[:40]!r} must give a segment's name and length")
    return match[1], int(match[2])


def _signal(line: str) -> Signal:
    file, storage, gain, rest = [*line.split(None, 3), "", "", ""][:4]
    if not (match := _STORAGE.fullmatch(storage)):
        raise ValueError(f"not a valid WFDB header: {line[:40]!r} must give a file and its format")
    code, per_frame, skew, offset = (int(field or 0) for field in match.groups())
    # Writers leave out numbers before the name, though the specification does not let them.
    if gain[:1].isalpha() and not re.match(r"(?i)(nan|inf)\b", gain) and not re.match(r"[-\d]", rest):
        gain, rest = "", f"{gain} {rest}".strip()
    fields: list[float] = []
    while len(fields) < _INTEGERS and (field := re.match(rf"({_REAL}|nan|NaN)(\s+|$)", rest)):
        fields.append(float(field[1]))
        rest = rest[field.end() :]
    signal = Signal(file, code * (file != "~"), per_frame or 1, skew, offset, rest)

    calibration = _GAIN.fullmatch(gain)
    if not calibration or (len(fields) < 3 and re.search(r"(^|\s)-?\d+\s+-?\d+(\s|$)", rest)):
        return signal._replace(unit=gain.partition("/")[2])
    size, unit = float(calibration[1] or 0), calibration[3] or "mV"
    zero = fields[1] if len(fields) > 1 else 0.0
    return signal._replace(
        unit=unit if size or not millivolts(unit) else "",  # a gain of 0 is uncalibrated, and read as the default
        gain=size or _DEFAULT_GAIN,
        baseline=float(calibration[2] or calibration[4] or zero),
        initial=fields[2] if len(fields) > 2 else zero,
        checksum=int(fields[3]) if len(fields) > 3 and math.isfinite(fields[3]) else 0,
    )
