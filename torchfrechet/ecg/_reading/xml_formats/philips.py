"""Philips XML (Sierra 1.03 and 1.04): all leads in one block, most often compressed by XLI, through sierraecg."""

import struct
from itertools import islice
from pathlib import Path

import numpy as np

from ..decoding import number, optional, parsing
from ..names import standard_name
from ..source import Lead, Source, open_leads
from .document import from_base64, parse

_KIND = "Philips XML"
_TWELVE = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
_MAX_SAMPLES = 2_000_000  # over all leads, as XLI is slow to decode; the machines store 11 s, or 66,000
_CHUNK_HEADER = struct.Struct("<i2xh")  # the size of a lead's compressed data, and the first of its differences
_BIAS = 64  # XLI adds it to the other differences


def open_philips(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Read the rhythm strip of a Philips file."""
    root = parse(path, _KIND, encoding)
    if (block := root.find(".//parsedwaveforms")) is None:
        raise ValueError("the file holds no rhythm strip (parsedwaveforms)")
    # Version 1.03 describes the signal in elements, and 1.04 in the block's attributes, under other names.
    facts = {fact.tag: (fact.text or "").strip() for fact in root.iterfind(".//signalcharacteristics/*")} | block.attrib

    def fact(*names: str) -> str:
        return next(filter(None, map(facts.get, names)), "")

    rate = number(fact("samplespersecond", "samplingrate"), "the sampling rate")
    length = round(min(number(fact("durationperchannel"), "durationperchannel") * rate / 1000, 1e18))
    names = [standard_name(name) for name in fact("leadlabels").split()]
    count = int(number(fact("numberofleads") or str(len(names) or fact("numberchannelsallocated")), "numberofleads"))
    if not 0 < count * length <= _MAX_SAMPLES or not 0 < count < 100:
        raise ValueError(f"{count:,} leads of {length:,} samples are none, or past the limit of {_MAX_SAMPLES:,}")
    if not names and fact("acquisitiontype", "leadset").upper().startswith(("STD-1", "10-WIRE", "MASON")):
        names = _TWELVE
    names = (names + [""] * count)[:count]

    if (storage := fact("dataencoding") or "Base64").lower() not in ("base64", "plain"):
        raise ValueError(f"the rhythm strip is encoded as {storage[:20]!r}, which is not read; Base64 and Plain are")
    bits = number(fact("bitspersample", "nbitspersample") or "16", "bitspersample")
    if storage.lower() == "base64" and not 8 < bits <= 16:
        raise ValueError(f"the rhythm strip is encoded in {bits:g} bits a sample, which is not read; 16 bits are")
    method = fact("compression", "compressmethod") or ("XLI" if fact("compressflag").lower() == "true" else "")
    if fact("compressflag").lower() == "false" or method.lower() in ("", "none", "uncompressed"):
        stored = _plain(block.text or "", storage, fact("signalsigned").lower() != "false", count, length)
    elif method.upper() == "XLI":
        stored = _decompress(from_base64(block.text, "the rhythm strip"), count, length)
        if names[:6] == _TWELVE[:6] or (count >= 6 and not names[0]):
            _restore_limb_leads(stored)
    else:
        raise ValueError(f"the rhythm strip is compressed by {method[:20]!r}, which is not read; XLI is")
    resolution = fact("resolution", "signalresolution")  # µV
    values = (stored - number(fact("signaloffset") or "0", "signaloffset")) * number(resolution or "1", "resolution")
    unit = "uV" * bool(resolution)
    return open_leads([Lead(name, unit, rate, row, coded=bool(name)) for name, row in zip(names, values, strict=True)])


def _plain(text: str, storage: str, signed: bool, count: int, length: int) -> np.ndarray:
    """`(count, length)`: leads that are stored one after another."""
    if storage.lower() == "plain":
        with parsing(f"{_KIND} file", quote=False):
            stored = np.array(text.split(), dtype=np.int32)
    else:
        data = from_base64(text, "the rhythm strip")
        stored = np.frombuffer(data, "<i2" if signed else "<u2", len(data) // 2)
    if len(stored) < count * length or len(stored) % length:
        raise ValueError(f"the file claims {count} leads of {length:,} samples, but holds {len(stored):,} in all")
    return stored.reshape(-1, length)[:count]


def _decompress(data: bytes, count: int, length: int) -> np.ndarray:
    """Decode XLI to `(count, length)`. We walk the chunks, since sierraecg trusts their sizes and may never return."""
    lzw, xli = optional("sierraecg.lzw", _KIND), optional("sierraecg.xli", _KIND)
    leads, at = [], 0
    with parsing(f"{_KIND} file"):
        for lead in range(1, count + 1):
            size, start = _CHUNK_HEADER.unpack_from(data.ljust(at + _CHUNK_HEADER.size), at)
            at += _CHUNK_HEADER.size + size
            if size <= 0 or at > len(data):
                raise ValueError(f"the compressed data of lead {lead} are cut short")
            unpacked = list(islice(iter(lzw.LzwDecoder(data[at - size : at], bits=10).read, -1), 2 * length + 1))
            if len(unpacked) not in (2 * length - 1, 2 * length):
                raise ValueError(f"lead {lead} does not unpack to the {length:,} samples that the file claims")
            leads.append(_summed(xli.xli_unpack([*unpacked, 0][: 2 * length]).astype(np.int64), start))
    return np.array(leads, dtype=np.int32)


def _summed(codes: np.ndarray, start: int) -> np.ndarray:
    """A lead from two samples and its second differences. Under NumPy 1, sierraecg would overflow silently."""
    slopes = np.cumsum(np.r_[codes[1] - codes[0], -start, _BIAS - codes[2:-1]])
    samples = np.cumsum(np.r_[codes[0], slopes])[: len(codes)]
    if (samples != samples.astype(np.int16)).any():
        raise ValueError("a sample does not fit 16 bits")
    return samples


def _restore_limb_leads(leads: np.ndarray) -> None:
    """XLI stores III, aVR, aVL and aVF as their differences from what I and II imply."""
    one, two, three, avr, avl, avf = leads[:6]
    three[:] = two - one - three
    avr[:] = -avr - (one + two) // 2
    avl[:] = (one - three) // 2 - avl
    avf[:] = (two + three) // 2 - avf
