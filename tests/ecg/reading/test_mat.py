"""MATLAB files without a WFDB header, as SciPy writes them."""

import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from torchfrechet.ecg import read_record

COUNTS = np.random.default_rng(0).integers(0, 120, (2, 300))
TIME = np.arange(300) / 250


def write(folder, variables, **options):
    savemat(folder / "ecg.mat", variables, **options)
    return folder / "ecg.mat"


def cell(*items):
    cells = np.empty(len(items), object)
    cells[:] = items
    return cells


@given(
    st.sampled_from([{"format": "4"}, {}, {"do_compression": True}]),
    st.sampled_from(["f8", "f4", "i4", "i2", "u1"]),
    st.sampled_from(["val", "ECG", "data", "x"]),
    st.sampled_from(["fs", "Fs", "sampling_rate", "srate", "SampleFreq"]),
    st.booleans(),
)
def test_a_matrix_and_its_rate_come_back(scratch, options, dtype, name, rate, turned):
    matrix = (COUNTS.T if turned else COUNTS).astype(dtype)
    record = read_record(write(scratch, {"age": 61, name: matrix, rate: 250, "patient": "Doe"}, **options))
    assert (record.fs, record.leads, record.units) == (250, ["ch1", "ch2"], ["unknown"] * 2)
    assert_array_equal(record.signal, COUNTS)


@pytest.mark.parametrize(
    ("variables", "leads", "scale"),
    [
        ({"ECG": {"sex": "Male", "data": COUNTS, "fs": 250}}, ["ch1", "ch2"], None),
        ({"t": TIME, "I": COUNTS[0], "II": COUNTS[1], "resp": COUNTS[0], "unit": "µV"}, ["I", "II"], 1e-3),
        ({"data": np.c_[TIME, COUNTS.T], "leads": cell("I", "aVR"), "units": cell("V", "V")}, ["I", "aVR"], 1e3),
        ({"ecg1_mV": COUNTS[0], "ecg2_mV": COUNTS[1], "ppg": np.ones(999), "fs_ecg": 250}, ["ecg1", "ecg2"], 1),
        ({"ecg": COUNTS, "r_peaks": np.arange(200), "fs": 250, "units": "mV", "gain": 200}, ["ch1", "ch2"], None),
        ({"d": {"trial": cell(COUNTS, 0), "label": cell("V1", "V2"), "fsample": 250}}, ["V1", "V2"], None),
        ({"x": np.c_[COUNTS.T, -COUNTS[0]], "hdr": {"desc": ["I", "V2", "ABP"], "freq": 250}}, ["I", "V2"], None),
        ({"x": COUNTS, "montage": "II, V5", "fs": 250, "stim": {"fs": 8000}, "rate": 130}, ["II", "V5"], None),
        ({"trial": cell(*COUNTS), "label": cell("I", "II"), "fs": 250}, ["I", "II"], None),
        (
            {"data": np.c_[COUNTS.T, -COUNTS[0]], "labels": ["ECG A", "ECG B", "EDA"], "units": ["mV", "mV", "uS"]}
            | {"isi": 4, "isi_units": "ms", "start_sample": 0},
            ["ECG A", "ECG B"],
            1,
        ),
    ],
    ids=[
        "struct",
        "vectors",
        "cells",
        "sensors",
        "gain",
        "FieldTrip",
        "ecg-kit",
        "list",
        "a cell a lead",
        "AcqKnowledge",
    ],
)
def test_common_layouts_need_no_options(tmp_path, variables, leads, scale):
    record = read_record(write(tmp_path, variables))
    assert (record.fs, record.leads, record.units) == (250, leads, ["mV" if scale else "unknown"] * 2)
    assert_allclose(record.signal, COUNTS * (scale or 1))


def test_a_second_recording_is_not_passed_over_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="read rest, and not walk"):
        record = read_record(write(tmp_path, {"walk": COUNTS[1, :200], "rest": COUNTS[0]}), fs=250)
    assert_array_equal(record.signal, COUNTS[:1])


@pytest.mark.parametrize(
    ("variables", "second"),
    [
        ({"d": {"trial": cell(*COUNTS), "time": cell(TIME, TIME), "label": cell("II")}}, "II#2"),
        ({"epochs": cell(*COUNTS), "fs": 250}, "epochs#2"),
        ({"x": cell(np.c_[COUNTS[0], -COUNTS[0]], np.c_[COUNTS[1], -COUNTS[1]]), "fs": 250}, "ch3"),
    ],
)
def test_trials_are_recordings_of_their_own(tmp_path, variables, second):
    path = write(tmp_path, variables)
    with pytest.warns(UserWarning, match=f"several recordings.*{second}"):
        assert_array_equal(np.abs(read_record(path).signal)[-1], COUNTS[0])
        assert_array_equal(read_record(path, leads=second).signal, COUNTS[1:])


def test_unlabelled_cells_are_not_taken_for_leads_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="as leads of one recording"):
        assert_array_equal(read_record(write(tmp_path, {"ecg": cell(*COUNTS)}), fs=250).signal, COUNTS)


@pytest.mark.parametrize("guess", [{"freq": 500}, {"sf": 200}, {"audio": {"fs": 8000}}, {"lowpass": {"freq": 150}}])
def test_a_guessed_rate_yields_to_the_users(tmp_path, guess):
    assert read_record(write(tmp_path, {"ecg": COUNTS} | guess), fs=360).fs == 360


def nested(depth):
    return {"a": nested(depth - 1)} if depth else {"ecg": COUNTS}


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"ecg": COUNTS}, "--fs"),
        ({"ecg": COUNTS, "fs": 250, "Fs": 500}, "both 250 and 500 Hz"),
        ({"ecg": COUNTS, "lowpass": {"freq": 150}}, "--fs"),
        ({"ecg": COUNTS, "rate": 72}, "--fs"),
        ({"EEG": {"data": COUNTS.T[None], "trials": 2, "srate": 250}}, "holds trials"),
        ({"ppg": COUNTS[0], "fs": 250}, "holds ppg"),
        ({"note": "text", "z": COUNTS * 1j}, "no array of real numbers"),
        ({"ecg": np.ones((200, 300))}, "1 to 64 leads"),
        ({"data": COUNTS[0], "datastart": [1, 151]}, "LabChart"),
        (nested(20), "nested past the limit"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused_with_its_cause(tmp_path, refused, variables, message):
    refused(write(tmp_path, variables), message)


def test_a_variable_that_unpacks_without_end_is_refused(tmp_path, refused):
    stream = zlib.compressobj()
    start, more = (stream.compress(bytes(2**20)) + stream.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    path, packed = write(tmp_path, {}), start + more * 3000
    path.write_bytes(path.read_bytes() + struct.pack("=II", 15, len(packed)) + packed)
    refused(path, "past the limit")


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_a_cut_or_spoilt_file_is_read_or_refused_by_name(tmp_path, survives, options):
    path = write(tmp_path, {"leads": ["I", "V"], "ecg": COUNTS.astype("u1")}, **options)
    survives(path, checked="do_compression" in options, fs=250)
