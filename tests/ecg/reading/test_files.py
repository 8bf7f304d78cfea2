"""What holds for every format: spans, leads, gzip, folders and the process's state."""

import errno
import gzip
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import edfio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from torchfrechet.ecg import find_records, read_peaks, read_record
from torchfrechet.ecg._reading import edf_format
from torchfrechet.ecg._reading.wfdb_format import signals

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (3, 1000))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The same lead, `COUNTS[1]` in µV at 250 Hz, in each format."""
    folder = tmp_path_factory.mktemp("formats")
    headers = {
        "rec": (COUNTS[:2].T, "2 250 1000", "16 1/mmHg 16 0 0 0 0 ABP", "16 1/uV 16 0 0 0 0 II"),
        "part0": (COUNTS[1, :500], "1 250 500", "16 1/uV 16 0 0 0 0 II"),
        "part1": (COUNTS[1, 500:], "1 250 500", "16 1/uV 16 0 0 0 0 II"),
        "frames": (np.c_[COUNTS[0, :200], COUNTS[1].reshape(200, 5)], "2 50 200", "16 1/mV RESP", "16x5 1/uV II"),
    }
    for name, (counts, first, *lines) in headers.items():
        counts.astype("<i2").tofile(folder / f"{name}.dat")
        (folder / f"{name}.hea").write_text(f"{name} {first}\n" + "".join(f"{name}.dat {line}\n" for line in lines))
    (folder / "joined.hea").write_text("joined/2 1 250 1000\npart0 500\npart1 500\n")
    scale = {"physical_dimension": "uV", "physical_range": (-32768, 32767)}
    leads = [edfio.EdfSignal(COUNTS[i], 250, label=label, **scale) for i, label in enumerate(["EEG Fz", "EKG I"])]
    edfio.Edf(leads).write(folder / "rec.edf")
    np.save(folder / "rec.npy", COUNTS[1] / 1000)
    np.savetxt(folder / "rec.csv", COUNTS[1] / 1000)
    savemat(folder / "rec.mat", {"ecg": COUNTS[1] / 1000})
    return folder


@pytest.mark.parametrize("name", ["rec", "joined", "frames", "rec.edf", "rec.npy", "rec.csv", "rec.mat"])
@given(first=st.integers(0, 999), length=st.integers(1, 1200))
def test_a_span_is_a_slice_of_the_lead_at_its_true_rate(folder, name, first, length):
    with pytest.MonkeyPatch.context() as patch:
        for module in (signals, edf_format):
            patch.setattr(module, "BLOCK", 601)
        record = read_record(folder / name, fs=250, start=first / 250, stop=(first + length) / 250)
    assert_allclose(record.signal, COUNTS[1:2, first : first + length] / 1000, atol=1e-12)
    assert record.signal.flags.writeable
    assert record.signal.dtype == np.float64


@pytest.mark.parametrize("suffix", ["", ".hea", ".dat"])
def test_a_wfdb_record_is_named_by_any_of_its_files(folder, suffix):
    record = read_record(f"{folder}/rec{suffix}")
    assert (record.name, record.fs, record.leads, record.units) == ("rec", 250, ["II"], ["mV"])


def test_leads_are_chosen_in_any_case_and_order(folder):
    record = read_record(folder / "rec", leads=["ii", "abp"])
    assert (record.leads, record.units) == (["II", "ABP"], ["mV", "unknown"])
    assert_allclose(record.signal, [COUNTS[1] / 1000, COUNTS[0]])
    assert read_record(folder / "rec.edf", leads="i").leads == ["EKG I"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("rec", {"leads": ["II", "V9"]}, "no lead 'V9'; the file has ABP, II"),
        ("frames", {"leads": ["II", "resp"]}, "II at 250 Hz, RESP at 50 Hz"),
        ("rec", {"leads": []}, "one or more names"),
        ("rec", {"fs": 500}, "250 Hz, not 500"),
        ("rec.npy", {}, r"rec\.npy.*--fs"),
        ("rec.npy", {"fs": float("nan")}, "fs must be between"),
        ("rec", {"start": 4}, "lasts 4 s"),
        ("rec", {"start": -1}, "0 <= start < stop"),
        ("rec", {"start": 2, "stop": 1}, "0 <= start < stop"),
        (".", {}, "folder"),
    ],
)
def test_a_bad_option_is_named(folder, name, options, message):
    with pytest.raises(ValueError, match=message):
        read_record(folder / name, **options)


@pytest.mark.parametrize("url", ["s3://bucket/rec", "gs://bucket/rec.hea", "https://example.invalid/rec.csv"])
def test_a_url_is_refused(url):
    for read in (read_record, find_records, lambda path: read_peaks(path, "atr", 250)):
        with pytest.raises(ValueError, match="only local files"):
            read(url)


def test_a_folder_gives_each_recording_once(folder, tmp_path):
    names = ["frames.hea", "joined.hea", "rec.csv", "rec.edf", "rec.hea", "rec.mat", "rec.npy"]
    assert find_records(folder) == [folder / name for name in names]

    files = {"a/b/ecg.TXT": "1\n2\n", "a/damaged.hea": "?", "README.txt": "1", "notes.txt": "Taken at rest, day 2."}
    files |= {"out/rec/summary.json": "{}", "out/rec/beats.csv": "beat,sample,time_s,group,reason"}
    files |= {".git/x.csv": "1", "._ecg.csv": "1"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert find_records(tmp_path) == [tmp_path / "a/b/ecg.TXT", tmp_path / "a/damaged.hea"]


def test_links_to_folders_are_followed_once_each(tmp_path):
    for name in ("root/z/a.edf", "elsewhere/b.edf"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    for link, target in {
        "root/a": "root/z",
        "root/b": "elsewhere",
        "root/c": "elsewhere",
        "elsewhere/back": "root",
    }.items():
        (tmp_path / link).symlink_to(tmp_path / target)
    assert find_records(tmp_path / "root") == [tmp_path / "root/b/b.edf", tmp_path / "root/z/a.edf"]


def test_whatever_may_be_a_recording_and_is_passed_over_is_named(tmp_path, monkeypatch):
    def iterdir(path, listing=Path.iterdir):  # no permission stops a superuser
        if path.name == "locked":
            raise PermissionError(errno.EACCES, "Permission denied")
        return listing(path)

    monkeypatch.setattr(Path, "iterdir", iterdir)
    (tmp_path / "locked").mkdir()
    for link, target in {"gone.edf": "nowhere", "loop": "loop", "up": ".."}.items():
        (tmp_path / link).symlink_to(target)
    for name, data in {"empty.xml": b"", "orphan.dat": b"\1\2", "empty.log": b"", "empty.csv": b""}.items():
        (tmp_path / name).write_bytes(data)
    with pytest.warns(UserWarning) as caught:
        assert find_records(tmp_path) == [tmp_path / "empty.csv"]  # reading it says what is wrong
    causes = {"empty.xml": "empty", "gone.edf": "nowhere", "locked": "permission", "loop": "nowhere"}
    causes |= {"orphan.dat": "no WFDB header", "up": "above"}
    for warning, (name, cause) in zip(caught, causes.items(), strict=True):
        assert cause in str(warning.message).partition(f"{name}: not read")[2]


@pytest.mark.parametrize("suffix", ["edf", "npy", "csv", "mat"])
def test_a_file_is_read_by_its_content_under_gzip_or_any_name(folder, tmp_path, suffix):
    data = (folder / f"rec.{suffix}").read_bytes()
    files = {f"a.{suffix}.gz": gzip.compress(data), "a.txt": gzip.compress(data), "a.dcm": data, "a.001": data}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        record = read_record(tmp_path / name, fs=250)
        assert record.name == "a"
        assert_allclose(record.signal, COUNTS[1:2] / 1000, atol=1e-12)
    # Under an unknown suffix, text does not show that it is a recording.
    assert {path.name for path in find_records(tmp_path)} == set(files) - {"a.001" * (suffix == "csv")}


def test_a_cut_or_spoilt_gzip_file_never_passes_unremarked(folder, tmp_path, survives):
    (tmp_path / "rec.npy.gz").write_bytes(gzip.compress((folder / "rec.npy").read_bytes(), mtime=0))
    survives(tmp_path / "rec.npy.gz", checked=True, fs=250)


@pytest.mark.parametrize(("start", "message"), [(b"1\n", "100 times its size"), (b"<RestingECG/>", "past the limit")])
def test_limits_apply_to_what_a_file_unpacks_to(tmp_path, refused, start, message):
    (tmp_path / "rec.gz").write_bytes(gzip.compress(start) + gzip.compress(b"1\n" * 2**19) * 4000)
    refused(tmp_path / "rec.gz", message)


@pytest.mark.parametrize(
    ("head", "kind"),
    [
        (bytes(16) + b"SCPECG" + bytes(99), "SCP-ECG"),
        (b"ISHNE1.0" + bytes(99), "ISHNE"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "MATLAB 7.3.*-v7"),
        (b"%PDF-1.7\n1 0 obj", "PDF"),
        (b'{"ecg": [1, 2, 3]}', "JSON"),
        (b"<?xml version='1.0'?><!-- <RestingECG> --><CardiologyXML></CardiologyXML>", "XML of <CardiologyXML>"),
        (gzip.compress(bytes(257) + b"ustar"), "an archive"),
        (bytes(range(99)), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(tmp_path, refused, head, kind):
    (tmp_path / "rec.dat").write_bytes(head)
    refused(tmp_path / "rec.dat", kind)


def test_a_folder_gives_hospital_files_but_no_other_xml_or_pictures(tmp_path):
    dicom = bytes(128) + b"DICM\2\0\2\0UI..1.2.840.10008.5.1.4.1.1."
    found = {"a.XML": b"<RestingECG/>", "IM001": dicom + b"9.1.1", "b.scp": bytes(16) + b"SCPECG", "c.acq": b"?"}
    for name, data in (found | {"build.xml": b"<project/>", "IM002": dicom + b"2", "a.pdf": b"%PDF-"}).items():
        (tmp_path / name).write_bytes(data)
    assert {path.name for path in find_records(tmp_path)} == set(found)


def test_a_databases_index_is_no_recording_but_a_table_with_words_in_it_is(tmp_path):
    tables = {
        "REFERENCE.csv": ("", "A{0:05},N"),
        "database.csv": ("ecg_id,age,filename\n", "{0},61,records/{0:05}_lr"),
        "labelled.csv": ("t,x,rhythm\n", "{0},1e-{0},sinus"),
        "stamped.csv": ("when,x\n", "5 Jan 2024 10:00:00.{0:03},0.5"),
        "keyed.csv": ("key,II\n", "row{0},0.5"),
    }
    for name, (names, row) in tables.items():
        (tmp_path / name).write_text(names + "".join(row.format(i) + "\n" for i in range(30)))
    assert [path.stem for path in find_records(tmp_path)] == ["keyed", "labelled", "stamped"]


def test_a_mat_file_that_a_header_lists_is_read_through_it(tmp_path):
    savemat(tmp_path / "A1.mat", {"val": COUNTS[:1].astype("i2")}, format="4")
    (tmp_path / "A1.hea").write_text("A1 1 300 1000\nA1.mat 16+24 1000/mV 16 0 0 0 0 ECG")
    assert find_records(tmp_path) == [tmp_path / "A1.hea"]
    assert_allclose(read_record(tmp_path / "A1.mat").signal, COUNTS[:1] / 1000)


def test_reading_never_touches_the_filters_of_warnings(folder, monkeypatch):
    """They belong to the process, so two threads that each save and restore them can leave them changed for good."""
    (folder / "rec.atr").write_bytes(b"\x4d\x04\0\0")
    paths = find_records(folder)
    expected = [read_record(path, fs=250).signal for path in paths]
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, name, None)
        assert_array_equal(list(pool.map(lambda path: read_record(path, fs=250).signal, paths)), expected)
        assert read_peaks(folder / "rec", "atr", 250) == [77]
