"""Open a WFDB record, and join its segments if it has several."""

import math
from collections import defaultdict
from itertools import accumulate
from pathlib import Path

import numpy as np

from ..channels import Channel
from ..paths import beside
from ..source import BLOCK, Source, overlaps
from ..units import millivolts
from .header import Header, Signal, read_header
from .samples import DIFFERENCES, SignalFile


def open_wfdb(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Open the record whose header is `path`."""
    header = read_header(path, fs, encoding)
    return _open_segments(header, fs, encoding) if header.segments else open_signals(header, [])


def _open_segments(header: Header, fs: float | None, encoding: str | None) -> Source:
    """Open a multi-segment record. Every segment is opened at once, to check its length against its signal files."""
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


def channels_of(header: Header, frames: int) -> list[Channel]:
    """The signals of a record that lasts `frames`."""
    return [Channel(s.name, s.unit, header.fs * s.per_frame, frames * s.per_frame) for s in header.signals]


def open_signals(header: Header, warnings: list[str]) -> Source:
    """Open a record's signal files, and check its length against what they hold."""
    members: dict[str, list[int]] = defaultdict(list)
    for i, signal in enumerate(header.signals):
        if signal.format:
            members[signal.file].append(i)
    files = {
        name: SignalFile(beside(header.path, name), [header.signals[i] for i in members[name]]) for name in members
    }
    frames = header.frames or min((file.frames for file in files.values()), default=0)
    for name, file in files.items():
        if frames > file.frames:
            raise ValueError(f"the header claims {frames:,} samples a signal, but {name} holds {file.frames:,}")

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        rows = dict(zip(chosen, out, strict=True))
        for name, file in files.items():
            leads = {place: rows[i] for place, i in enumerate(members[name]) if i in rows}
            for signal in _fill(leads, file, first, frames) if leads else ():
                warnings.append(f"{signal.name or 'a signal'} fails its checksum: {name} was changed or is damaged")

    channels = channels_of(header, frames)
    channels = [channel._replace(default=bool(s.format)) for channel, s in zip(channels, header.signals, strict=True)]
    return Source(channels, fill, warnings)


def _fill(leads: dict[int, np.ndarray], file: SignalFile, first: int, frames: int) -> list[Signal]:
    """Fill `leads`, keyed by place in the file, from sample `first` on. Returns the signals that fail the checksum."""
    signals = {place: file.signals[place] for place in leads}
    for signal in signals.values():
        if not math.isfinite(signal.gain + signal.baseline + signal.initial * (file.format == DIFFERENCES)):
            raise ValueError(f"the gain or baseline of {signal.name or 'a signal'} is not a number")
    per_frame, count = next((signals[place].per_frame, len(lead)) for place, lead in leads.items())
    start = 0 if file.format == DIFFERENCES else first // per_frame
    stop = min(-(-(first + count) // per_frame) + max(signal.skew for signal in signals.values()), file.frames)
    columns = np.cumsum([0, *(signal.per_frame for signal in file.signals)])
    levels = {place: signal.initial for place, signal in signals.items()}
    sums = dict.fromkeys(signals, 0)
    step = max(1, BLOCK // file.width)
    for begin in range(start, stop, step):
        block = file.read(begin, min(begin + step, stop))
        for place, signal in signals.items():
            stored = block[:, columns[place] : columns[place + 1]].ravel()
            if file.format == DIFFERENCES:
                stored = levels[place] + np.cumsum(stored, dtype=float)
                levels[place] = stored[-1]
            sums[place] += int(stored.sum())
            values = (stored.astype(float) - signal.baseline) / signal.gain
            if file.format != DIFFERENCES:
                values[stored == file.missing] = np.nan
            for _, within, span in overlaps([((begin - signal.skew) * per_frame, len(values))], first, count):
                leads[place][span] = values[within]
    # A checksum covers the whole signal, so a part cannot be checked. Writers that keep none give 0.
    whole = start == 0 and stop == frames == file.frames
    return [s for place, s in signals.items() if whole and s.checksum and (sums[place] - s.checksum) % 2**16]
