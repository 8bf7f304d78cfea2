"""Decide which of a file's channels to read."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .units import is_foreign, millivolts


class Channel(NamedTuple):
    """A signal as its file describes it. The name and unit are empty where the file gives none.

    `waveform` is False where the values show markers, flags or occasional readings.
    """

    name: str
    unit: str
    fs: float
    waveform: bool = True


_ECG = re.compile(r"(?<![a-z])(e[ck]g|electrocardio)|^(lead|ableitung).")
_LEAD = re.compile(r"(ml|d)?(i{1,3})|av[rlf]|(ml|d)[1-3]|m?v\d?r?|v[xyz]|(mcl|c[cms])\d?")
_OTHER = re.compile(
    r"(?<![a-z])("
    r"e[emo]g|eda|gsr|egg|ppg|pleth\w*|resp\w*|s[ap]o|edr|abp|art|n?i?bp|pap|cvp|icp|co|press\w*|temp|temperature"
    r"|acc|accel\w*|gyro?\w*|\w*flow|thor\w*|abd\w*|snore|chin|hr|hrv|bpm|rr|rri|ibi|pulse|rate"
    r"|marker|mark|events?|trigger|annotations?|labels?|status|quality|battery|peaks?|beats?|(lead)?off"
    r"|phase|onsets?|offsets?|digital"
    r")(?![a-z])"
)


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


def choose_channels(channels: Sequence[Channel], leads: Sequence[str] | None) -> list[int]:
    """The indices of the channels named in `leads`, or of those that hold an ECG. They share one rate."""
    names = channel_names(channels)
    if not channels:
        raise ValueError("the file holds no signals")
    if leads is None:
        found = _find_ecg(channels)
        if not found:
            raise ValueError(f"none of {', '.join(names)} is named like an ECG lead; choose with --leads (leads=)")
        fastest = max(channels[i].fs for i in found)
        return [i for i in found if channels[i].fs == fastest]

    index = {name.casefold(): i for i, name in enumerate(names)}
    short = [re.sub(r"^(lead|e[ck]g)[ _-]+", "", name) for name in index]  # "II" also finds "ECG II"
    index = {name: i for i, name in enumerate(short) if short.count(name) == 1} | index
    for lead in leads:
        if lead.strip().casefold() not in index:
            raise ValueError(f"there is no lead {lead!r}; the file has {', '.join(names)}")
    chosen = list(dict.fromkeys(index[lead.strip().casefold()] for lead in leads))
    if len({channels[i].fs for i in chosen}) > 1:
        rates = ", ".join(f"{names[i]} at {channels[i].fs:g} Hz" for i in chosen)
        raise ValueError(f"the leads must share one sampling rate, got {rates}")
    return chosen


def is_ecg(name: str) -> bool:
    """Whether `name` is that of an ECG lead."""
    name = name.strip().casefold()
    return bool(_ECG.search(name) or _LEAD.fullmatch(name)) and not is_other(name)


def is_other(name: str) -> bool:
    """Whether `name` is that of another signal, or of something derived from the ECG."""
    return bool(_OTHER.search(name.casefold()))


def _find_ecg(channels: Sequence[Channel]) -> list[int]:
    """The channels named like ECG leads; failing that, those not known to be something else, voltages first."""
    possible = [i for i, c in enumerate(channels) if not is_other(c.name) and not is_foreign(c.unit)]
    if named := [i for i in possible if is_ecg(channels[i].name)]:
        return named
    possible = [i for i in possible if channels[i].waveform] or possible
    return [i for i in possible if millivolts(channels[i].unit)] or possible
