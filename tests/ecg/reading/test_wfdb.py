"""WFDB records."""

from itertools import product

import numpy as np
import pytest
import soundfile
import wfdb
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torchfrechet.ecg import find_records, read_peaks, read_record
from torchfrechet.ecg._reading import record_files
from torchfrechet.ecg._reading.wfdb_format import signals

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (3, 1000))


def write_wfdb(folder, name="rec", signals=("200/mV I", "200/mV II"), counts=COUNTS, length=None):
    """A record at 250 Hz. Each of `signals` is a gain and a name, as the header spells them."""
    folder.mkdir(parents=True, exist_ok=True)
    counts[: len(signals)].T.astype("<i2").tofile(folder / f"{name}.dat")
    lines = [f"{name} {len(signals)} 250 {counts.shape[1] if length is None else length}"]
    lines += [f"{name}.dat 16 {signal.replace(' ', ' 16 0 0 0 0 ', 1)}" for signal in signals]
    (folder / f"{name}.hea").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(
    ("gain", "scale"), [("1/mv", 1), ("1/µV", 1e-3), ("1/μV", 1e-3), ("1/V", 1e3), ("1", 1), ("1/adu", None)]
)
def test_wfdb_units_become_millivolts_or_unknown(tmp_path, gain, scale):
    record = read_record(write_wfdb(tmp_path, signals=[f"{gain} II"]))
    assert record.units == ["mV" if scale else "unknown"]
    assert_allclose(record.signal, COUNTS[:1] * (scale or 1))


def test_an_uncalibrated_wfdb_signal_has_the_default_gain_and_no_known_unit(tmp_path):
    record = read_record(write_wfdb(tmp_path, signals=["0 II"]))
    assert record.units == ["unknown"]
    assert_allclose(record.signal, COUNTS[:1] / 200)


def test_the_default_rate_yields_to_the_users_and_moves_no_annotation(tmp_path):
    path = write_wfdb(tmp_path).with_suffix(".hea")
    path.write_text("rec 1\nrec.dat 16")
    path.with_suffix(".atr").write_bytes(b"\x4d\x04\0\0")
    assert (read_record(path).fs, read_record(path, fs=360).fs) == (250, 360)
    assert read_peaks(path, "atr", 360).tolist() == [77]


def test_a_signal_file_may_lie_in_a_folder_below_the_header(tmp_path):
    write_wfdb(tmp_path / "signals", signals=["1 II"]).with_suffix(".hea").unlink()
    (tmp_path / "rec.hea").write_text("rec 1 250\nsignals/rec.dat 16 1")
    assert find_records(tmp_path) == [tmp_path / "rec.hea"]
    assert_array_equal(read_record(tmp_path / "rec").signal, COUNTS[:1])


def test_leads_of_one_name_are_told_apart(tmp_path):
    record = read_record(write_wfdb(tmp_path, signals=["1 ECG", "1 ECG"]), leads="ecg#2")
    assert_array_equal(record.signal, COUNTS[1:2])


def test_a_header_may_leave_the_length_open(tmp_path):
    assert_allclose(read_record(write_wfdb(tmp_path, length=""), start=1).signal, COUNTS[:2, 250:] / 200)


def test_a_span_of_a_file_of_differences_starts_from_the_right_level(tmp_path):
    steps = (COUNTS[0] // 100).astype("i1")
    steps.tofile(tmp_path / "rec.dat")
    (tmp_path / "rec.hea").write_text("rec 1 250 1000\nrec.dat 8 1/mV 8 0 0 0 0 II\n")
    assert_array_equal(read_record(tmp_path / "rec", start=2).signal, [np.cumsum(steps)[500:]])


def test_segments_may_differ_in_leads_and_units_and_leave_gaps(tmp_path):
    counts = COUNTS.copy()
    counts[0, 7] = -32768  # WFDB's mark for a missing sample
    write_wfdb(tmp_path, "a", ["1/mV I", "1/mV II"], counts)
    write_wfdb(tmp_path, "b", ["1/uV II"])
    (tmp_path / "layout.hea").write_text("layout 2 250 0\n~ 0 1/mV 16 0 0 0 0 I\n~ 0 1/mV 16 0 0 0 0 II\n")
    (tmp_path / "rec.hea").write_text("rec/4 2 250 2100\nlayout 0\na 1000\n~ 100\nb 1000\n")
    expected = np.full((2, 2100), np.nan)
    expected[:, :1000], expected[0, 7], expected[1, 1100:] = COUNTS[:2], np.nan, COUNTS[0] / 1000
    assert_allclose(read_record(tmp_path / "rec").signal, expected)
    assert find_records(tmp_path) == [tmp_path / "rec.hea"]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("rec 1 250 99999999999999999999999\nrec.dat 16", "claims 99,999.* holds 2,000"),
        ("rec 1 250 2001\nrec.dat 16", "claims 2,001"),
        ("rec 1 250 1000\nrec.dat 16x99999999", "claims 1,000"),
        ("rec 999999999 250 1000\nrec.dat 16", "claims 999999999 signals"),
        ("rec 1 -250 1000\nrec.dat 16", "sampling rate"),
        ("rec 1 0 1000\nrec.dat 16", "sampling rate"),
        ("rec 1 1 1000\nrec.dat 16", "sampling rate"),
        ("rec 1 250 1000\nrec.dat 99", "not a valid WFDB"),
        ("rec 1 250 1000\n~ 0", "no signals"),
        ("rec 1 250 1000\nrec.dat 16\nrec.dat 16", "describes more"),
        ("rec 1 250 1000\n../rec.dat 16", "a file in this folder"),
        ("rec 1 250 1000\n/rec.dat 16", "a file in this folder"),
        ("rec 1 250 1000\nrec.dat 16 200,5/mV 16 0 0 0 0 II", "gain or baseline of II"),
        ("rec 1 250 1000\nrec.dat 16 1e999/mV 16 0 0 0 0 II", "gain or baseline of II"),
        ("rec 1 250 1000\nrec.dat 16 200/mV 16 1o24 0 0 0 II", "gain or baseline"),
        ("rec 0 250 1000", "no signals"),
        ("a shopping list", "not a valid WFDB"),
        ("bad/2 2 250 9000001000\nrec 1000\n~ 9000000000", "past the limit"),
        ("bad/2 2 250 200001000\nrec 1000\n~ 200000000", "limit for gaps"),
        ("bad/1 2 250 300000000\nrec 300000000", "segment rec"),
        ("bad/1 2 250 2000\nrec 2000", "segment rec"),
        ("bad/1 2 250 1000\nbad 1000", "plain records"),
    ],
)
def test_a_false_header_is_refused(tmp_path, refused, header, message):
    write_wfdb(tmp_path)
    (tmp_path / "bad.hea").write_text(header)
    refused(tmp_path / "bad.hea", message)


def test_a_missing_file_is_named(tmp_path):
    write_wfdb(tmp_path).with_suffix(".dat").unlink()
    with pytest.raises(FileNotFoundError, match=r"rec\.dat is missing"):
        read_record(tmp_path / "rec")
    with pytest.raises(FileNotFoundError, match="other: no such file"):
        read_record(tmp_path / "other")


BITS = {
    "80": 8,
    "212": 12,
    "16": 16,
    "24": 24,
    "32": 32,
    "508": 8,
    "516": 16,
    "524": 24,
}  # the formats that wfdb writes


def write_with_wfdb(folder, name, code, leads, per_frame, rng):
    """A segment of random samples, gaps, gains and baselines, in one or two files. Returns its length in frames."""
    frames, half, count = int(rng.integers(20, 60)), 2 ** (BITS[code] - 1), len(leads)
    samples = rng.integers(-half, half, (count, frames * per_frame))
    samples[rng.random(samples.shape) < 0.02] = -half
    # wfdb fails on skews of two sizes, in format 524, or with several samples a frame.
    skew = rng.integers(1, 4) * (per_frame == 1 and code != "524")
    record = wfdb.Record(
        record_name=name,
        n_sig=count,
        fs=100,
        sig_len=frames,
        file_name=[f"{name}_{part}.dat" for part in np.sort(rng.integers(0, 2, count))],
        fmt=[code] * count,
        samps_per_frame=[per_frame] * count,
        skew=(skew * rng.integers(0, 2, count)).tolist(),
        adc_gain=(10 ** rng.uniform(-2, 5, count)).round(4).tolist(),
        baseline=rng.integers(-100, 100, count).tolist(),
        units=["mV"] * count,
        sig_name=leads,
        e_d_signal=list(samples),
    )
    record.set_d_features(expanded=True)
    record.set_defaults()
    record.wrsamp(expanded=True, write_dir=str(folder))
    return frames


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb's writer uses what pandas deprecates
@pytest.mark.parametrize(("seed", "case"), list(enumerate(product(BITS, ["single", "fixed", "variable"]))))
def test_what_the_wfdb_package_writes_reads_as_it_does_there(scratch, seed, case):
    rng, leads, (code, layout) = np.random.default_rng(seed), ["I", "II", "V1"], case
    per_frame, first = int(rng.choice([1, 1, 2, 3])), rng.integers(10)
    if layout == "single":
        write_with_wfdb(scratch, "all", code, leads, per_frame, rng)
    else:
        lines = ["layout 0", "~ 7"] * (layout == "variable")
        for name in "abc":
            held = rng.permutation(leads)[: 3 - "abc".index(name)].tolist() if layout == "variable" else leads
            lines.append(f"{name} {write_with_wfdb(scratch, name, code, held, per_frame, rng)}")
        frames = sum(int(line.split()[1]) for line in lines)
        (scratch / "all.hea").write_text("\n".join([f"all/{len(lines)} 3 100 {frames}", *lines]))
        described = [f"~ 0x{per_frame} 1/mV 16 0 0 0 0 {lead}" for lead in leads]
        (scratch / "layout.hea").write_text("\n".join(["layout 3 100 0", *described]))
    expected = np.array(wfdb.rdrecord(str(scratch / "all"), smooth_frames=False).e_p_signal)
    record = read_record(scratch / "all", start=first / 100)
    assert (record.fs, record.leads) == (100 * per_frame, leads)
    assert_allclose(record.signal, expected[:, first * per_frame :], rtol=1e-12)


@given(
    code=st.sampled_from([8, 80, 61, 160, 212, 310, 311, 24]),
    count=st.integers(1, 3),
    skew=st.integers(0, 3),
    offset=st.integers(0, 5),
    first=st.integers(0, 50),
    seed=st.integers(0, 99),
)
def test_any_bytes_decode_as_in_the_wfdb_package(scratch, code, count, skew, offset, first, seed):
    size = {8: 60, 80: 60, 212: 90, 310: 80, 311: 80, 24: 180}.get(code, 120) * count
    data = np.random.default_rng(seed).integers(0, 256, size, "u1")
    data[3::4] &= 63 if code == 311 else 255  # its two highest bits are unused
    (scratch / "any.dat").write_bytes(bytes(offset) + data.tobytes())
    skew *= code != 8  # wfdb does not shift differences
    lines = [f"any.dat {code}:{skew * (i == 1)}+{offset} 10(3)/mV 0 0 5 0 0 V{i + 1}" for i in range(count)]
    (scratch / "any.hea").write_text("\n".join([f"any {count} 100 60", *lines]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(signals, "BLOCK", 23)
        record = read_record(scratch / "any", start=first / 100)
    assert_array_equal(record.signal, wfdb.rdrecord(str(scratch / "any")).p_signal.T[:, first:])


@pytest.mark.parametrize(
    ("first", "line"),
    [
        ("rec 1 250 1000 2014-05-08 05:05:15", "200/mV 16 0 0 0 0 II"),
        ("rec.mat 1 250/1000(5) 1000 05-Feb-2020 25:61", "200 12 0 0 0 0 II"),
        ("\ufeff# a note\r\n\r\nrec\t1\t2.5e2\t0\r", "2.0E+02(0)/mV 16 0 0 0 0 II\r"),
        ("rec 1", "0.2(0.0)/uV 16 0 0 0 0 II"),
        ("rec 1 250", "+2e5(-0)/V 16 99 0 0 0 II"),
        ("rec 1 250", "200/mV(0) 16 99 0 nan 0 II"),
        ("rec 1 250", "200/mV II"),
    ],
)
def test_a_header_reads_the_same_however_it_is_spelt(tmp_path, first, line):
    path = write_wfdb(tmp_path, signals=["1 II"]).with_suffix(".hea")
    path.write_bytes(f"{first}\nrec.dat 16 {line}\n".encode())
    record = read_record(path)
    assert (record.fs, record.leads, record.units) == (250, ["II"], ["mV"])
    assert_allclose(record.signal, COUNTS[:1] / 200)


def test_the_baseline_is_the_converters_zero_unless_it_is_given(tmp_path):
    path = write_wfdb(tmp_path).with_suffix(".hea")
    path.write_text("rec 2 250\nrec.dat 16 -2 11 1024 0 0 0 I\nrec.dat 16 2(5) 11 1024 0 0 0 II")
    assert_allclose(read_record(path).signal, [(1024 - COUNTS[0]) / 2, (COUNTS[1] - 5) / 2])


def test_a_null_signal_is_a_gap_that_takes_no_room_and_is_read_only_by_name(tmp_path):
    path = write_wfdb(tmp_path, signals=["1 II"]).with_suffix(".hea")
    path.write_text("rec 2 250 1000\n~ 0 1 16 0 0 0 0 I\nrec.dat 16 1 16 0 0 0 0 II")
    assert read_record(path).leads == ["II"]
    assert_array_equal(read_record(path, leads=["I", "II"]).signal, [np.full(1000, np.nan), COUNTS[0]])


def test_a_fault_in_a_signal_that_is_not_read_does_no_harm(tmp_path):
    assert_array_equal(read_record(write_wfdb(tmp_path, signals=["1 II", "?/mmHg ABP"])).signal, COUNTS[:1])


def test_files_may_have_been_renamed_in_capitals(tmp_path):
    write_wfdb(tmp_path, "a")
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(path.name.upper()))
    assert find_records(tmp_path) == [tmp_path / "A.HEA"]
    for name in ("A", "A.HEA", "A.DAT"):
        assert_allclose(read_record(tmp_path / name).signal, COUNTS[:2] / 200)


@pytest.mark.parametrize("name", ["D4", "ML5", "V2-V3", "mod.V1", "A-S", "-aVR"])
def test_a_lead_under_a_rarer_name_is_not_dropped(tmp_path, name):
    assert read_record(write_wfdb(tmp_path, signals=["1 V5", f"1/NU {name}"])).leads == ["V5", name]


def test_a_cut_or_spoilt_signal_file_never_passes_unremarked(tmp_path, survives):
    path = write_wfdb(tmp_path, signals=["1 II"]).with_suffix(".hea")
    path.write_text(f"rec 1 250 1000\nrec.dat 16 1/mV 16 0 0 {COUNTS[0].sum() % 2**16} 0 II")
    survives(path, damaged=tmp_path / "rec.dat", checked=True)
    survives(path, cuts=False)  # a header that is cut at a space is a valid one


@pytest.mark.parametrize("stream_agrees", [False, True])
def test_a_flac_record_that_claims_more_than_it_holds_is_refused(tmp_path, refused, stream_agrees):
    soundfile.write(tmp_path / "rec.dat", COUNTS[0].astype("i2"), 96000, format="FLAC")
    data = bytearray((tmp_path / "rec.dat").read_bytes())
    if stream_agrees:
        data[22:26] = (300_000_000).to_bytes(4, "big")
    (tmp_path / "rec.dat").write_bytes(data)
    (tmp_path / "rec.hea").write_text("rec 1 250 300000000\nrec.dat 516")
    refused(tmp_path / "rec.hea", "300,000,000 samples")


def test_a_long_gap_between_segments_leaves_the_rest_readable(tmp_path):
    write_wfdb(tmp_path)
    (tmp_path / "all.hea").write_text("all/3 2 250\nrec 1000\n~ 250000000\nrec 1000")
    assert_allclose(read_record(tmp_path / "all", start=1_000_004).signal, COUNTS[:2] / 200)
    assert [path.name for path in record_files(tmp_path / "all.hea")] == ["all.hea", "rec.hea", "rec.dat"]


def test_a_long_record_needs_little_memory_beyond_the_result(tmp_path, monkeypatch, peak_memory):
    monkeypatch.setattr(signals, "BLOCK", 2**13)
    path = write_wfdb(tmp_path, counts=np.tile(COUNTS, 300))
    record, peak = peak_memory(lambda: read_record(path))
    assert_allclose(record.signal, np.tile(COUNTS[:2], 300) / 200)
    assert peak < 1.2 * record.signal.nbytes
