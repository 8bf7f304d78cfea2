"""Every format opens a file as a `Source`, and `load` reads the wanted leads and span from it as a `Record`."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from .channels import Channel, channel_names, choose_channels, listed, screen
from .record import Record
from .units import millivolts

MAX_SAMPLES = 600_000_000  # over all leads: a day of 12 leads at 500 Hz fits
MAX_CHANNELS = 64  # A table or array with more columns than this is not one recording.
MIN_FS, MAX_FS = 20.0, 100_000.0
PASS_FS = "pass the sampling rate in Hz with --fs (fs=)"
BLOCK = 2**19  # samples decoded at a time, which bounds the memory needed beyond the result
_PASS_SPAN = "read a part with --start and --stop (start=, stop=)"
ONLY_MEDIANS = "the file holds median beats, but no rhythm strip; export it again with the rhythm strip"
# Einthoven's and Goldberger's laws: the weights of leads I and II
_LIMB_LEADS = {"III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}


@dataclass(frozen=True)
class Source:
    """An open file.

    Attributes:
        channels: What the file holds.
        fill: `fill(out, chosen, first)` writes the channels `chosen`, from sample `first` on and in their own units,
            into `out`, which is `(len(chosen), samples)` and starts as NaN.
        warnings: What the user should know of the file. `fill` may add to them.
        recorded: Where there are samples, as (start, length) in seconds, if the file has gaps that take up no space.
    """

    channels: list[Channel]
    fill: Callable[[np.ndarray, list[int], int], None]
    warnings: list[str] = field(default_factory=list)
    recorded: Sequence[tuple[float, float]] = ((0, math.inf),)


def in_turn(sources: Sequence[Source]) -> Source:
    """Join recordings that were made one after another into one source, in which each is a strip of its own."""
    places = [(strip, i) for strip, source in enumerate(sources) for i in range(len(source.channels))]

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        sources[places[chosen[0]][0]].fill(out, [places[i][1] for i in chosen], first)

    return Source([sources[strip].channels[i]._replace(strip=strip) for strip, i in places], fill)


def agree(fs: float, other: float) -> bool:
    """Whether two rates are the same but for rounding and a clock's drift."""
    return math.isclose(fs, other, rel_tol=0.01)


def is_mostly_gaps(missing: float, present: float) -> bool:
    """Whether a lead's gaps are past the limit, which keeps a false time or length from filling the memory."""
    return missing > 10_000_000 + 10 * present


def overlaps(pieces: Iterable[tuple[int, int]], first: int, count: int) -> Iterator[tuple[int, slice, slice]]:
    """Find the pieces, each a start and a length, that overlap the span of `count` samples from `first` on.

    Yields each such piece's index, then the overlap as a slice of the piece and as a slice of the span.
    """
    for i, (start, length) in enumerate(pieces):
        begin, end = max(start, first), min(start + length, first + count)
        if begin < end:
            yield i, slice(begin - start, end - start), slice(begin - first, end - first)


def load(source: Source, name: str, fs: float | None, leads: Sequence[str] | None, start: float, stop: float) -> Record:
    """Read the chosen leads of `source` between two times in seconds, in mV where their unit is known."""
    choice, names = choose_channels(source.channels, leads), channel_names(source.channels)
    if others := listed(names, choice.elsewhere):
        source.warnings.append(f"the file holds several recordings; for the others ({others}) pass --leads (leads=)")
    rate = source.channels[choice.channels[0]].fs
    if not MIN_FS <= rate <= MAX_FS:
        raise ValueError(f"the sampling rate must be between {MIN_FS:g} and {MAX_FS:g} Hz, got {rate:g}")
    if fs is not None and not agree(fs, rate):
        raise ValueError(f"the file gives a sampling rate of {rate:g} Hz, not {fs:g}; leave out --fs (fs=)")

    samples = max(source.channels[i].samples for i in choice.channels)
    first, last = (round(min(time * rate, samples)) for time in (start, stop))
    if first >= last:
        raise ValueError(f"there are no samples from {start:g} s on; the record lasts {samples / rate:g} s")
    chosen, warnings = screen(choice, names, rate, samples, partial(_read, source, choice.channels))
    source.warnings.extend(warnings)
    if (size := len(chosen) * (last - first)) > MAX_SAMPLES:
        raise ValueError(f"{size:,} samples are past the limit of {MAX_SAMPLES:,}; {_PASS_SPAN} or --leads (leads=)")
    present = sum(max(0, min((at + length) * rate, last) - max(at * rate, first)) for at, length in source.recorded)
    if is_mostly_gaps(missing := last - first - present, present):
        raise ValueError(f"{missing:,.0f} missing samples are past the limit for gaps; {_PASS_SPAN}")

    signal = _read(source, chosen, first, last - first)
    units = ["mV" if millivolts(source.channels[i].unit) else "unknown" for i in chosen]
    return Record(signal, float(fs or rate), [names[i] for i in chosen], units, name, first, rate if fs else None)


def _read(source: Source, chosen: list[int], first: int, count: int) -> np.ndarray:
    signal = np.full((len(chosen), count), np.nan)
    with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is a gap
        source.fill(signal, chosen, first)
        for lead, i in zip(signal, chosen, strict=True):
            lead *= millivolts(source.channels[i].unit) or 1.0
            lead[np.isinf(lead)] = np.nan
    return signal


class Lead(NamedTuple):
    """A signal that was decoded whole. Leads with equal rate, length and `start`, which is any key, form a strip."""

    name: str
    unit: str
    fs: float
    values: np.ndarray
    start: object = 0
    coded: bool = False  # whether the format says that it is an ECG lead
    default: bool = True  # False if it is read only by name


def open_leads(leads: Sequence[Lead], warnings: Sequence[str] = ()) -> Source:
    """Make a source of leads that are already decoded, with the longest strip first.

    If that strip stores only I and II of the limb leads, the other four are computed for a user who names them.
    """
    strips: dict[object, int] = {}
    leads = sorted(leads, key=lambda lead: (not lead.default, -len(lead.values) / lead.fs if lead.fs else 0))
    channels = []
    for name, unit, fs, values, start, coded, default in leads:
        strip = strips.setdefault((start, fs, len(values)), len(strips))
        channels.append(Channel(name, unit, fs, len(values), default=default, strip=strip, coded=coded))
    terms = [{i: 1.0} for i in range(len(leads))]
    stored = {channel.name: i for i, channel in enumerate(channels) if not channel.strip}
    sizes = {stored[name]: millivolts(leads[stored[name]].unit) or 0 for name in ("I", "II") if name in stored}
    for name, weights in _LIMB_LEADS.items():
        if len(sizes) == 2 and all(sizes.values()) and name not in stored:
            channels.append(channels[stored["I"]]._replace(name=name, unit="mV", default=False))
            terms.append({i: size * weight for (i, size), weight in zip(sizes.items(), weights, strict=True)})

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        for lead, i in zip(out, chosen, strict=True):
            lead[:] = sum(weight * leads[j].values[first : first + len(lead)] for j, weight in terms[i].items())

    return Source(channels, fill, list(warnings))
