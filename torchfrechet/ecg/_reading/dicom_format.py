"""DICOM waveforms, through pydicom. Nothing is decoded but the waveform sequence."""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .decoding import field_text, number, optional, parsing
from .names import standard_name
from .packing import HEAD, inflate
from .source import MAX_SAMPLES, ONLY_MEDIANS, Lead, Source, open_leads

_WAVEFORM_CLASSES = b"1.2.840.10008.5.1.4.1.1.9."
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_ITEM_TAGS = (b"\xfe\xff\x00\xe0", b"\xff\xfe\xe0\x00")  # in either byte order
_MAX_ITEMS = 20_000  # a resting ECG has a few hundred
_MAX_INFLATED = 500_000_000
_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4", "SV": "i8", "UV": "u8"}
# SCP-ECG's numbers of leads, which ISO 11073 took over: runs of names, each under its first number
_RUNS = {
    1: "I II V1 V2 V3 V4 V5 V6 V7 V2R V3R V4R V5R V6R V7R X Y Z CC5 CM5",
    31: "dI dII dV1 dV2 dV3 dV4 dV5 dV6",
    61: "III aVR aVL aVF -aVR V8 V9 V8R V9R",
    91: "MCL MCL1 MCL2 MCL3 MCL4 MCL5 MCL6",
    111: "dIII daVR daVL daVF",
}
_LEADS = {code: name for first, names in _RUNS.items() for code, name in enumerate(names.split(), first)}
_LEAD_CODE = re.compile(r"(?:5\.6\.3-9-|2:)(\d{1,3})")
_UNUSABLE = re.compile("DISCONNECTED|INVALID|TEST DATA")  # of a channel's states
_MIN_PADDING = 0.05  # s; a shorter run of an ordinary value is the signal passing through it
_MEDIAN = re.compile(r"^(?!.*rhythm).*(median|average|mean|repr|template|beat)", re.IGNORECASE)


class _Group(NamedTuple):
    """A multiplex group: channels that were sampled together."""

    fields: dict[str, str]
    channels: list[dict[str, str]]
    shape: tuple[int, int]  # (samples, channels)
    data: bytes
    padding: bytes  # the stored value that fills the time with no signal, if there is one


def is_dicom(head: bytes) -> bool:
    """Whether a file has DICOM's mark, or is a waveform that was saved without the preamble."""
    return head[128:132] == b"DICM" or (head[:2] in (b"\2\0", b"\x08\0") and is_waveform(head[:1024]))


def is_waveform(head: bytes) -> bool:
    """Whether a DICOM file is a waveform, and not a picture or a report."""
    return _WAVEFORM_CLASSES in head


def open_dicom(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Read the rhythm strip of a DICOM file."""
    pydicom = optional("pydicom", "DICOM")
    data = path.read_bytes()
    _check_limits(data)
    with parsing("DICOM file", quote=False):
        dataset = pydicom.dcmread(io.BytesIO(data), force=True, specific_tags=["WaveformSequence"])
        order = "<" if dataset.original_encoding[1] else ">"
        groups = [_read_group(item) for item in dataset.get("WaveformSequence") or []]
    if not groups:
        raise ValueError("the DICOM file holds no waveform: it is a picture or a report, or is cut short")
    rhythms = [group for group in groups if not _MEDIAN.search(group.fields["MultiplexGroupLabel"])]
    if not rhythms:
        raise ValueError(ONLY_MEDIANS)
    original = [group.shape[0] for group in rhythms if not _is_derived(group)]
    leads = []
    for i, group in enumerate(rhythms):
        if _is_derived(group) and group.shape[0] < min(original, default=0):
            continue  # median beats under another label
        # Groups that do not say when they start are sets of leads that were recorded in turn.
        offset = group.fields["MultiplexGroupTimeOffset"]
        start = (number(offset, "the time offset"), _is_derived(group)) if offset else i
        leads += _leads(group, order, start, default=not (original and _is_derived(group)))
    states = {_name(channel): channel["ChannelStatus"] for group in rhythms for channel in group.channels}
    doubts = [f"{name} as {state}" for name, state in states.items() if re.search(f"{_UNUSABLE.pattern}|QUEST", state)]
    if doubts and not any(lead.default for lead in leads):
        raise ValueError(f"the file marks {', '.join(doubts)}")
    warning = f"the file marks {', '.join(doubts)}; all but the questionable are read only with --leads (leads=)"
    return open_leads(leads, [warning] if doubts else [])


def _is_derived(group: _Group) -> bool:
    return group.fields["WaveformOriginality"] == "DERIVED"


def _check_limits(data: bytes | bytearray) -> None:
    """pydicom unpacks a deflated file and builds all its items, however many there are."""
    if _DEFLATED in data[: HEAD // 64]:
        meta_size = int.from_bytes(data[140:144], "little")
        data = inflate(memoryview(data)[144 + meta_size :], _MAX_INFLATED, raw=True)
    if max(map(data.count, _ITEM_TAGS)) > _MAX_ITEMS:
        raise ValueError(f"the DICOM file's items are past the limit of {_MAX_ITEMS:,}")


def _raw(item: Any, keyword: str) -> bytes:
    """An element as it is stored: pydicom would warn of, and quote, each value that is off the standard."""
    return (item.get_item(keyword).value or b"") if keyword in item else b""


def _texts(item: Any, *keywords: str) -> dict[str, str]:
    return {keyword: field_text(_raw(item, keyword)) for keyword in keywords}


def _read_group(item: Any) -> _Group:
    fields = _texts(item, "MultiplexGroupLabel", "MultiplexGroupTimeOffset", "WaveformOriginality", "SamplingFrequency")
    fields |= _texts(item, "WaveformSampleInterpretation")
    channels = []
    for channel in item.ChannelDefinitionSequence:
        source, unit = ((channel.get(f"Channel{name}Sequence") or [{}])[0] for name in ("Source", "SensitivityUnits"))
        scaling = ("ChannelSensitivity", "ChannelSensitivityCorrectionFactor", "ChannelBaseline")
        timing = ("ChannelOffset", "ChannelTimeSkew", "ChannelSampleSkew")
        texts = _texts(channel, "ChannelLabel", "ChannelStatus", *scaling, *timing)
        texts |= _texts(source, "CodeValue", "CodeMeaning")
        channels.append(texts | {"unit": field_text(_raw(unit, "CodeValue") or _raw(unit, "CodeMeaning"))})
    shape = int(item.NumberOfWaveformSamples), int(item.NumberOfWaveformChannels)
    return _Group(fields, channels, shape, _raw(item, "WaveformData"), _raw(item, "WaveformPaddingValue"))


def _leads(group: _Group, order: str, start: object, *, default: bool) -> list[Lead]:
    if (kind := group.fields["WaveformSampleInterpretation"]) not in _TYPES:
        raise ValueError(f"samples of the kind {kind[:2]!r} are not read; only linear ones are")
    dtype, (samples, count) = np.dtype(order + _TYPES[kind]), group.shape
    if count != len(group.channels) or not 0 <= len(group.data) - samples * count * dtype.itemsize <= 1:
        held = len(group.data) // dtype.itemsize
        raise ValueError(
            f"the waveform claims {count} channels of {samples:,} samples, "
            f"but describes {len(group.channels)} and holds {held:,} in all"
        )
    stored = np.frombuffer(group.data, dtype, samples * count).reshape(samples, count)
    padding = np.frombuffer(group.padding, dtype, min(1, len(group.padding) // dtype.itemsize))
    rate = number(group.fields["SamplingFrequency"], "the sampling frequency")
    delays = [_delay(channel, rate) for channel in group.channels]
    leads = []
    for channel, column, delay in zip(group.channels, stored.T, delays, strict=True):
        values, unit = _calibrated(channel, column)
        values[_is_padding(column, padding, rate)] = np.nan
        # A channel that starts after the first has ended was recorded in its turn.
        turn, late = divmod(int(delay - min(delays) + 1e-6), samples or 1)
        values = np.r_[np.full(late, np.nan), values[: samples - late]]
        coded, usable = _LEAD_CODE.fullmatch(channel["CodeValue"]), not _UNUSABLE.search(channel["ChannelStatus"])
        leads.append(Lead(_name(channel), unit, rate, values, (start, turn), bool(coded), default and usable))
    return leads


def _delay(channel: dict[str, str], rate: float) -> float:
    """By how many samples a channel starts after its group."""
    offset, skew, samples = (
        number(channel[f"Channel{key}"] or "0", key) for key in ("Offset", "TimeSkew", "SampleSkew")
    )
    if not abs(delay := offset * rate + (samples or skew * rate)) < MAX_SAMPLES:
        raise ValueError(f"the offset of {_name(channel)} is past the limit")
    return delay


def _calibrated(channel: dict[str, str], stored: np.ndarray) -> tuple[np.ndarray, str]:
    """A channel's values and their unit."""
    name, sensitivity = _name(channel), channel["ChannelSensitivity"]
    if not sensitivity or "UNCALIBRATED" in channel["ChannelStatus"]:
        return stored.astype(float), ""
    scale = number(sensitivity, f"the sensitivity of {name}")
    scale *= number(channel["ChannelSensitivityCorrectionFactor"] or "1", f"the correction factor of {name}")
    return stored * scale + number(channel["ChannelBaseline"] or "0", f"the baseline of {name}"), channel["unit"]


def _is_padding(stored: np.ndarray, padding: np.ndarray, rate: float) -> np.ndarray:
    """Where the padding value marks a gap. One that the signal takes too, such as 0, does so only at the ends."""
    marked = np.isin(stored, padding)
    real = np.flatnonzero(~marked)
    if marked.any() and len(real) and stored[real].min() <= padding[0] <= stored[real].max():
        marked[real[0] : real[-1]] = False
        for run in (marked[: real[0]], marked[real[-1] + 1 :]):
            run &= len(run) >= _MIN_PADDING * rate
    return marked


def _name(channel: dict[str, str]) -> str:
    """A channel's name, from words like "Lead I (Einthoven)" or "aVR, augmented voltage, right", or from its code."""
    for words in (channel["CodeMeaning"], channel["ChannelLabel"]):
        words = re.sub(r"(?i)^(e[ck]g[ _]?)?(lead[ _]?)?", "", words)
        if match := re.match(r"(?i)(I{1,3}|-?aV[RLF]|V\dR?)\s*($|[,(])", words):
            return standard_name(match[1])
    code = _LEAD_CODE.fullmatch(channel["CodeValue"])
    return (code and _LEADS.get(int(code[1]))) or channel["ChannelLabel"] or channel["CodeMeaning"]
