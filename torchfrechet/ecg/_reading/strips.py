"""Leads that are decoded whole, as those of an electrocardiograph's files are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .channels import Channel
from .source import Source
from .units import millivolts

ONLY_MEDIANS = "the file holds median beats, but no rhythm strip; export it again with the rhythm strip"
# Einthoven's and Goldberger's laws: the weights of leads I and II
_LIMB_LEADS = {"III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}


class Lead(NamedTuple):
    """A decoded signal. Leads of one rate and length that share a `start`, in any unit, form a strip."""

    name: str
    unit: str
    fs: float
    values: np.ndarray
    start: object = 0
    coded: bool = False  # whether the format says that it is an ECG lead
    default: bool = True  # False if it is read only by name


def open_leads(leads: Sequence[Lead], warnings: Sequence[str] = ()) -> Source:
    """Offer `leads`, the longest strip first, and on request the limb leads that follow from its leads I and II."""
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
