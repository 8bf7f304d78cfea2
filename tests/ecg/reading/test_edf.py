"""EDF, EDF+ and BDF files, as edfio writes them."""

import edfio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torchfrechet.ecg import read_record

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (3, 1000))


def write_edf(path):
    def signal(label, unit, values, fs):
        return edfio.EdfSignal(values, fs, label=label, physical_dimension=unit, physical_range=(-32768, 32767))

    signals = [signal("EEG Fz", "uV", COUNTS[0], 250), signal("EKG I", "uV", COUNTS[1], 250)]
    edfio.Edf([*signals, signal("Resp", "mV", COUNTS[2, :100], 25)], annotations=[]).write(path)
    return path


@pytest.mark.parametrize("unit", ["µV".encode("latin-1"), "µV".encode(), "μV".encode()])
def test_edf_microvolts_are_known_in_either_encoding(tmp_path, unit):
    path = write_edf(tmp_path / "rec.EDF")
    path.write_bytes(path.read_bytes().replace(b"uV      ", unit.ljust(8)))
    assert_allclose(read_record(path).signal, COUNTS[1:2] / 1000, atol=1e-12)


@pytest.mark.parametrize("maximum", [b"32767.0 ", b"32767,0 ", b"32767\0\0\0"])
def test_a_range_that_is_written_off_the_standard_still_calibrates(tmp_path, maximum):
    path = write_edf(tmp_path / "rec.edf")
    path.write_bytes(path.read_bytes().replace(b"32767   ", maximum))
    assert_allclose(read_record(path).signal, COUNTS[1:2] / 1000, atol=1e-12)


def test_an_edf_file_that_was_not_closed_is_read(tmp_path):
    raw = write_edf(tmp_path / "rec.edf").read_bytes()
    (tmp_path / "rec.edf").write_bytes(raw[:236] + b"-1      " + raw[244:])
    assert read_record(tmp_path / "rec.edf").signal.shape == (1, 1000)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: raw[:1300], "before the end of its first data record"),
        (lambda raw: raw[:300], "not a valid EDF"),
        (lambda raw: raw.replace(b"32767   ", b"-32768  "), "range of EKG I is empty"),
        (lambda raw: raw.replace(b"EDF+C", b"EDF+D").replace(b"+3\x14\x14", b"+1\x14\x14"), "record 4 .* overlaps"),
        (lambda raw: raw.replace(b"EDF+C", b"EDF+D").replace(b"+3\x14\x14", b"?3\x14\x14"), "does not give its time"),
        (lambda raw: raw[:244] + b"0       " + raw[252:], "must be positive"),
    ],
)
def test_a_damaged_edf_file_is_refused(tmp_path, damage, message):
    path = write_edf(tmp_path / "rec.edf")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        read_record(path)


@given(st.booleans(), st.sampled_from([128, 250, 62.5]), st.floats(-9, 9), st.floats(0.1, 99), st.integers(0, 400))
def test_what_is_written_comes_back_under_any_suffix(scratch, is_bdf, fs, low, span, first):
    values = low + span * np.random.default_rng(first).random((2, int(8 * fs)))
    signal, file = (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    leads = [signal(row, fs, label=f"V{i}", physical_dimension="mV") for i, row in enumerate(values, 1)]
    file(leads, annotations=[]).write(path := scratch / ["a.rec", "a.edf", "a.csv", "a"][first % 4])
    record = read_record(path, start=first / fs)
    assert (record.fs, record.leads, record.units) == (fs, ["V1", "V2"], ["mV", "mV"])
    assert_allclose(record.signal, values[:, first:], atol=span / 2 ** (23 if is_bdf else 15))


def test_a_file_cut_short_gives_what_is_whole_with_a_warning(tmp_path):
    path = write_edf(tmp_path / "rec.edf")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.warns(UserWarning, match=r"rec\.edf: .*cut short.* 3 whole data records of 4"):
        assert_allclose(read_record(path).signal, COUNTS[1:2, :750] / 1000, atol=1e-12)


@given(st.lists(st.integers(0, 600), min_size=3, max_size=3), st.integers(0, 999))
def test_a_pause_is_a_gap(scratch, pauses, first):
    starts = 250 * np.arange(4) + np.cumsum([0, *pauses])
    notes = [edfio.EdfAnnotation(0, None, "room for longer times")]
    lead = edfio.EdfSignal(COUNTS[0] * 1.0, 250, label="II", physical_range=(-32768, 32767))
    data = bytearray(edfio.Edf([lead], annotations=notes).to_bytes().replace(b"EDF+C", b"EDF+D"))
    expected, size = np.full(starts[-1] + 250, np.nan), (len(data) - 768) // 4
    for i, start in enumerate(starts):
        at = 768 + i * size + 500
        data[at : at + 12] = f"+{0.5 + start / 250:.3f}\x14\x14".encode().ljust(12, b"\0")
        expected[start : start + 250] = COUNTS[0, 250 * i : 250 * (i + 1)]
    (scratch / "paused.edf").write_bytes(data)
    assert_array_equal(read_record(scratch / "paused.edf", start=first / 250).signal, [expected[first:]])


def test_an_absurd_pause_is_refused_before_it_is_filled(tmp_path, refused):
    lead = edfio.EdfSignal(COUNTS[0] * 1.0, 250)
    data = edfio.Edf([lead], annotations=[edfio.EdfAnnotation(0, None, "room")]).to_bytes()
    data = data.replace(b"EDF+C", b"EDF+D").replace(b"+3\x14\x14" + bytes(6), b"+1000000\x14\x14")
    (tmp_path / "rec.edf").write_bytes(data)
    refused(tmp_path / "rec.edf", "limit for gaps")


def test_a_cut_or_spoilt_file_is_read_or_refused_by_name(tmp_path, survives):
    survives(write_edf(tmp_path / "rec.edf"))
