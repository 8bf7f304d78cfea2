"""GE MUSE XML: a `Waveform` of median beats and one of the rhythm strip, each lead in Base64."""

import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ..decoding import number
from ..names import standard_name
from ..source import ONLY_MEDIANS, Lead, Source, open_leads
from .document import from_base64, parse


def open_muse(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Read the rhythm strip of a GE MUSE file."""
    waveforms = list(parse(path, "GE MUSE XML", encoding).iter("Waveform"))
    strips = [waveform for waveform in waveforms if _field(waveform, "WaveformType").lower() != "median"]
    if waveforms and not strips:
        raise ValueError(ONLY_MEDIANS)
    leads: list[Lead] = []
    warnings: list[str] = []
    for i, strip in enumerate(strips):
        exponent = number(_field(strip, "SampleExponent") or "0", "SampleExponent")
        rate = number(_field(strip, "SampleBase"), "SampleBase") * 10.0 ** min(exponent, 99)
        for lead in strip.iter("LeadData"):
            name = standard_name(_field(lead, "LeadID"))
            # Strips that do not say when they start are taken as recorded in turn.
            offsets = [_field(lead, tag) or "0" for tag in ("LeadTimeOffset", "LeadOffsetFirstSample")]
            start = (_field(strip, "WaveformStartTime") or i, *offsets)
            values = _samples(lead, f"lead {name}", warnings)
            leads.append(Lead(name, _field(lead, "LeadAmplitudeUnits"), rate, values, start, coded=True))
            if _field(lead, "LeadOff").upper() == "TRUE":
                warnings.append(f"the file marks lead {name} as off")
    return open_leads(leads, warnings)


def _field(element: Element, tag: str) -> str:
    return element.findtext(tag, "").strip()


def _samples(lead: Element, what: str, warnings: list[str]) -> np.ndarray:
    """A lead's samples in its unit, checked against its count and checksum."""
    data = from_base64(lead.findtext("WaveFormData"), what)
    size = _field(lead, "LeadSampleSize") or "2"
    if size not in ("1", "2", "4"):
        raise ValueError(f"the LeadSampleSize of {what} must be 1, 2 or 4")
    held = len(data) / int(size)
    claimed = number(_field(lead, "LeadSampleCountTotal") or str(int(held)), f"the LeadSampleCountTotal of {what}")
    if held != claimed:
        raise ValueError(f"{what} claims {claimed:,.0f} samples, but holds {held:,.10g}")
    checksum = number(_field(lead, "LeadDataCRC32") or "0", f"the LeadDataCRC32 of {what}")
    if checksum and checksum % 2**32 != zlib.crc32(data):
        warnings.append(f"{what} fails its checksum: the file was changed or is damaged")
    stored = np.frombuffer(data, f"<i{size}")
    scale = number(_field(lead, "LeadAmplitudeUnitsPerBit"), f"the LeadAmplitudeUnitsPerBit of {what}")
    return np.where(stored == np.iinfo(stored.dtype).min, np.nan, stored * scale)  # the lowest value marks a gap
