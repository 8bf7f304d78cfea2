"""The integers in a WFDB signal file, in each of the formats of the specification.

`wfdb.rdrecord` is not used. It cannot read samples without parsing the header itself, and it misreads or refuses
headers that we accept. Given a clean header and a link to the signal file in a temporary folder, it takes about four
times as long as this module, for ten seconds of ECG as for a day. Under pandas 3 it also warns when it is imported.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..decoding import int24, parsing
from .header import Signal


class _Packing(NamedTuple):
    """A format that packs `samples` of `bits` each into `size` bytes."""

    bits: int
    samples: int
    size: int
    decode: Callable[[np.ndarray], np.ndarray]  # from bytes to integers


def _signed(parts: list[np.ndarray], bits: int) -> np.ndarray:
    """The low `bits` of `parts`, taken in turn, as two's complement."""
    half = 1 << (bits - 1)
    return ((np.stack(parts, 1).ravel() & (2 * half - 1)) ^ half) - half


def _format_212(data: np.ndarray) -> np.ndarray:
    low, both, next_low = data.reshape(-1, 3).T.astype("i2")
    return _signed([low | (both & 15) << 8, next_low | (both >> 4) << 8], 12)


def _format_310(data: np.ndarray) -> np.ndarray:
    first, second = data.view("<u2").reshape(-1, 2).T.astype("i4")
    return _signed([first >> 1, second >> 1, first >> 11 | (second >> 11) << 5], 10)


def _format_311(data: np.ndarray) -> np.ndarray:
    return _signed([data.view("<i4") >> shift for shift in (0, 10, 20)], 10)


DIFFERENCES = 8  # the format whose bytes are steps from the sample before
_PACKINGS = {
    DIFFERENCES: _Packing(8, 1, 1, lambda data: data.view("i1")),
    80: _Packing(8, 1, 1, lambda data: (data ^ 0x80).view("i1")),
    16: _Packing(16, 1, 2, lambda data: data.view("<i2")),
    61: _Packing(16, 1, 2, lambda data: data.view(">i2")),
    160: _Packing(16, 1, 2, lambda data: (data.view("<u2") ^ 0x8000).view("i2")),
    24: _Packing(24, 1, 3, int24),
    32: _Packing(32, 1, 4, lambda data: data.view("<i4")),
    212: _Packing(12, 2, 3, _format_212),
    310: _Packing(10, 3, 4, _format_310),
    311: _Packing(10, 3, 4, _format_311),
}
_FLAC_BITS = {508: 8, 516: 16, 524: 24}


class SignalFile:
    """A file that holds `signals`, frame after frame."""

    def __init__(self, path: Path, signals: list[Signal]) -> None:
        self.path, self.signals = path, signals
        self.format, self.offset = signals[0].format, signals[0].offset
        self.width = sum(signal.per_frame for signal in signals)
        if self.format not in _PACKINGS | _FLAC_BITS or any(signal.format != self.format for signal in signals):
            formats = " and ".join(dict.fromkeys(str(signal.format) for signal in signals))
            raise ValueError(f"not a valid WFDB header: {path.name} cannot be of format {formats}")
        if not path.is_file():
            raise FileNotFoundError(f"the signal file {path.name} is missing")
        self.missing = -(1 << (_FLAC_BITS.get(self.format) or _PACKINGS[self.format].bits) - 1)  # marks a gap
        self.frames = self._count_flac() if self.format in _FLAC_BITS else self._count()

    def read(self, begin: int, end: int) -> np.ndarray:
        """The frames from `begin` to `end`, as `(frames, width)`."""
        if self.format in _FLAC_BITS:
            return self._read_flac(begin, end)
        _, samples, size, decode = _PACKINGS[self.format]
        count, (group, skipped) = (end - begin) * self.width, divmod(begin * self.width, samples)
        data = np.zeros(-(-(skipped + count) // samples) * size, "u1")  # the last group may be partly written
        with self.path.open("rb") as file:
            file.seek(self.offset + group * size)
            file.readinto(data.data)
        return decode(data)[skipped : skipped + count].reshape(-1, self.width)

    def _count(self) -> int:
        _, samples, size, _ = _PACKINGS[self.format]
        groups, rest = divmod(max(0, self.path.stat().st_size - self.offset), size)
        partial = rest // 2 if self.format == 310 else rest * samples // size
        return (groups * samples + partial) // self.width

    def _count_flac(self) -> int:
        """The frames that the stream claims, once the last of them has been found."""
        import soundfile

        with parsing("FLAC signal file"), self.path.open("rb") as file, soundfile.SoundFile(file) as sound:
            same_rate = len({signal.per_frame for signal in self.signals}) == 1
            if sound.format != "FLAC" or sound.channels != len(self.signals) or not same_rate:
                raise ValueError(f"{self.path.name} does not hold the signals that the header lists")
            try:
                sound.seek(sound.frames - 1)
                sound.read(1)[0]
            except (RuntimeError, IndexError):
                raise ValueError(f"{self.path.name} holds fewer than the {sound.frames:,} samples it claims") from None
            return max(0, sound.frames - self.offset) // self.signals[0].per_frame

    def _read_flac(self, begin: int, end: int) -> np.ndarray:
        import soundfile

        per_frame = self.signals[0].per_frame
        with parsing("FLAC signal file"), self.path.open("rb") as file, soundfile.SoundFile(file) as sound:
            sound.seek(self.offset + begin * per_frame)  # here the offset counts samples
            values = sound.read((end - begin) * per_frame, dtype="int32", always_2d=True)
            values >>= 32 - int(sound.subtype.removeprefix("PCM_").removeprefix("S"))
            return values.reshape(end - begin, per_frame, -1).swapaxes(1, 2).reshape(-1, self.width)
