"""DICOM waveforms, as pydicom writes them."""

import struct
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import Dataset, dcmwrite, uid
from pydicom.dataset import FileMetaDataset

from torchfrechet.ecg import read_record

COUNTS = np.random.default_rng(0).integers(1, 120, (3, 80))
NAMES = [("5.6.3-9-1", "Lead I (Einthoven)"), ("2:62", "aVR, augmented voltage, right"), ("2:3", "Ableitung C1")]
SYNTAXES = [
    uid.ExplicitVRLittleEndian,
    uid.ImplicitVRLittleEndian,
    uid.ExplicitVRBigEndian,
    uid.DeflatedExplicitVRLittleEndian,
]


def item(**fields):
    dataset = Dataset()
    dataset.update(fields)
    return dataset


def group(counts=COUNTS, dtype="<i2", scale=(2.5, "uV"), baseline=0, names=NAMES, **fields):
    channels = [
        item(
            ChannelSourceSequence=[item(CodeValue=code, CodeMeaning=meaning)],
            ChannelSensitivity=scale[0],
            ChannelSensitivityUnitsSequence=[item(CodeValue=scale[1])],
            ChannelSensitivityCorrectionFactor=2,
            ChannelBaseline=baseline,
        )
        for code, meaning in names
    ]
    waveform = item(
        NumberOfWaveformChannels=3,
        NumberOfWaveformSamples=counts.shape[1],
        SamplingFrequency=500,
        ChannelDefinitionSequence=channels,
        WaveformBitsAllocated=8 * int(dtype[2]),
        WaveformSampleInterpretation={"i2": "SS", "u2": "US", "i1": "SB", "i4": "SL"}[dtype[1:]],
    )
    waveform.add_new("WaveformData", "OW", counts.T.astype(dtype).tobytes())
    waveform.update(fields)
    return waveform


def write(folder, groups, syntax=uid.ExplicitVRLittleEndian):
    dataset = item(PatientName="Doe^Jane", SOPClassUID=uid.TwelveLeadECGWaveformStorage, SOPInstanceUID="1.2")
    dataset.WaveformSequence, dataset.file_meta = groups, FileMetaDataset(item(TransferSyntaxUID=syntax))
    dcmwrite(folder / "ecg.dcm", dataset, enforce_file_format=True)
    return folder / "ecg.dcm"


@given(
    st.sampled_from(SYNTAXES),
    st.sampled_from(["i2", "u2", "i1", "i4"]),
    st.sampled_from([(2.5, "uV", 100), (0.0025, "mV", 0.1)]),
    st.sampled_from([{"MultiplexGroupLabel": "MEDIAN BEAT"}, {"WaveformOriginality": "DERIVED"}]),
    st.sampled_from([1, -1]),
)
def test_the_rhythm_strip_comes_back_in_millivolts(scratch, syntax, kind, scale, median, order):
    dtype = ("<" if syntax.is_little_endian else ">") + kind
    groups = [group(COUNTS, dtype, scale[:2], scale[2]), group(COUNTS[:, :10], dtype, **median)]
    record = read_record(write(scratch, groups[::order], syntax))
    assert (record.fs, record.leads, record.units) == (500, ["I", "aVR", "V1"], ["mV"] * 3)
    assert_allclose(record.signal, COUNTS * 0.005 + 0.1)


def padded(counts, value):
    waveform = group(counts)
    waveform.add_new("WaveformPaddingValue", "OW", struct.pack("<h", value))
    return waveform


def test_a_padding_value_beyond_the_signal_is_a_gap_anywhere(tmp_path):
    counts = np.where(COUNTS % 9, COUNTS, -32768)
    assert_array_equal(np.isnan(read_record(write(tmp_path, [padded(counts, -32768)])).signal), counts < 0)


def test_a_padding_value_that_the_signal_takes_is_a_gap_only_in_runs_at_the_ends(tmp_path):
    counts, gaps = COUNTS - 60, np.zeros(COUNTS.shape, bool)
    gaps[0, :30] = gaps[1, -30:] = True
    counts[gaps] = counts[2, :2] = counts[2, 20:50] = 0
    assert_array_equal(np.isnan(read_record(write(tmp_path, [padded(counts, 0)])).signal), gaps)


@pytest.mark.parametrize("field", [{"ChannelOffset": 0.01}, {"ChannelTimeSkew": 0.01}, {"ChannelSampleSkew": 5}])
def test_a_channel_that_starts_late_is_put_at_its_time(tmp_path, field):
    waveform = group()
    waveform.ChannelDefinitionSequence[1].update(field)
    expected = [COUNTS[0], np.r_[np.full(5, np.nan), COUNTS[1, :-5]], COUNTS[2]]
    assert_allclose(read_record(write(tmp_path, [waveform])).signal / 0.005, expected)


def test_a_channels_status_is_heeded(tmp_path):
    waveform = group()
    for channel, status in zip(
        waveform.ChannelDefinitionSequence, ["OK", ["UNZEROED", "UNCALIBRATED"], "DISCONNECTED"], strict=True
    ):
        channel.ChannelStatus = status
    with pytest.warns(UserWarning, match="V1 as DISCONNECTED"):
        record = read_record(write(tmp_path, [waveform]))
    assert (record.leads, record.units) == (["I", "aVR"], ["mV", "unknown"])
    assert_allclose(record.signal, COUNTS[:2] * [[0.005], [1]])


def test_a_lead_is_known_by_its_code(tmp_path):
    names = [("2:20", "Chest-manubrium lead per V5 placement"), ("2:16", ""), ("2:147", "Right leg")]
    assert read_record(write(tmp_path, [group(names=names)])).leads == ["CM5", "X", "Right leg"]


CHEST = [(f"2:{code}", "") for code in (6, 7, 8)]


def test_groups_are_simultaneous_only_if_their_times_say_so(tmp_path):
    timed = [group(names=names, MultiplexGroupTimeOffset=0) for names in (NAMES, CHEST)]
    assert len(read_record(write(tmp_path, timed)).leads) == 6
    with pytest.warns(UserWarning, match="several recordings.*V4, V5, V6"):
        assert read_record(write(tmp_path, [group(), group(names=CHEST)])).leads == ["I", "aVR", "V1"]


def test_a_derived_group_is_read_only_by_name(tmp_path):
    path = write(tmp_path, [group(-COUNTS, names=CHEST, WaveformOriginality="DERIVED"), group()])
    assert read_record(path).leads == ["I", "aVR", "V1"]
    assert_allclose(read_record(path, leads="V5").signal, COUNTS[1:2] * -0.005)


def test_a_file_without_the_preamble_is_read(tmp_path):
    path = write(tmp_path, [group()])
    path.write_bytes(path.read_bytes()[132:])
    assert_allclose(read_record(path).signal, COUNTS * 0.005)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([], "no waveform"),
        ([{"MultiplexGroupLabel": "MEDIAN"}], "median beats, but no rhythm strip"),
        ([{"NumberOfWaveformSamples": 300_000_000}], "claims 3 channels of 300,000,000 samples"),
        ([{"WaveformSampleInterpretation": "MB"}], "only linear"),
        ([{"SamplingFrequency": None}], "sampling frequency is missing"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, refused, groups, message):
    refused(write(tmp_path, [group(**fields) for fields in groups]), message)


@pytest.mark.parametrize(("depth", "message"), [(2000, "nested too deeply"), (30_000, "past the limit")])
def test_endless_nesting_is_refused(tmp_path, depth, message):
    path = write(tmp_path, [])
    opening = b"\0\x54\0\1SQ\0\0\xff\xff\xff\xff\xfe\xff\0\xe0\xff\xff\xff\xff"
    path.write_bytes(path.read_bytes()[:-12] + opening * depth)
    with pytest.raises(ValueError, match=message):
        read_record(path)


def test_a_cut_or_spoilt_file_is_read_or_refused_by_name(tmp_path, survives):
    survives(write(tmp_path, [group()]))


def test_without_the_extra_the_error_says_what_to_install(tmp_path, refused, monkeypatch):
    path = write(tmp_path, [group()])
    monkeypatch.setitem(sys.modules, "pydicom", None)
    refused(path, r'needs pydicom: run pip install "\.\[formats\]"')
