"""WFDB annotation files: 16-bit words, each a code in its upper six bits and a step in time in the rest."""

import os
import re
from pathlib import Path

import numpy as np

from ..decoding import number
from ..packing import check_size
from ..paths import beside, local_path, naming, warn
from .header import read_header

BEAT_SYMBOLS = tuple("NLRBAaJSVrFejnE/fQ?")
_SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'  # by code
_NOTE, _SKIP, _CHANNEL, _AUX = 22, 59, 62, 63  # 60 and 61 set fields that we do not need
_SAME_BEAT = 0.15  # s within which marks on different channels are of one beat, as in ANSI/AAMI EC57
_MAX_BYTES = 20_000_000  # three months of beats


def read_peaks(path: str | os.PathLike[str], annotator: str, fs: float) -> np.ndarray:
    """The beats that an annotator marked in the record `path`, as increasing sample indices at `fs` Hz.

    `annotator` is the annotation file's suffix, such as `"atr"`. Indices count from the start of the whole record.
    A beat that is marked on several channels counts once, where the channel with the most marks has it.
    """
    samples, symbols, channels, _ = _read(path, annotator, fs)
    is_beat = np.isin(symbols, BEAT_SYMBOLS)
    if not is_beat.any():
        raise ValueError(f"{_find_file(local_path(path), annotator)}: the file marks no beats")
    by_channel = [np.unique(samples[is_beat & (channels == channel)]) for channel in np.unique(channels)]
    peaks, *others = sorted(by_channel, key=len, reverse=True)
    for marks in others:
        before, after = (np.searchsorted(peaks, marks + side * _SAME_BEAT * fs) for side in (-1, 1))
        peaks = np.union1d(peaks, marks[before == after])
    return peaks


def read_annotations(path: str | os.PathLike[str], annotator: str, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """The sample index at `fs` Hz and the symbol of each of an annotator's marks, beats or not, in the file's order."""
    samples, symbols, _, _ = _read(path, annotator, fs)
    return samples, symbols


def read_rhythms(path: str | os.PathLike[str], annotator: str, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """The sample index at `fs` Hz at which each marked rhythm starts, and its name, such as `"(AFIB"`."""
    samples, symbols, _, texts = _read(path, annotator, fs)
    is_rhythm = (symbols == "+") & np.char.startswith(texts, "(")
    return samples[is_rhythm], texts[is_rhythm]


def _read(path: str | os.PathLike[str], annotator: str, fs: float) -> tuple[np.ndarray, ...]:
    """Each mark's sample, symbol, channel and the start of its text."""
    file = _find_file(local_path(path), annotator)
    with naming(file):
        check_size(file.stat().st_size, _MAX_BYTES, "an annotation file")
        times, codes, channels, texts, notes, is_whole = _decode(file.read_bytes())
        symbols = dict(enumerate(_SYMBOLS))
        rate = None
        for note in notes:
            if match := re.match(r"## time resolution:\s*(\S+)", note):
                rate = number(match[1], "the time resolution")
            elif "## annotation type definitions" in notes and (match := re.match(r"(\d+) (\S+) ", note)):
                symbols[int(match[1])] = match[2]
        if not rate:
            header = beside(file, f"{file.stem}.hea")
            rate = read_header(header, fs).fs if header.is_file() else fs
        if not rate > 0 or min(times, default=0) < 0:
            raise ValueError("not a valid WFDB annotation file: its times are negative")
    if not is_whole:
        warn(file, ["the annotation file is cut short or damaged: it does not end with its end mark"])
    samples = np.rint(np.array(times) * (fs / rate)).astype(np.int64)
    names = np.array([symbols.get(code, " ") for code in codes], dtype=str)
    return samples, names, np.array(channels), np.array(texts, dtype="U8")


def _find_file(record: Path, annotator: str) -> Path:
    annotator = annotator.removeprefix(".")
    if not re.fullmatch(r"[\w-]+", annotator):
        raise ValueError(f"annotator must be a file suffix such as 'atr', got {annotator!r}")
    names = [record.name, record.stem] if not record.is_file() else [record.stem, record.name]
    files = [beside(record, f"{name}.{annotator}") for name in names]
    if not (file := next(filter(Path.is_file, files), None)):
        raise FileNotFoundError(f"{files[0]}: no such annotation file")
    return file


def _decode(data: bytes) -> tuple[list[int], list[int], list[int], list[str], list[str], bool]:
    """The marks' times, codes, channels and texts, the opening notes on the file, and whether it ends well."""
    words = np.frombuffer(data, "<u2", len(data) // 2).tolist()
    times: list[int] = []
    codes: list[int] = []
    channels: list[int] = []
    texts: list[str] = []
    notes = []
    time = at = channel = 0
    is_opening_note = False
    while at < len(words) and words[at]:
        code, value = divmod(words[at], 1024)
        at += 1
        if code == _SKIP:  # a signed step of 32 bits follows, its upper half first
            time += int.from_bytes(data[2 * at + 2 : 2 * at + 4] + data[2 * at : 2 * at + 2], "little", signed=True)
            at += 2
        elif code == _AUX:
            text = data[2 * at : 2 * at + value].decode("latin-1").rstrip("\0")
            if is_opening_note:
                notes.append(text)
            elif texts:
                texts[-1] = text
            at += (value + 1) // 2
        elif code == _CHANNEL:  # of the mark before, and of all later ones
            channel = value
            if channels and not is_opening_note:
                channels[-1] = channel
        elif code < _SKIP:
            time += value
            is_opening_note = code == _NOTE and time == 0
            if code and not is_opening_note:
                times.append(time)
                codes.append(code)
                channels.append(channel)
                texts.append("")
    return times, codes, channels, texts, notes, at < len(words) and not data[2 * at :].strip(b"\0\x1a")
