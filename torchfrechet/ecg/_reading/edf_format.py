"""EDF, EDF+ and BDF files: a header of fixed fields, then data records that hold a stretch of each signal in turn.

edfio is not used. It silently leaves a signal uncalibrated if a range is written as `32767.0` or `-1,5`, or padded with
NULs. It does not say where the pauses of an EDF+D file lie. And it decodes all of a BDF file at once, which takes 1 GB
for a day on two leads; fed a block at a time, it is up to three times as slow as this module.
"""

import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from .channels import Channel
from .decoding import field_text, int24, number
from .source import BLOCK, Source, overlaps

_BDF = b"\xffBIOSEMI"
_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)  # their widths; each field is listed for all signals before the next
_ONSET = re.compile(rb"([-+]\d{1,15}(?:\.\d*)?)[\x14\x15]")
_SLIP = 0.001  # s; onsets are rounded, so a smaller step is no pause


class _Signal(NamedTuple):
    label: str
    unit: str
    ranges: list[str]  # the physical minimum and maximum, then the digital ones
    length: int  # samples in a data record
    offset: int  # samples before it in a data record


def is_edf(head: bytes) -> bool:
    size, count = field_text(head[184:192]), field_text(head[252:256])
    adds_up = size.isdecimal() and count.isdecimal() and int(size) == 256 * (int(count) + 1)
    return adds_up and head.startswith((b"0", _BDF))


def open_edf(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Open an EDF or BDF file, without loading its samples."""
    with path.open("rb") as file:
        head = file.read(256)
        signals = _read_signals(file, int(field_text(head[252:256])), encoding)
    width = 3 if head.startswith(_BDF) else 2
    notes = [signal for signal in signals if signal.label.endswith("DF Annotations")]
    waves = [signal for signal in signals if not signal.label.endswith("DF Annotations")]
    if not any(signal.length for signal in waves):
        raise ValueError("the file holds no signals")
    duration = number(field_text(head[244:252]), "the duration of a data record")
    if duration <= 0:
        raise ValueError(f"the duration of a data record must be positive, got {duration:g}")

    offset, size = 256 * (len(signals) + 1), width * sum(signal.length for signal in signals)
    held, rest = divmod(path.stat().st_size - offset, size)
    if not held:
        raise ValueError("the file is cut short before the end of its first data record")
    claimed = number(field_text(head[236:244]), "the number of data records")
    warnings = []
    if rest or 0 < claimed != held:  # a recorder that was never stopped claims -1
        fault = "longer than its header says" if 0 < claimed <= held else "cut short"
        claim = f" of {claimed:,.0f}" * (claimed > held)
        warnings.append(f"the file is {fault}; read its {held:,} whole data records{claim} ({held * duration:g} s)")
    records = np.asarray(np.memmap(path, "u1", "r", offset, (held, size)))

    def part(signal: _Signal) -> np.ndarray:
        return records[:, width * signal.offset : width * (signal.offset + signal.length)]

    begins, onsets = [0], [0.0]
    if head[193:197] == b"DF+D":
        if not notes:
            raise ValueError("the recording is discontinuous (EDF+D), but has no annotations that time its parts")
        begins, onsets = _runs(part(notes[0]), duration)
    runs = list(zip(onsets, np.diff(begins, append=held).tolist(), strict=True))

    def pieces(signal: _Signal) -> list[tuple[int, int]]:
        return [(round(onset * signal.length / duration), length * signal.length) for onset, length in runs]

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        for lead, signal in zip(out, (waves[i] for i in chosen), strict=True):
            gain, zero = _calibration(signal)
            for run, within, span in overlaps(pieces(signal), first, len(lead)):
                _decode(lead[span], part(signal)[begins[run] :], within.start, width)
            lead += zero
            lead *= gain

    channels = [
        Channel(
            wave.label, wave.unit, wave.length / duration, round((runs[-1][0] / duration + runs[-1][1]) * wave.length)
        )
        for wave in waves
    ]
    return Source(channels, fill, warnings, [(onset, length * duration) for onset, length in runs])


def _read_signals(file: BinaryIO, count: int, encoding: str | None) -> list[_Signal]:
    fields = [[file.read(width) for _ in range(count)] for width in _FIELDS]
    if file.tell() < 256 * (count + 1):
        raise ValueError("not a valid EDF file: it is cut short within its header")
    signals, offset = [], 0
    for texts in zip(*fields, strict=True):
        label, unit = field_text(texts[0], encoding), field_text(texts[2], encoding)
        *ranges, _, samples = (field_text(text, "ascii") for text in texts[3:9])
        length = number(samples, f"the number of samples of {label}")
        if length < 0 or length % 1:
            raise ValueError(f"the number of samples of {label} must be a whole number, got {length:g}")
        signals.append(_Signal(label, unit, ranges, int(length), offset))
        offset += int(length)
    return signals


def _calibration(signal: _Signal) -> tuple[float, float]:
    """The gain and offset that turn a sample into `(sample + offset) * gain` in the signal's unit."""
    low, high, lowest, highest = (number(text, f"the range of {signal.label}") for text in signal.ranges)
    if low == high or lowest == highest:
        raise ValueError(f"the range of {signal.label} is empty")
    gain = (high - low) / (highest - lowest)
    return gain, high / gain - highest


def _runs(notes: np.ndarray, duration: float) -> tuple[list[int], list[float]]:
    """The first data record of each stretch between pauses, and its time in seconds from the first of all."""
    begins: list[int] = []
    onsets: list[float] = []
    for i, note in enumerate(notes):
        if not (match := _ONSET.match(note[:64].tobytes())):
            raise ValueError(f"data record {i + 1} of the discontinuous recording (EDF+D) does not give its time")
        pause = float(match[1]) - onsets[-1] - (i - begins[-1]) * duration if i else np.inf
        if pause < -_SLIP:
            raise ValueError(f"data record {i + 1} of the discontinuous recording (EDF+D) overlaps the one before")
        if pause > _SLIP:
            begins.append(i)
            onsets.append(float(match[1]))
    return begins, [onset - onsets[0] for onset in onsets]


def _decode(out: np.ndarray, records: np.ndarray, first: int, width: int) -> None:
    """Fill `out` from sample `first` on of one signal's bytes, which are `(data records, width * samples)`."""
    count = records.shape[1] // width
    step = max(BLOCK, count)
    for begin in range(0, len(out), step):
        block = out[begin : begin + step]
        record, skipped = divmod(first + begin, count)
        data = records[record : record - (-(skipped + len(block)) // count)].ravel()
        block[:] = (data.view("<i2") if width == 2 else int24(data))[skipped : skipped + len(block)]
