"""Text as laboratory programs and watches export it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torchfrechet.ecg import MeanBeats, read_record

ECG = np.random.default_rng(0).normal(0, 0.4, 300).round(4)


@pytest.fixture(scope="module")
def write(scratch):
    def write(lines, encoding="utf-8"):
        (scratch / "ecg.txt").write_bytes("\n".join([*lines, ""]).encode(encoding))
        return scratch / "ecg.txt"

    return write


def table(delimiter, *columns):
    return [delimiter.join(f"{value:.6g}" for value in row) for row in zip(*columns, strict=True)]


def acqknowledge(delimiter="\t", clock=("min", 60), counts="300", trailing=False):
    head = ["Rest 2.acq", "2 msec/sample", "2 channels", "RSP - RSP100C", "Volts", "ECG (.05 - 35 Hz)", "mV"]
    rows = [["CH1", "CH14"], [counts] * 2][: 1 + bool(counts)]
    columns = [np.sin(np.arange(300) / 99), ECG]
    if clock:
        rows = [[first, *row] for first, row in zip([clock[0], ""], rows, strict=False)]
        columns.insert(0, np.arange(300) / 500 / clock[1])
    return head + [line + delimiter * trailing for line in [*map(delimiter.join, rows), *table(delimiter, *columns)]]


@given(
    st.sampled_from("\t,"),
    st.sampled_from([None, ("min", 60), ("sec", 1), ("milliSec", 0.001)]),
    st.sampled_from(["300", "300 samples", ""]),
    st.booleans(),
)
def test_channels_may_be_listed_above_a_table_with_a_row_of_counts(write, delimiter, clock, counts, trailing):
    record = read_record(write(acqknowledge(delimiter, clock, counts, trailing)))
    assert (record.fs, record.leads, record.units) == (500, ["ECG (.05 - 35 Hz)"], ["mV"])
    assert_array_equal(record.signal, [ECG])


def test_fewer_rows_than_were_counted_are_warned_of(write):
    with pytest.warns(UserWarning, match="holds 250 of 300 rows"):
        assert_array_equal(read_record(write(acqknowledge()[:-50])).signal, [ECG[:250]])


@pytest.mark.parametrize("delimiter", ["\t", " "])
@pytest.mark.parametrize("labels", [["ECG"], ["EDA", "ECG"], ["PPG", "EDA", "ECG"]])
def test_a_header_line_may_list_the_names_and_units(write, labels, delimiter):
    head = ["# Simple Text Format", "# Sampling Rate (Hz):= 360.00", "# Labels:= " + "\t".join(labels)]
    head += ["# Units:= " + "\t".join(["uV"] * len(labels)), "# Data Type:= float64"]
    record = read_record(write(head + table(delimiter, *[-ECG] * (len(labels) - 1), ECG)))
    assert (record.fs, record.leads) == (360, ["ECG"])
    assert_allclose(record.signal, [ECG / 1000])


def test_a_file_of_another_signal_says_what_it_holds(write, refused):
    refused(write(["# Sampling Rate (Hz):= 360.00", "# Labels:= PPG", *table("", ECG)]), "holds PPG")


@pytest.mark.parametrize("between", [[], ["CAL\tCAL\tCAL\tCAL\t"]])
def test_a_shimmer_export_gives_its_ecg_column_alone(write, between):
    head = ['"sep=\t"', "S_Timestamp_Unix_CAL\tS_ECG_EMG_Status1_CAL\tS_ECG_LL-RA_24BIT_CAL\tS_Accel_LN_X_CAL\t"]
    rows = [f"{1.7e12 + i * 1000 / 512:.2f}\t128\t{value}\t{-value}\t" for i, value in enumerate(ECG)]
    record = read_record(write([*head, *between, "ms\tno_units\tmV\tm/(s^2)\t", *rows]))
    assert (record.fs, record.leads, record.units) == (512, ["S_ECG_LL-RA_24BIT_CAL"], ["mV"])
    assert_array_equal(record.signal, [ECG])


@pytest.mark.parametrize(
    ("head", "code_page"),
    [
        ("姓名,张三 采样速率,512赫兹 导联,导联I 单位,μV", "gbk"),
        ("姓名,張三 取樣頻率,512赫茲 導程,導程I 單位,μV", "big5"),
        ("名前,山田 サンプルレート,512ヘルツ 誘導,第I誘導 単位,μV", "shift_jis"),
        ("이름,홍길동 샘플률,512헤르츠 유도,유도I 단위,μV", "euc_kr"),
        ("Имя,Иван Частота,512герц Отведение,ОтведениеI Единица,µV", "cp1251"),
    ],
)
def test_a_watch_export_is_read_in_any_script(write, head, code_page):
    for encoding in ("utf-8", code_page):
        record = read_record(write([*head.split(), "", *table("", ECG)], encoding))
        assert (record.fs, record.leads, record.units) == (512, ["I"], ["mV"])
        assert_allclose(record.signal, [ECG / 1000])


@pytest.mark.parametrize(
    ("head", "code_page"),
    [
        ("低通滤波,150赫兹 采样频率,512赫兹", "gbk"),
        ("フィルタ,150ヘルツ サンプリング周波数,512", "shift_jis"),
        ("Фильтр,150Гц Частота_дискретизации,512", "cp1251"),
    ],
)
def test_a_filter_is_told_from_the_rate_in_an_unnamed_code_page(write, head, code_page):
    assert read_record(write([*head.split(), *table("", ECG)], code_page)).fs == 512


@pytest.mark.parametrize(
    ("name", "encoding"), [("Ημικύκλιο", "cp1253"), ("胸部", "gbk"), ("Ł", "cp1250"), ("II", "cp500")]
)
def test_any_encoding_may_be_named(write, name, encoding):
    path = write([f"{name} (uV)", *table("", ECG)], encoding)
    assert read_record(path, fs=250, encoding=encoding).leads == [name]
    assert MeanBeats(path, 250, encoding=encoding).leads == [name]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_a_byte_order_mark_is_no_part_of_a_name(write, encoding):
    assert read_record(write(["\ufeffII", *table("", ECG)], encoding), fs=250, encoding=encoding).leads == ["II"]


@pytest.mark.parametrize("encoding", ["klingon", "hex", "", 8])
def test_an_unknown_encoding_is_refused(write, encoding):
    with pytest.raises(ValueError, match="encoding must name a text encoding"):
        read_record(write(table("", ECG)), fs=250, encoding=encoding)


@pytest.mark.parametrize("padding", ["", " ", "  "])
def test_a_character_across_the_end_of_the_first_bytes_does_not_change_the_encoding(write, padding):
    rows = [f"{value},{'心' * 200}" for value in ECG]
    assert read_record(write([f"{padding}Ω,note", *rows]), fs=250).leads == ["Ω"]


def packed(*recordings, delimiter=",", brackets="{}"):
    rows = [["date", "type", "frequency", "duration", "signal", "doctor_name"]]
    for fs, values in recordings:
        samples = brackets.format(",".join(map(str, values)))
        rows.append(["2026-01-02 09:00:00", "Electrocardiogram", str(fs), "30", f'"{samples}"', '"Doe, J."'])
    return [delimiter.join(row) for row in rows]


@given(st.sampled_from(",;"), st.sampled_from(["{}", "[{}]"]), st.sampled_from([300, 500]), st.integers(200, 300))
def test_a_recording_may_lie_in_one_cell(write, delimiter, brackets, fs, length):
    record = read_record(write(packed((fs, ECG[:length]), delimiter=delimiter, brackets=brackets)))
    assert (record.fs, record.leads) == (fs, ["signal"])
    assert_array_equal(record.signal, [ECG[:length]])


@pytest.mark.parametrize("delimiter", ";\t")
def test_a_spreadsheet_may_save_the_cell_without_quotes_and_a_note_on_two_lines(write, delimiter):
    head, row = packed((300, ECG), delimiter=delimiter)
    row = row.replace('"', "", 2).replace("Doe, J.", "Doe,\nJ.")
    assert_array_equal(read_record(write([head, delimiter.join("--"), row])).signal, [ECG])


@pytest.mark.parametrize("names", [["I (filtered)", "II"], ["ch9", "ch10"]])
def test_no_lead_is_dropped_for_the_way_it_is_named(write, names):
    assert read_record(write([",".join(names), *table(",", ECG, -ECG)]), fs=250).leads == names


def test_a_row_of_units_with_an_odd_cell_is_not_the_row_of_names(write):
    lines = ["time,ECG,accel", "ticks,mV,no_units", *table(",", np.arange(300) * 4, ECG, -ECG)]
    assert read_record(write(lines)).leads == ["ECG"]


def test_stray_zeros_around_a_table_do_no_harm(write):
    path = write(["Rest\0", "fs=250", *table("", ECG)])
    path.write_bytes(path.read_bytes() + bytes(3000))
    assert_array_equal(read_record(path).signal, [ECG])


def test_rows_of_recordings_are_not_taken_for_leads(write):
    path = write(packed((300, ECG), (300, -ECG), (500, 2 * ECG)))
    with pytest.warns(UserWarning, match="several recordings.*signal#2, signal#3"):
        assert_array_equal(read_record(path).signal, [ECG])
    record = read_record(path, leads="signal#3")
    assert record.fs == 500
    assert_array_equal(record.signal, [2 * ECG])


def test_a_cut_or_spoilt_cell_of_samples_is_read_or_refused_by_name(write, survives):
    survives(write(packed((300, ECG))), tries=20)


@pytest.mark.parametrize(("cell", "delimiter"), [("0.125", ","), ("0,125", ";"), ("-3", " "), ("word", "\t")])
def test_thousands_of_columns_are_refused_from_the_first_lines(write, refused, monkeypatch, cell, delimiter):
    monkeypatch.setattr("torchfrechet.ecg._reading.text_format.table.find_layout", None)
    refused(write([delimiter.join([cell] * 5000)] * 100), "5,000 columns are past the limit of 64")


@pytest.mark.parametrize(
    "head",
    [
        ["Label: V1", "Range: 5mv", "Label: CS 1-2", "Range: 5mv", "[Data]"],
        ["# Channel 1 name = V1", "# Channel 2 name = ABP"],
        ["Signal names: V1, Pleth"],
    ],
)
@pytest.mark.parametrize("times", [[], [np.arange(300) / 500]])
def test_names_above_the_table_belong_to_its_signals(write, head, times):
    record = read_record(write(head + table(",", *times, ECG, -ECG)), fs=500)
    assert record.leads == ["V1"]
    assert_allclose(record.signal, [ECG])


@pytest.mark.parametrize(
    "line",
    ["Frequency: 150 Hz", "Original sampling rate: 1000 Hz", "PPG sample rate: 125", "Interval: 10 ms", "FS: 500 mV"],
)
def test_a_number_that_may_not_be_the_rate_yields_to_the_users_and_to_a_stated_one(write, line):
    assert read_record(write([line, *table(",", ECG)]), fs=360).fs == 360
    assert read_record(write([line, "Sampling rate: 360 Hz", *table(",", ECG)])).fs == 360


def test_the_mains_frequency_is_no_rate(write, refused):
    refused(write(["Frequency: 50 Hz", *table(",", ECG)]), "--fs")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Interval=\t0.002 s", "ChannelTitle=\tECG", *table("\t", np.arange(300) / 500, ECG)] * 2, "303: .*blocks"),
        (["# Sampling rate: 500", "# Labels: ECG", *table(",", ECG)] * 2, "303: .*blocks"),
        (["time,ECG", *table(",", np.arange(300) / 500, ECG) * 2], "again after 300 rows.*trials"),
        (
            [
                "# Created by Octave 9",
                "# name: x",
                "# type: matrix",
                *table(",", ECG),
                "# name: fs",
                "# type: scalar",
                "500",
            ],
            "save -v7",
        ),
    ],
    ids=["header", "comments", "times", "Octave"],
)
def test_several_blocks_are_refused_as_such(write, refused, lines, message):
    refused(write(lines), message)
