"""Biopac AcqKnowledge files, through bioread."""

import io
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .channels import Channel
from .decoding import optional, parsing
from .packing import check_ratio, inflate
from .source import BLOCK, Source, overlaps

_REVISIONS = range(30, 300)  # AcqKnowledge 2.0 wrote 30, and 5.0 writes 132
_MAX_READS = 4000  # one for each header, and two for each marker
_MAX_PATTERN = 2**20  # bioread builds a table of the channels' interleaving, which coprime rates would make huge


class _Headers(io.BufferedReader):
    """A file that limits the number and size of reads, since bioread trusts every count and length in a header."""

    reads = 0

    def read(self, size: int | None = -1, /) -> bytes:
        self.reads += 1
        if self.reads > _MAX_READS:
            raise ValueError(f"its headers and markers are past the limit of {_MAX_READS // 2:,}")
        if size is None or not 0 <= size <= BLOCK:  # a text, which we do not need
            self.seek(max(size or 0, 0), io.SEEK_CUR)
            return b""
        return super().read(size)


def is_biopac(head: bytes) -> bool:
    """Whether a file begins with a revision, a header's length, a number of channels and a sampling interval."""
    for order in "<>" if len(head) >= 24 else "":
        revision, length, channels, interval = struct.unpack_from(f"{order}2xiih4xd", head)
        if revision in _REVISIONS and 24 < length < 2**20 and 0 < channels < 1000 and 1e-6 < interval < 1e9:
            return True
    return False


def open_biopac(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Open an `.acq` file, without loading its samples."""
    bioread = optional("bioread", "Biopac")
    with parsing("Biopac file", quote=False), _Headers(io.FileIO(path)) as file:
        reader = bioread.reader_for_streaming(file)
    # Markers follow the samples, so only a compressed file, which keeps its samples last, needs to be read past them.
    if reader.datafile is None or (reader.is_compressed and not reader.channel_compression_headers):
        raise ValueError(f"not a valid Biopac file: it is damaged, or past the limit of {_MAX_READS // 2:,} markers")
    signals = reader.datafile.channels
    _check_claims(reader, path.stat().st_size)

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        with parsing("Biopac file"), path.open("rb") as reader.acq_file:
            for row, start, stored in (_inflated if reader.is_compressed else _streamed)(reader, chosen):
                signal = signals[chosen[row]]
                for _, within, span in overlaps([(start, len(stored))], first, out.shape[1]):
                    out[row, span] = stored[within] * float(signal.raw_scale_factor) + signal.raw_offset

    return Source([Channel(s.name, s.units, s.samples_per_second, s.point_count) for s in signals], fill)


def _check_claims(reader: Any, size: int) -> None:
    signals = reader.datafile.channels
    dividers = [signal.frequency_divider for signal in signals]
    if min(dividers) < 1 or math.lcm(*dividers) * len(signals) > _MAX_PATTERN:
        raise ValueError("not a valid Biopac file: its channels' rates have no common period within the limit")
    if not all(s.point_count >= 0 and math.isfinite(s.raw_scale_factor + s.raw_offset) for s in signals):
        raise ValueError("not a valid Biopac file: a channel's length or scale is damaged")
    claimed = sum(signal.data_length for signal in signals)
    if reader.is_compressed:
        check_ratio(claimed, size)
    elif claimed > (held := size - reader.data_start_offset):
        raise ValueError(f"the file is cut short: it claims {claimed:,} bytes of samples, and it holds {held:,}")


def _streamed(reader: Any, chosen: list[int]) -> Iterator[tuple[int, int, np.ndarray]]:
    """Stretches of the channels `chosen`: the place of each in `chosen`, its first sample, and its stored values."""
    for buffers in reader.stream(chosen):
        for row, i in enumerate(chosen):
            yield row, buffers[i].channel_slice.start, buffers[i].buffer


def _inflated(reader: Any, chosen: list[int]) -> Iterator[tuple[int, int, np.ndarray]]:
    """The same for a compressed file, which bioread would unpack without a limit."""
    size = reader.acq_file.seek(0, io.SEEK_END)
    for row, i in enumerate(chosen):
        header, signal = reader.channel_compression_headers[i], reader.datafile.channels[i]
        reader.acq_file.seek(header.compressed_data_offset)
        data = inflate(reader.acq_file.read(min(header.compressed_data_len, size)), signal.data_length + BLOCK)
        yield row, 0, np.frombuffer(data, signal.dtype, signal.point_count)
