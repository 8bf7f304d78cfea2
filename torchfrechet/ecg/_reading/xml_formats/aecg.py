"""HL7 annotated ECG: series of sequence sets, each a sequence of times and one of digits for each lead."""

import re
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ..decoding import number
from ..names import standard_name
from ..source import ONLY_MEDIANS, Lead, Source, open_leads
from ..units import millivolts, seconds
from .document import parse

_MAX_GAPS = 10  # times the samples of a lead; pieces that lie further apart are recordings of their own
_Piece = tuple[float, np.ndarray]  # a start in seconds, and samples


def open_aecg(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Read the rhythm strip of an HL7 aECG file. Median beats are a `derivedSeries`, or a series coded as such."""
    root = parse(path, "HL7 aECG", encoding)
    every = [*root.iter("series"), *root.iter("derivedSeries")]
    rhythms = [series for series in every if not re.search("BEAT|MEDIAN", _code(series).upper())]
    if every and not rhythms:
        raise ValueError(ONLY_MEDIANS)
    leads = []
    for i, series in enumerate([series for series in rhythms if series.tag == "series"] or rhythms):
        pieces: dict[tuple[str, str, float, bool, int | None], list[_Piece]] = defaultdict(list)
        for j, sequences in enumerate(series.iterfind("component/sequenceSet")):
            start, together = _read_set(sequences.findall("component/sequence"))
            for lead in together:
                # Sets that do not say when they start are taken as recorded in turn.
                key = lead.name, lead.unit, lead.fs, lead.coded, j if start is None else None
                pieces[key].append((start or 0.0, lead.values))
        for (name, unit, rate, coded, turn), parts in pieces.items():
            leads += [Lead(name, unit, rate, values, (i, turn, start), coded) for start, values in _join(parts, rate)]
    return open_leads(leads)


def _code(element: Element) -> str:
    return _attribute(element, "code", "code")


def _attribute(element: Element, path: str, name: str) -> str:
    found = element.find(path)
    return "" if found is None else found.get(name, "").strip()


def _read_set(sequences: list[Element]) -> tuple[float | None, list[Lead]]:
    """The start in seconds and the leads of a sequence set."""
    times = next((sequence for sequence in sequences if _code(sequence).upper().startswith("TIME")), None)
    if times is None:
        raise ValueError("a sequence set has no sequence of times, and so no sampling rate")
    step = number(_attribute(times, "value/increment", "value"), "the increment of the times")
    step *= seconds(_attribute(times, "value/increment", "unit") or "s") or 0
    if not step > 0:
        raise ValueError("the increment of the times must be positive, and in a unit of time")
    # The step is rounded, as 0.002778 s is at 360 Hz.
    rate = float(round(1 / step)) if step > 1e-9 and abs(round(1 / step) * step - 1) < 2e-4 else 1 / step
    leads = [_read_lead(sequence, rate) for sequence in sequences if sequence is not times]
    if len(lengths := {len(lead.values) for lead in leads}) > 1:
        raise ValueError(f"the leads of one sequence set hold from {min(lengths):,} to {max(lengths):,} samples")
    return _start(times), leads


def _start(times: Element) -> float | None:
    """When a sequence set starts, in seconds from any origin. None if it does not say, as where times were masked."""
    head = _attribute(times, "value/head", "value")
    try:
        if match := re.match(r"(\d{14})(\.\d+)?", head):
            since = datetime.strptime(match[1], "%Y%m%d%H%M%S") - datetime(2000, 1, 1)
            return since.total_seconds() + float(match[2] or 0)
        if re.fullmatch(r"(19|20)\d\d(\d\d){2,4}([-+]\d{4})?", head):  # a date that stops short of the second
            return None
        return number(head, "the first time") * (seconds(_attribute(times, "value/head", "unit")) or 1)
    except ValueError:
        return None


def _read_lead(sequence: Element, rate: float) -> Lead:
    name, coded = re.subn(r"(?i)^MDC_ECG_(LEAD|ELEC_POTL)_?", "", _code(sequence))
    name = standard_name(name)
    try:
        digits = np.array(sequence.findtext("value/digits", "").split(), dtype=float)
    except ValueError:
        raise ValueError(f"the digits of lead {name} are not all numbers") from None
    scale = number(_attribute(sequence, "value/scale", "value"), f"the scale of lead {name}")
    origin = number(_attribute(sequence, "value/origin", "value") or "0", f"the origin of lead {name}")
    unit = _attribute(sequence, "value/scale", "unit")
    size = millivolts(unit)
    origin_size = millivolts(_attribute(sequence, "value/origin", "unit")) or size
    if size and origin_size:
        return Lead(name, "mV", rate, digits * (scale * size) + origin * origin_size, coded=bool(coded))
    return Lead(name, unit, rate, digits * scale + origin, coded=bool(coded))


def _join(pieces: list[_Piece], rate: float) -> list[_Piece]:
    """One lead's pieces on one time line, with NaN between them. They stay apart if they overlap or lie far apart."""
    pieces = sorted(pieces, key=lambda piece: piece[0])
    lengths = np.array([len(values) for _, values in pieces])
    places = np.rint([(start - pieces[0][0]) * rate for start, _ in pieces])
    gaps = np.diff(places) - lengths[:-1]
    if not len(gaps) or not (gaps >= 0).all() or not gaps.sum() <= _MAX_GAPS * lengths.sum():
        return pieces
    joined = np.full(int(places[-1] + lengths[-1]), np.nan)
    for place, (_, values) in zip(places.astype(int), pieces, strict=True):
        joined[place : place + len(values)] = values
    return [(pieces[0][0], joined)]
