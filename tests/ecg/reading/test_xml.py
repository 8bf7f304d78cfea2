"""GE MUSE, Philips and HL7 aECG files."""

import base64
import struct
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torchfrechet.ecg import read_record

TWELVE = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
EIGHT = TWELVE[:2] + TWELVE[6:]
COUNTS = np.random.default_rng(0).integers(-900, 900, (12, 60))
PATIENT = "<Patient><Name>Müller\x05</Name></Patient>"
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])


def tags(**fields):
    return "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())


def muse(counts=COUNTS[:8], scale="4.88", unit="MICROVOLTS", rate=(500, 0), kinds=("Median", "Rhythm")):
    def lead(name, row):
        data = row.astype("<i2").tobytes()
        fields = tags(LeadSampleCountTotal=len(row), LeadAmplitudeUnitsPerBit=scale, LeadAmplitudeUnits=unit)
        text = base64.encodebytes(data).decode()
        return tags(LeadData=fields + tags(LeadID=name, LeadDataCRC32=zlib.crc32(data), WaveFormData=text))

    def waveform(kind):
        leads = "".join(map(lead, EIGHT, counts if kind == "Rhythm" else counts[:, :9]))
        return tags(Waveform=tags(WaveformType=kind, SampleBase=rate[0], SampleExponent=rate[1]) + leads)

    return '<!DOCTYPE RestingECG SYSTEM "restecg.dtd">' + tags(RestingECG=PATIENT + "".join(map(waveform, kinds)))


def xli(row):
    """A lead as second differences, their high bytes before their low ones, each a 10-bit code of LZW."""
    steps = 2 * row[1:-1] - row[:-2] - row[2:]
    data = np.r_[row[:2], steps[1:] + 64, 0].astype(">i2").view("u1").reshape(-1, 2).T.ravel()
    codes = np.packbits((np.append(data, [1023])[:, None] >> np.arange(9, -1, -1)) & 1).tobytes()
    return struct.pack("<ihh", len(codes), 1, steps[0]) + codes


def philips(counts=COUNTS, version="1.04", storage="XLI", resolution=5):
    one, two, three, avr, avl, avf, *chest = counts
    limbs = [two - one - three, -avr - (one + two) // 2, (one - three) // 2 - avl, (two + three) // 2 - avf]
    data = b"".join(map(xli, [one, two, *limbs, *chest])) if storage == "XLI" else counts.astype("<i2").tobytes()
    text = " ".join(map(str, counts.ravel())) if storage == "Plain" else base64.encodebytes(data).decode()
    facts = {"dataencoding": storage.replace("XLI", "Base64"), "durationperchannel": 2 * counts.shape[1]}
    about = ""
    if version == "1.03":
        facts |= {"compressflag": storage == "XLI", "compressmethod": "XLI"}
        about = tags(samplingrate=500, signalresolution=resolution)
        about += tags(acquisitiontype="STD-12", numberchannelsallocated=12)
    else:
        facts |= {"samplespersecond": 500, "resolution": resolution, "leadlabels": " ".join(TWELVE)}
        facts |= {"compression": "XLI"} if storage == "XLI" else {}
    block = "<parsedwaveforms " + " ".join(f'{key}="{value}"' for key, value in facts.items()) + f">{text}"
    body = PATIENT + tags(signalcharacteristics=about) + block
    return f'<restingecgdata xmlns="http://www3.medical.philips.com">{body}</parsedwaveforms></restingecgdata>'


def sequence_set(counts=COUNTS, names=TWELVE, head="20021122091059.900", step=(0.002, "s"), scale=(2.5, "uV")):
    def sequence(code, value):
        return tags(component=tags(sequence=f'<code code="{code}"/>' + tags(value=value)))

    text = sequence("TIME_ABSOLUTE", '<head value="{}"/><increment value="{}" unit="{}"/>'.format(head, *step))
    for name, row in zip(names, counts, strict=True):
        calibration = '<origin value="0.5" unit="mV"/><scale value="{}" unit="{}"/>'.format(*scale)
        text += sequence(f"MDC_ECG_LEAD_{name.upper()}", calibration + tags(digits=" \n".join(map(str, row))))
    return tags(component=tags(sequenceSet=text))


def aecg(*sets):
    median = tags(derivedSeries='<code code="REPRESENTATIVE_BEAT"/>' + sequence_set(COUNTS[:, :9]))
    series = tags(series='<code code="RHYTHM"/>' + "".join(sets or [sequence_set()]) + tags(derivation=median))
    return f'<AnnotatedECG xmlns="urn:hl7-org:v3">{PATIENT}{tags(component=series)}</AnnotatedECG>'


@pytest.fixture(scope="module")
def write(scratch):
    def write(text, encoding="utf-8"):
        (scratch / "ecg.xml").write_bytes(f'<?xml version="1.0" encoding="Shift_JIS"?>\n{text}'.encode(encoding))
        return scratch / "ecg.xml"

    return write


def random_counts(seed, leads=12):
    return np.random.default_rng(seed).integers(-900, 900, (leads, 20 + seed))


@given(
    st.integers(0, 50),
    st.sampled_from([("4.88", "MICROVOLTS"), ("4,88", "uV"), ("0.00488", "MILLIVOLTS")]),
    st.sampled_from([(250, 0), (25, 1)]),
    st.permutations(["Median", "Rhythm"]),
    ENCODINGS,
)
def test_a_muse_file_gives_its_rhythm_strip(write, seed, scale, rate, kinds, encoding):
    record = read_record(write(muse(counts := random_counts(seed, 8), *scale, rate, kinds), encoding))
    assert (record.fs, record.leads, record.units) == (250, EIGHT, ["mV"] * 8)
    assert_allclose(record.signal, counts * 0.00488)


def test_limb_leads_that_are_not_stored_are_derived_on_request(write):
    one, two = COUNTS[:2] * 0.00488
    right, left, foot = np.zeros_like(one), one, two  # the electrodes' potentials
    expected = [foot - left, right - (left + foot) / 2, left - (right + foot) / 2, foot - (right + left) / 2]
    assert_allclose(read_record(write(muse()), leads=["iii", "avr", "avl", "avf"]).signal, expected, atol=1e-12)


def test_muse_strips_without_start_times_are_not_read_as_simultaneous(write):
    with pytest.warns(UserWarning, match="several recordings"):
        assert read_record(write(muse(kinds=["Rhythm", "Rhythm"]))).leads == EIGHT


def test_a_muse_lead_that_fails_its_checksum_is_warned_of(write):
    text = base64.encodebytes(COUNTS[1].astype("<i2").tobytes()).decode()[20:40]
    with pytest.warns(UserWarning, match="lead II fails its checksum"):
        read_record(write(muse().replace(text, text[::-1])))


@given(st.integers(0, 50), st.sampled_from(["1.03", "1.04"]), st.sampled_from(["XLI", "Base64", "Plain"]), ENCODINGS)
def test_a_philips_file_gives_its_rhythm_strip(write, seed, version, storage, encoding):
    record = read_record(write(philips(counts := random_counts(seed), version, storage, 1 + seed / 2), encoding))
    assert (record.fs, record.leads, record.units) == (500, TWELVE, ["mV"] * 12)
    assert_allclose(record.signal, counts * (1 + seed / 2) / 1000)


@given(
    st.integers(0, 50),
    st.sampled_from([(0.002778, "s"), (2.77778, "ms")]),
    st.sampled_from([(2.5, "uV"), (2500, "nV"), (2.5e-6, "V")]),
    st.booleans(),
    ENCODINGS,
)
def test_an_aecg_file_gives_its_rhythm_strip(write, seed, step, scale, prefixed, encoding):
    text = aecg(sequence_set(counts := random_counts(seed), step=step, scale=scale))
    if prefixed:
        text = text.replace("<", "<v3:").replace("<v3:/", "</v3:").replace("xmlns=", "xmlns:v3=")
    record = read_record(write(text, encoding))
    assert (record.fs, record.leads, record.units) == (360, TWELVE, ["mV"] * 12)
    assert_allclose(record.signal, 0.5 + counts * 0.0025, atol=1e-12)


def test_the_pieces_of_an_aecg_series_are_joined_at_their_times(write):
    record = read_record(write(aecg(sequence_set(), sequence_set(-COUNTS, head="20021122091100.040"))))
    assert_allclose(record.signal, 0.5 + 0.0025 * np.c_[COUNTS, np.full((12, 10), np.nan), -COUNTS], atol=1e-12)


def test_whatever_an_aecg_file_codes_as_a_lead_is_one(write):
    record = read_record(write(aecg(sequence_set(COUNTS[:4], ["II", "AVRneg", "daVL", "fH"]))))
    assert record.leads == ["II", "-aVR", "daVL", "FH"]


@pytest.mark.parametrize("heads", [("20021122091059.900", "20021122091100.020"), ("", ""), ("20021122", "20021122")])
def test_leads_that_were_recorded_in_turn_are_not_read_as_simultaneous(write, heads):
    later = sequence_set(COUNTS[6:9], TWELVE[6:9], head=heads[1])
    path = write(aecg(sequence_set(COUNTS[:3], TWELVE[:3], head=heads[0]), later))
    with pytest.warns(UserWarning, match=r"several recordings.*V1, V2, V3.*--leads"):
        assert read_record(path).leads == TWELVE[:3]
    assert_allclose(read_record(path, leads="V2").signal, 0.5 + 0.0025 * COUNTS[7:8], atol=1e-12)
    with pytest.raises(ValueError, match="not recorded together"):
        read_record(path, leads=["I", "V1"])


@pytest.mark.parametrize("make", [muse, philips, aecg])
def test_a_cut_or_spoilt_file_is_read_or_refused_by_name(write, survives, make):
    survives(write(make()), tries=20)


ENDLESS = base64.b64encode(struct.pack("<ihh", -8, 1, 0)).decode()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (muse(kinds=["Median"]), "median beats, but no rhythm strip"),
        (muse().replace("Total>60<", "Total>300000000<"), "claims 300,000,000 samples, but holds 60"),
        (muse().replace("<WaveFormData>", "<WaveFormData>?"), "Base64 data of lead I"),
        (muse(scale=""), "LeadAmplitudeUnitsPerBit of lead I is missing"),
        (philips().replace('channel="120"', 'channel="600000000"'), "past the limit"),
        (philips().replace('channel="120"', 'channel="100"'), "does not unpack to the 50 samples"),
        (philips().replace('"XLI"', '"Huffman"'), "compressed by 'Huffman'"),
        (philips().partition('"XLI">')[0] + f'"XLI">{ENDLESS}</parsedwaveforms></restingecgdata>', "cut short"),
        (philips(storage="Hex"), "encoded as 'Hex'"),
        (philips(storage="Base64").replace("resolution=", 'bitspersample="24" resolution='), "24 bits"),
        (aecg().replace("<digits>", "<digits>1 ", 1), "from 60 to 61 samples"),
        (aecg().replace("<digits>", "<digits>x", 1), "digits of lead I"),
        (aecg().replace("RHYTHM", "REPRESENTATIVE_BEAT"), "median beats, but no rhythm strip"),
        ('<!DOCTYPE RestingECG [<!ENTITY a "aaaa">]><RestingECG>&a;</RestingECG>', "entities"),
        ("<RestingECG>" + "<a>" * 1000, "nested past the limit"),
        ("<RestingECG>" + "<a/>" * 500_000 + "</RestingECG>", "past the limit of 400,000"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(write, refused, text, message):
    refused(write(text), message)


@pytest.mark.parametrize("module", ["defusedxml.ElementTree", "sierraecg.xli"])
def test_without_the_extra_the_error_says_what_to_install(write, refused, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    refused(write(philips()), r'pip install "\.\[formats\]"')
