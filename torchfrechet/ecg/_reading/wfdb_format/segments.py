"""A WFDB record, joined from its segments if it has several."""

from itertools import accumulate
from pathlib import Path

import numpy as np

from ..channels import Channel
from ..paths import beside
from ..source import Source, overlaps
from ..units import millivolts
from .header import Header, read_header
from .signals import channels_of, open_signals


def open_wfdb(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Open the record whose header is `path`."""
    header = read_header(path, fs, encoding)
    return _open_segments(header, fs, encoding) if header.segments else open_signals(header, [])


def _open_segments(header: Header, fs: float | None, encoding: str | None) -> Source:
    """Open every segment, so that no length is believed that the signal files do not bear out."""
    *starts, frames = accumulate((length for _, length in header.segments), initial=0)
    if header.frames not in (0, frames):
        raise ValueError(f"the header claims {header.frames:,} samples, but its segments hold {frames:,}")
    names = dict.fromkeys(name for name, _ in header.segments if name != "~")
    headers = {name: read_header(beside(header.path, f"{name}.hea"), fs, encoding) for name in names}
    if not headers or any(part.segments for part in headers.values()):
        raise ValueError("the header must list segments that are plain records")
    # A first segment of no length only lists the signals, and then the others may hold any of them.
    is_fixed = header.segments[0][1] > 0
    layout = next(iter(headers.values()))
    if layout.fs != header.fs:
        raise ValueError(f"the header gives a sampling rate of {header.fs:g} Hz, and its segments {layout.fs:g}")
    channels = channels_of(layout, frames)

    warnings: list[str] = []
    sources: dict[str, Source] = {}
    pieces = []
    for start, (name, length) in zip(starts, header.segments, strict=True):
        if name == "~" or not length:
            continue
        if name not in sources:
            sources[name] = open_signals(headers[name], warnings)
        pairs = zip(sources[name].channels, headers[name].signals, strict=True)
        if any(channel.samples != length * signal.per_frame for channel, signal in pairs):
            raise ValueError(f"segment {name} does not have the length that the header claims")
        if any(channel.default for channel in sources[name].channels):
            pieces.append((name, start, length))

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        per_frame = layout.signals[chosen[0]].per_frame
        spans = ((start * per_frame, length * per_frame) for _, start, length in pieces)
        for piece, within, span in overlaps(spans, first, out.shape[1]):
            name = pieces[piece][0]
            leads = [channel.name for channel in sources[name].channels]
            for row, i in enumerate(chosen):
                if channels[i].name in leads:
                    j = i if leads[i : i + 1] == [channels[i].name] else leads.index(channels[i].name)
                    scale = _conversion(sources[name].channels[j], channels[i], name)
                    sources[name].fill(out[row : row + 1, span], [j], within.start)
                    out[row, span] *= scale
                elif is_fixed:
                    raise ValueError(f"segment {name} lacks lead {channels[i].name}")

    return Source(channels, fill, warnings, [(start / header.fs, length / header.fs) for _, start, length in pieces])


def _conversion(channel: Channel, target: Channel, segment: str) -> float:
    """The factor that puts a segment's `channel` in the unit of the record's."""
    size, target_size = millivolts(channel.unit), millivolts(target.unit)
    if channel.fs != target.fs or (target_size and not size and channel.default):
        raise ValueError(f"lead {target.name} changes its rate or unit in segment {segment}")
    return size / target_size if size and target_size else 1.0
