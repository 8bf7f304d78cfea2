"""Biopac files, in the layout of AcqKnowledge 3.8."""

import struct
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torchfrechet.ecg import read_record

COUNTS = np.random.default_rng(0).integers(-2000, 2000, 240)


def write(folder, order="<", divider=1, dtype="i2", compressed=False, claimed=240, markers=b""):
    """A respiration at 1000 / `divider` Hz, then an ECG at 1000 Hz. Integers are steps of 2 µV from 5 µV."""
    channels = [("RSP", COUNTS[::divider] * 0, divider, 240 // divider), ("ECG100C", COUNTS, 1, claimed)]
    data = bytearray(struct.pack(f"{order}2xiih4xd", 41, 1944, 2, 1.0).ljust(1944, b"\0"))
    struct.pack_into(f"{order}i", data, 1936, compressed)
    for name, _, step, length in channels:
        fields = (254, name.encode(), b"microvolts", length, 2.0, 5.0, step)
        data += struct.pack(f"{order}i2x40s22x20sidd142xh2x", *fields)
    data += struct.pack(f"{order}hh", 4, 0) + struct.pack(f"{order}hh", int(dtype[1]), 1 + (dtype == "i2")) * 2
    if not compressed:
        turns = [row[i // step] for i in range(240) for _, row, step, _ in channels if i % step == 0]
        data += np.array(turns, order + dtype).tobytes()
    data += (markers or bytes(8)) + b"\x44\x33\x22\x11" + bytes(6) + bytes(38)
    for _, row, _, _ in channels:
        packed = zlib.compress(row.astype("<" + dtype).tobytes())
        data += struct.pack(f"{order}52xii", 0, len(packed)) + packed
    (folder / "ecg.acq").write_bytes(data)
    return folder / "ecg.acq"


@given(st.sampled_from("<>"), st.sampled_from([1, 4]), st.sampled_from(["i2", "f8"]), st.booleans(), st.integers(0, 99))
def test_the_ecg_channel_comes_back_in_millivolts(scratch, order, divider, dtype, compressed, first):
    record = read_record(write(scratch, order, divider, dtype, compressed), start=first / 1000)
    assert (record.fs, record.leads, record.units) == (1000, ["ECG100C"], ["mV"])
    assert_allclose(record.signal[0], (2 * COUNTS + 5 if dtype == "i2" else COUNTS)[first:] / 1000)


@pytest.mark.parametrize(("compressed", "message"), [(False, "cut short"), (True, "past the limit")])
def test_a_false_length_is_refused(tmp_path, refused, compressed, message):
    refused(write(tmp_path, compressed=compressed, claimed=300_000_000), message)


def test_markers_that_lead_in_a_circle_do_not_hold_up_the_samples(tmp_path, monkeypatch):
    monkeypatch.setattr("torchfrechet.ecg._reading.biopac_format._MAX_READS", 50)
    path = write(tmp_path, markers=struct.pack("<ii10xh", 0, 2**31 - 1, -13))
    assert_allclose(read_record(path).signal[0], (2 * COUNTS + 5) / 1000)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_cut_or_spoilt_file_is_read_or_refused_by_name(tmp_path, survives, compressed):
    survives(write(tmp_path, compressed=compressed), tries=20)


def test_without_the_extra_the_error_says_what_to_install(tmp_path, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "bioread", None)
    refused(write(tmp_path), r'needs bioread: run pip install "\.\[formats\]"')
