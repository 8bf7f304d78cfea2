"""Decide which of a file's channels to read."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .names import is_ambiguous, is_ecg, is_other, is_standard, merely_numbered, on_scalp, short_name
from .units import is_foreign, millivolts

PASS_LEADS = "choose with --leads (leads=)"
_MAX_LISTED = 12  # names in a message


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
    """Indices of a file's channels."""

    channels: list[int]  # to read; they share one rate and strip
    unsure: list[int]  # those of them that nothing shows to be leads
    elsewhere: list[int]  # the leads of other strips, which were passed over unasked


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
    """The channel of each name, or else the only one that is another spelling of it: `II` finds `ECG II`."""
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
