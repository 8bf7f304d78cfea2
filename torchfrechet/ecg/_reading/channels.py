"""Decide which of a file's channels to read."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .units import millivolts


class Channel(NamedTuple):
    """A signal as its file describes it. The name and unit are empty where the file gives none."""

    name: str
    unit: str
    fs: float


_ECG = re.compile(r"(?<![a-z])(e[ck]g|ecg\w+|electrocardio\w*)(?![a-z])|^(lead|ableitung)(?![\W_]*(off|on|stat))")
_LEAD = re.compile(r"(ml|d)?(i{1,3})|av[rlf]|(ml|d)[1-3]|m?v\d?r?|v[xyz]|(mcl|c[cms])\d?")
_OTHER = re.compile(
    r"(?<![a-z])("
    r"e[emo]g|eda|gsr|egg|ppg|pleth\w*|resp\w*|s[ap]o|abp|art|n?i?bp|pap|cvp|icp|co|press\w*|temp|temperature"
    r"|acc|accel\w*|gyro?\w*|\w*flow|thor\w*|abd\w*|snore|chin|hr|hrv|bpm|rr|rri|ibi|pulse|rate"
    r"|marker|mark|events?|trigger|annotations?|labels?|status|quality|battery|peaks?|beats?|off"
    r")(?![a-z])"
)
_OTHER_UNIT = re.compile(r"mmhg|cmh2o|k?pa|bpm|%|nu|(deg|°) ?[cf]?|m?g|m?s|l(/\w+)?|k?ohms?|hz")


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
    return bool(_ECG.search(name) or _LEAD.fullmatch(name)) and not _OTHER.search(name)


def _find_ecg(channels: Sequence[Channel]) -> list[int]:
    """The channels named like ECG leads; failing that, those not known to be something else, voltages first."""
    possible = [
        i
        for i, (name, unit, _) in enumerate(channels)
        if not _OTHER.search(name.casefold()) and not _OTHER_UNIT.fullmatch(unit.casefold())
    ]
    named = [i for i in possible if is_ecg(channels[i].name)]
    return named or [i for i in possible if millivolts(channels[i].unit)] or possible
