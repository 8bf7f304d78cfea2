"""Decide which of a file's channels to read: by their names, and where names do not tell, by their signals."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._beats import screen_channels
from .._signal import MAX_FS, MAX_LEADS, MIN_FS
from .names import is_ambiguous, is_ecg, is_other, is_standard, merely_numbered, on_scalp, short_name
from .units import is_foreign, millivolts

PASS_LEADS = "choose with --leads (leads=)"
_MAX_LISTED = 12  # names in a message
# Channels that their names do not settle are judged on excerpts of the record.
_SECONDS = 30.0  # An excerpt is this long, which gives enough beats to find a QRS under noise.
_MAX_SAMPLES = 2**21  # It holds at most this many samples over all channels, to bound the memory.
_PLACES = (0.5, 0.1, 0.9)  # Excerpts start at these fractions of the record, since a lead may be off for a while.


class Channel(NamedTuple):
    """A signal as its file describes it. The name and unit are empty where the file gives none."""

    name: str
    unit: str
    fs: float
    samples: int
    waveform: bool = True  # False where the values show markers, flags or occasional readings
    default: bool = True  # False for what is read only by name: a derived lead, a null signal
    strip: int = 0  # which of the file's recordings it belongs to
    coded: bool = False  # True where the format itself says that it is an ECG lead, however it is spelt


class Choice(NamedTuple):
    """The channels that were chosen, as indices into those of the file."""

    channels: list[int]  # those to read, which share one rate and one strip
    unsure: list[int]  # those of them that neither a name nor a code shows to be leads
    elsewhere: list[int]  # leads of the file's other recordings, which the user should hear of


def channel_names(channels: Sequence[Channel]) -> list[str]:
    """A distinct name for each channel: unnamed ones are `ch1`, `ch2`, ... and a second `ECG` is `ECG#2`."""
    names = []
    seen: Counter[str] = Counter()
    for number, channel in enumerate(channels, 1):
        name = channel.name.strip() or f"ch{number}"
        seen[name.casefold()] += 1
        count = seen[name.casefold()]
        names.append(name if count == 1 else f"{name}#{count}")
    return names


def listed(names: Sequence[str], chosen: Sequence[int]) -> str:
    """Some of `names`, for a message."""
    return ", ".join(names[i] for i in chosen[:_MAX_LISTED]) + ", ..." * (len(chosen) > _MAX_LISTED)


def choose_channels(channels: Sequence[Channel], leads: Sequence[str] | None) -> Choice:
    """The channels named in `leads`, or else those that may hold an ECG."""
    if not any(channel.default for channel in channels):
        raise ValueError("the file holds no signals")
    if leads is not None:
        return Choice(_find_named(channels, leads), [], [])
    sure, unsure = _find_ecg(channels)
    found = sorted(sure + unsure)
    strip = [i for i in found if channels[i].strip == channels[found[0]].strip]
    fastest = max(channels[i].fs for i in strip if i in sure or not set(sure) & set(strip))
    chosen = [i for i in strip if channels[i].fs == fastest]
    return Choice(chosen, sorted(set(chosen) - set(sure)), sorted(set(found) - set(strip)))


def _find_named(channels: Sequence[Channel], leads: Sequence[str]) -> list[int]:
    """Find each lead by its exact name, or else by another spelling that only one channel has: `II` finds `ECG II`."""
    names = channel_names(channels)
    exact, short = [name.casefold() for name in names], [short_name(name) for name in names]
    chosen = []
    for lead in leads:
        if lead.strip().casefold() in exact:
            chosen.append(exact.index(lead.strip().casefold()))
        elif short_name(lead) and short.count(short_name(lead)) == 1:
            chosen.append(short.index(short_name(lead)))
        else:
            raise ValueError(f"there is no lead {lead!r}; the file has {', '.join(names)}")
    chosen = list(dict.fromkeys(chosen))
    if len({channels[i].fs for i in chosen}) > 1:
        rates = ", ".join(f"{names[i]} at {channels[i].fs:g} Hz" for i in chosen)
        raise ValueError(f"the leads must share one sampling rate, got {rates}")
    if len({channels[i].strip for i in chosen}) > 1:
        raise ValueError(f"{listed(names, chosen)} were not recorded together; choose fewer leads")
    return chosen


def _find_ecg(channels: Sequence[Channel]) -> tuple[list[int], list[int]]:
    """The channels that are leads by their code or name, and those that may be."""
    names = [channel.name.strip() for channel in channels]
    scalp, numbered = on_scalp(set(names)), merely_numbered(set(names))
    offered = [i for i, c in enumerate(channels) if c.default and not is_foreign(c.unit)]
    possible = [i for i in offered if not (is_other(names[i]) or names[i] in scalp)]
    sure = [i for i in possible if channels[i].coded or (is_ecg(names[i]) and names[i] not in numbered)]
    rest = [i for i in possible if i not in sure]
    if sure:
        units = {channels[i].unit for i in sure if is_standard(names[i])}
        return sure, [i for i in rest if is_ambiguous(names[i]) and channels[i].unit in units]
    if scalp or not rest:
        others = [name for name in channel_names(channels) if name not in scalp]
        held = ", ".join([f"{len(scalp)} scalp electrodes"] * bool(scalp) + others)
        raise ValueError(f"the file holds {held}, and nothing named like an ECG lead; {PASS_LEADS}")
    rest = [i for i in rest if channels[i].waveform] or rest
    return [], [i for i in rest if millivolts(channels[i].unit)] or rest


def screen(
    choice: Choice, names: list[str], fs: float, samples: int, read: Callable[[int, int], np.ndarray]
) -> tuple[list[int], list[str]]:
    """Drop the unsure channels of `choice` whose signals are no ECG. Returns the channels kept, and warnings.

    `read(first, count)` gives an excerpt of the chosen channels, which have `samples` samples each.
    The excerpts do not depend on the span that was asked for, so every part of a record has the same leads.
    """
    count = min(samples, round(_SECONDS * fs), _MAX_SAMPLES // len(choice.channels))
    if not (choice.unsure and 1 < len(choice.channels) <= MAX_LEADS and MIN_FS <= fs <= MAX_FS and count > fs):
        return choice.channels, []
    unsure = set(choice.unsure)
    others: dict[int, str] = {}
    warnings: list[str] = []
    for first in dict.fromkeys(round(place * (samples - count)) for place in _PLACES):
        found = screen_channels(read(first, count), fs)
        hearts = [[choice.channels[row] for row in rows] for rows in found.hearts]
        others |= {choice.channels[row]: why for row, why in found.others.items()}
        if len(hearts) > 1 and not warnings:
            sets = " against ".join(listed(names, heart) for heart in hearts)
            warnings.append(
                f"the channels do not share their beats ({sets}), as if not recorded together; {PASS_LEADS}"
            )
        if not (unsure := unsure.difference(*hearts)):
            break
    others = {i: why for i, why in sorted(others.items()) if i in unsure}
    if others:
        kinds = {why: [i for i in others if others[i] == why] for why in others.values()}
        reasons = "; ".join(f"{listed(names, members)} ({why})" for why, members in kinds.items())
        warnings.append(f"left out as no ECG leads, by their signals: {reasons}; {PASS_LEADS}")
    return [i for i in choice.channels if i not in others], warnings
