"""WFDB annotation files."""

import warnings

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torchfrechet.ecg import read_peaks
from torchfrechet.ecg._internal import read_annotations


def write_annotations(path, samples, symbols, fs=None, **fields):
    with warnings.catch_warnings(action="ignore"):  # wfdb's writer uses what pandas deprecates
        wfdb.wrann(path.name, "atr", np.array(samples), list(symbols), fs=fs, write_dir=str(path.parent), **fields)


@given(st.lists(st.tuples(st.integers(1, 10**6), st.sampled_from("NVr/?+~(p)")), min_size=1, max_size=30))
def test_what_the_wfdb_package_writes_comes_back(scratch, marks):
    steps, symbols = zip(*marks, strict=True)
    fields = {name: np.arange(len(steps)) % 3 for name in ("subtype", "chan", "num")}
    notes = ["(AFIB"[: step % 6] for step in steps]
    write_annotations(scratch / "rec", np.cumsum(steps), symbols, 250, aux_note=notes, **fields)
    samples, found = read_annotations(scratch / "rec", "atr", 250)
    assert (samples.tolist(), tuple(found)) == (np.cumsum(steps).tolist(), symbols)


@pytest.mark.parametrize(("stated", "expected"), [(None, [50, 150]), (500, [5, 15])])
def test_annotations_give_beats_only_at_the_rate_of_the_lead(tmp_path, stated, expected):
    (tmp_path / "rec.hea").write_text("rec 1 50 200 2014-05-08\nrec.dat 16x5")
    write_annotations(tmp_path / "rec", [5, 10, 20, 30], "+N~V", stated)
    for name in ("rec", "rec.hea"):
        assert_array_equal(read_peaks(tmp_path / name, "atr", 250), expected)


def test_a_beat_that_is_marked_on_several_channels_counts_once(tmp_path):
    write_annotations(
        tmp_path / "rec", [97, 100, 300, 304, 500, 700, 720], "N" * 7, chan=np.array([0, 1, 1, 0, 0, 1, 1])
    )
    assert_array_equal(read_peaks(tmp_path / "rec", "atr", 250), [100, 300, 500, 700, 720])


def test_a_files_own_symbols_are_used(tmp_path):
    write_annotations(tmp_path / "rec", [5, 9], "Nz", custom_labels=[(42, "z", "mine")])
    assert read_annotations(tmp_path / "rec", "atr", 250)[1].tolist() == ["N", "z"]


def test_an_opening_note_of_any_kind_is_passed_over(tmp_path):
    (tmp_path / "REC.ATR").write_bytes(b"\0\x58\x0b\xfc## reviewed\0\x4d\x04\x25\x05\0\0")
    assert_array_equal(read_peaks(tmp_path / "REC", "atr", 250), [77, 370])


def test_missing_or_beatless_annotations_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"rec\.atr"):
        read_peaks(tmp_path / "rec", "atr", 250)
    write_annotations(tmp_path / "rec", [5], "+")
    with pytest.raises(ValueError, match=r"rec\.atr: .*no beats"):
        read_peaks(tmp_path / "rec", "atr", 250)


@pytest.mark.parametrize("lost", [1, 2, 3, 7])
def test_a_file_cut_short_gives_its_first_beats_with_a_warning(tmp_path, lost):
    write_annotations(tmp_path / "rec", range(100, 1000, 100), "N" * 9)
    (tmp_path / "rec.atr").write_bytes((tmp_path / "rec.atr").read_bytes()[:-lost])
    with pytest.warns(UserWarning, match=r"rec\.atr: .*cut short"):
        assert_array_equal(read_peaks(tmp_path / "rec", "atr", 250), np.arange(1, 10 - (lost - 1) // 2) * 100)


@pytest.mark.filterwarnings("ignore:.*cut short or damaged")
@given(st.binary(max_size=60))
def test_any_bytes_give_increasing_beats_or_an_error_that_names_the_file(scratch, data):
    (scratch / "junk.atr").write_bytes(data)
    try:
        assert (np.diff(read_peaks(scratch / "junk", "atr", 250), prepend=-1) > 0).all()
    except ValueError as error:
        assert "junk.atr" in str(error)
