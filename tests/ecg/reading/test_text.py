"""Text as devices and spreadsheets save it."""

import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torchfrechet.ecg._reading import demo_record, read_record

ECG = demo_record().signal[0, :600].round(3)
OTHER = -ECG[::-1]
TIME = np.arange(len(ECG)) / 250


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "ecg.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_record(path, **options)

    return read


def rows(template, *columns):
    return "".join(template.format(*values) + "\n" for values in zip(*columns, strict=True))


def replace_line(text, number, line):
    lines = text.splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


TABLE = "time,ecg\n" + rows("{},{}", TIME, ECG)


@settings(max_examples=120)
@given(
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.lists(st.sampled_from(["ECG export", "Patient: Müller, A.", "# 2024-01-05", "Age{}54", "", '5" strip'])),
    quote=st.sampled_from(["", '"', "'"]),
    units_row=st.booleans(),
    index=st.booleans(),
    trailing=st.booleans(),
    empty_rows=st.sets(st.integers(0, 200), max_size=3),
    footer=st.sampled_from(["", "End of export", "# done"]),
    n=st.integers(30, 200),
    seed=st.integers(0, 2**16),
)
def test_a_table_reads_the_same_however_it_is_saved(
    read, dialect, encoding, newline, title, quote, units_row, index, trailing, empty_rows, footer, n, seed
):
    delimiter, decimal = dialect
    signal = np.random.default_rng(seed).normal(0, 400, (2, n)).round(2)
    names = [["Time", "I", "II"], ["s", "µV", "µV"]] if units_row else [["Time (s)", "I [µV]", "II [µV]"]]
    table = [[quote + cell + quote for cell in row] for row in names]
    table += [[str(value).replace(".", decimal) for value in row] for row in zip(TIME, *signal, strict=False)]
    if index:
        table = [[label, *row] for label, row in zip(["No", "-"][: len(names)] + list(range(n)), table, strict=True)]
    lines = [delimiter.join(map(str, row)) + delimiter * trailing for row in table]
    for position in empty_rows:
        lines.insert(position, delimiter * 2 * trailing)
    record = read(newline.join([line.format(delimiter) for line in title] + lines + [footer]), encoding)
    assert (record.fs, record.leads, record.units) == (250, ["I", "II"], ["mV", "mV"])
    assert_allclose(record.signal, signal / 1000)


@settings(max_examples=80)
@given(st.integers(0, len(TABLE) // 10), st.binary(max_size=12), st.integers(0, 40), st.integers(0, len(TABLE) // 5))
def test_a_damaged_table_is_read_or_refused_by_name(tmp_path_factory, at, junk, cut, end):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes((TABLE[:at].encode() + junk + TABLE[at + cut :].encode())[:end])
    try:
        record = read_record(path)
    except ValueError as error:
        assert "damaged.csv" in str(error)
    else:
        assert record.fs == pytest.approx(250, rel=0.01)


@pytest.mark.parametrize(
    ("rate", "lead", "unit", "decimal"),
    [
        ("Sample Rate,512 hertz", "Lead,Lead I", "Unit,µV", "."),
        ('Messrate,"512 Hertz"', "Ableitung,Ableitung I", "Einheit,µV", ","),
        ("Fréquence d’échantillonnage,512 hertz", "Dérivation,Dérivation I", "Unité,μV", ","),
    ],
)
@pytest.mark.parametrize("cell", ["{}", '"{}"'])
def test_an_apple_watch_export_needs_no_options(read, rate, lead, unit, decimal, cell):
    head = f'Name,A B\nDate of Birth,"Jan 1, 1980"\nSymptoms,\nSoftware Version,1.90\nDevice,"Watch4,2"\n{rate}\n,\n\n'
    values = [f"{value:.6g}".replace(".", decimal) for value in ECG * 123]
    record = read(f"{head}{lead}\n{unit}\n,\n\n" + rows(cell, values))
    assert (record.fs, record.leads, record.units) == (512, [lead.split(",")[1]], ["mV"])
    assert_allclose(record.signal, [ECG * 0.123])


def test_a_polar_logger_export_is_timed_by_the_sensor_not_the_phone(read):
    n = np.arange(len(ECG))
    phone = [
        (datetime(2024, 5, 5) + timedelta(seconds=i // 73 * 0.561 + (i > 291) * 0.1)).isoformat() for i in range(600)
    ]
    text = rows("{};{};{};{:.0f}", phone, 599636646177065964 + n * 7692308, n * 7.692308, ECG * 1000)
    record = read("Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]\n" + text)
    assert (record.fs, record.leads) == (pytest.approx(130), ["ecg"])
    assert_allclose(record.signal, [ECG], atol=1e-12)


def test_an_opensignals_export_gives_its_ecg_sensor_and_shows_lost_samples(read):
    device = {"sensor": ["EDA", "ECG"], "label": ["A1", "A2"], "column": ["nSeq", "DI", "A1", "A2"]}
    head = f"# OpenSignals\n# {json.dumps({'00:00': device | {'sampling rate': 100}})}\n# EndOfHeader\n"
    counts, n = np.rint(512 + 100 * ECG), np.delete(np.arange(len(ECG)), range(200, 205))
    record = read(head + rows("{}\t0\t{}\t{:.0f}\t", n % 16, OTHER[n], counts[n]))
    counts[200:205] = np.nan
    assert (record.fs, record.leads, record.units) == (100, ["ECG"], ["unknown"])
    assert_array_equal(record.signal, [counts])


def test_a_physionet_export_with_quoted_clock_times_is_read(read):
    head = "'Elapsed time','MLII','V5'\n'hh:mm:ss.mmm','mV','mV'\n"
    record = read(head + rows("'0:{:06.3f}',{},{}", np.arange(len(ECG)) / 360, ECG, OTHER))
    assert (record.fs, record.leads, record.units) == (360, ["MLII", "V5"], ["mV", "mV"])
    assert_array_equal(record.signal, [ECG, OTHER])


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,%f",
        "%d.%m.%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "[%H:%M:%S.%f %d/%m/%Y]",
        "%H:%M:%S.%f",
        "%H:%M:%S",
        "%M:%S.%f",
    ],
)
def test_clock_times_run_on_past_midnight(read, style):
    clock = [(datetime(2023, 12, 31, 23, 59, 58, 900000) + timedelta(seconds=t)).strftime(style) for t in TIME]
    record = read("when;ecg\n" + rows("{};{}", clock, ECG))
    assert record.fs == 250
    assert_array_equal(record.signal, [ECG])


@pytest.mark.parametrize(
    ("line", "fs"),
    [
        ("Sample Rate,512.414 hertz", 512.414),
        ("Messrate,512,414 Hertz", 512.414),
        ("Sampling frequency (Hz): 360", 360),
        ("# Sampling Rate (Hz):= 1000.00", 1000),
        ("# fs=250, filter 50 Hz", 250),
        ("fs,360,360", 360),
        ("sample_rate;128,5", 128.5),
        ("Sample rate: 1,000 Hz", 1000),
        ("Sampling rate: 0.5 kHz", 500),
        ("Sampling interval: 2 ms", 500),
        ("200 samples/sec", 200),
        ("Heart rate: 72\nLow-pass filter,40 hertz\nRate: 300 Hz", 300),
    ],
)
def test_a_header_line_gives_the_rate(read, line, fs):
    record = read(f"{line}\n" + rows("{}", ECG))
    assert record.fs == fs
    assert_array_equal(record.signal, [ECG])


@pytest.mark.parametrize(
    ("label", "name", "scale"),
    [
        ("ECG (mV)", "ECG", 1),
        ("ecg_uV", "ecg", 1e-3),
        ("II [V]", "II", 1e3),
        ("EKG in Millivolt", "EKG", 1),
        ("mV", "ch1", 1),
        ("V", "V", None),
        ("lead V", "lead V", None),
        ("II (adu)", "II", None),
    ],
)
def test_a_label_gives_the_name_and_unit(read, label, name, scale):
    record = read(f"time_s,{label}\n" + rows("{},{}", TIME, ECG))
    assert (record.leads, record.units) == ([name], ["mV" if scale else "unknown"])
    assert_allclose(record.signal, [ECG * (scale or 1)])


@pytest.mark.parametrize(
    "text",
    [
        rows("{}", ECG),
        rows("{}", ECG).replace(".", ","),
        "Resting ECG of 5 May\n\n" + rows("{:.18e}", ECG),
        ",".join(map(str, ECG)),
        pd.DataFrame(ECG).to_csv(),
        pd.DataFrame({"value": ECG, "hr": 60 + ECG, "flag": ECG > 0, "note": "a, b"}).to_csv(),
        "'sample #','MLII'\n" + rows("{},{}", range(len(ECG)), ECG),
        '"x"\n' + rows('"{}",{}', range(1, len(ECG) + 1), ECG),
        "time,ecg\n" + rows("{},{}", range(len(ECG)), ECG),
        rows("{},0,{},{}", np.arange(len(ECG)) % 256, (ECG > 0) * 1, ECG),
        rows("{},{}", np.arange(len(ECG)) // 73, ECG),
    ],
    ids=["bare", "commas", "title", "row", "pandas", "extras", "samples", "R", "ms or rows", "counter", "packets"],
)
def test_a_table_without_a_rate_asks_for_fs(read, text):
    with pytest.raises(ValueError, match=r"ecg\.csv.*--fs"):
        read(text)
    assert_array_equal(read(text, fs=360).signal, [ECG])


@pytest.mark.parametrize(
    "text",
    [
        "'sample interval','MLII'\n'0.004 sec','mV'\n" + rows("{},{}", range(len(ECG)), ECG),
        "Patient,Doe\ns,mV\n" + rows("{},{}", TIME, ECG),
        "time,ECG （mV）\ns,-\n" + rows("{},{}", TIME, ECG).replace("-0.245", "－０．２４５"),
        "fs=250\nHeart rate monitor, night time\nUnit: mV\n" + rows("{}", ECG),
        "t,lead,mV,note\n" + rows("{},1,{},{}", TIME, ECG, ["cough" if i == 5 else "" for i in range(len(ECG))]),
        "t,mV\n" + rows("{},{}", TIME[:99], ECG[:99]) + ",\n" * 9 + rows("{},{}", TIME[99:], ECG[99:]),
        "t,mV\n" + rows("{},{}", [t if i % 25 == 0 else "" for i, t in enumerate(TIME)], ECG),
        "t,mV\n" + rows("5 Jan 2024 10:00:{:06.3f},{}", TIME, ECG),
        "t,mV\n" + rows("{},{}", TIME, ECG) + "2.",
        "t,mV\n" + rows("{},{}", TIME, ECG) + "\nMean,0.1\n",
    ],
    ids=["interval", "patient", "wide", "title", "note", "spacing", "few stamps", "month", "cut short", "footer"],
)
def test_what_surrounds_the_samples_does_not_change_them(read, text):
    record = read(text)
    assert (record.fs, record.units) == (250, ["mV"])
    assert record.leads[0] in ("MLII", "ECG", "ch1", "ch2")
    assert_array_equal(record.signal, [ECG])


def test_a_lead_that_is_off_most_of_the_time_is_kept(read):
    record = read("time,I,II\n" + rows("{},{},{}", TIME, ECG, [*OTHER[:50], *[""] * 550]))
    assert_array_equal(record.signal, [ECG, np.where(TIME < 0.2, OTHER, np.nan)])


@pytest.mark.parametrize("offsets", [[[1024], [1024]], [[-0.1], [200]]])  # the second writes some -0
def test_two_columns_of_integers_are_not_one_with_decimal_commas(read, offsets):
    counts = np.rint(offsets + 200 * np.array([ECG, OTHER]))
    assert_array_equal(read(rows("{:.0f},{:.0f}", *counts), fs=360).signal, counts)


def test_pandas_default_column_names_are_not_a_sample(read):
    assert_array_equal(read(pd.DataFrame(np.c_[ECG, OTHER]).to_csv(index=False), fs=360).signal, [ECG, OTHER])


def test_leads_may_lie_in_rows(read):
    record = read(f"fs=250\nI,{','.join(map(str, ECG))}\nII,{','.join(map(str, OTHER))}\n")
    assert (record.fs, record.leads) == (250, ["I", "II"])
    assert_array_equal(record.signal, [ECG, OTHER])


def test_thousands_separators_are_read_where_the_decimal_mark_shows(read):
    text = rows("{:,.3f};{:,.1f}", TIME + 999, ECG * 1000).translate(str.maketrans(",.", ".,"))
    assert_allclose(read("t;ECG (uV)\n" + text).signal, [ECG])
    counts = np.rint(1000 + 100 * ECG)
    assert_array_equal(read("t;ecg\n" + rows("{};{:,.0f}", TIME, counts)).signal, [counts])


@pytest.mark.parametrize("missing", ["", "NaN", "NA", "<NA>", "#N/A", "null", "-", "inf"])
def test_missing_values_are_gaps(read, missing):
    values = [missing if i in (0, 1, 300) else value for i, value in enumerate(ECG)]
    signal = read("time,ecg\n" + rows("{},{}", TIME, values)).signal[0]
    assert_array_equal(np.flatnonzero(np.isnan(signal)), [0, 1, 300])


@pytest.mark.parametrize(("missing", "length"), [("nan", 1), ("#DIV/0!", 1), ('""', 1), ("", 50)])
def test_missing_samples_of_a_bare_column_keep_their_place(read, missing, length):
    gap = (np.arange(len(ECG)) >= 100) & (np.arange(len(ECG)) < 100 + length)
    record = read(rows("{}", np.where(gap, missing, ECG.astype(str))), fs=250)
    assert_array_equal(record.signal, [np.where(gap, np.nan, ECG)])


def test_a_wide_table_may_have_many_empty_rows(read):
    signal, lines = np.tile(ECG, (12, 1)), ",".join(["{0}"] * 12) + "\n\n"
    names = ",".join(f"ECG{i}" for i in range(12))
    assert_array_equal(read(f"{names}\n" + rows(lines, ECG), fs=250).signal, signal)


def test_one_endless_line_among_the_rows_is_refused_before_the_others_are_padded_to_it(tmp_path, refused):
    (tmp_path / "ecg.csv").write_text(replace_line("I,II\n" + rows("{},{}", ECG, OTHER) * 10, 9, "1," * 50_000))
    refused(tmp_path / "ecg.csv", "50,000 columns", fs=250)


@pytest.mark.parametrize("delimiter", ", \t")
@pytest.mark.parametrize("tail", ["\n", "\n\n\n", "# done", "End of export"])
def test_the_last_block_may_hold_no_values(read, monkeypatch, delimiter, tail):
    monkeypatch.setattr("torchfrechet.ecg._reading.text_format.table.LINES", len(ECG) + 1)
    assert_array_equal(read(TABLE.replace(",", delimiter) + tail).signal, [ECG])


def test_a_table_longer_than_one_block_is_read_whole_and_its_lines_are_counted(read):
    text = rows("{}", np.tile(ECG, 40))
    assert_array_equal(read(text, fs=250).signal, [np.tile(ECG, 40)])
    with pytest.raises(ValueError, match="line 23000: 'oops'"):
        read(replace_line(text, 23000, "oops"), fs=250)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,ecg\n", "no table"),
        ("Dear colleague,\nhere are the 3 files.\n", "no table"),
        ("PK\3\4\0\0\1 a workbook", "a workbook"),
        (replace_line(TABLE, 2, "0.0,abc"), "line 2: 'abc'"),
        (replace_line(TABLE, 300, "time,ecg"), "line 300: the header comes again"),
        (replace_line(TABLE, 9, '0.028,"0.1'), "line 9: a quote"),
        (replace_line(TABLE, 9, "0,028,0,1"), "line 9 has 4 cells"),
        (replace_line(TABLE, 9, "0.028,0.\0001"), "line 9: '0"),
        (TABLE.replace(".", ","), "both columns and decimals"),
        (rows("{:,.0f}", 1000 + 100 * ECG).replace(",", "."), "thousands separator"),
        (rows("{:.0f},{}", 500 + 100 * ECG, np.arange(len(ECG)) ** 2 % 7), "one number or two"),
        ("time,lead,mV\n" + rows("{0},I,{1}\n{0},II,{2}", TIME, ECG, OTHER), "take turns"),
        ("time,I,II\n" + rows("{},{},({})", TIME, ECG, abs(ECG)), "line 2: '.0.245.'"),
        ("time,ecg\n" + rows("10:{:02d},{}", np.arange(18_600) // 6000, np.tile(ECG, 31)), "--fs"),
        ("time\n" + rows("{}", TIME), "no signal"),
        ("time,hr,rr\n" + rows("{},{},{}", TIME, ECG, OTHER), "--leads"),
        ("Sample rate: 500 Hz\n" + TABLE, "both 500 and 250 Hz.*--fs"),
        (rows("{0}," * 70, ECG), "70 columns"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_what_cannot_be_read_for_certain_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=rf"ecg\.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize("heading", ["208", "360", "108000", "ECG\n360"])
def test_a_bare_number_above_a_column_of_decimals_is_not_taken_for_a_sample(read, heading):
    with pytest.raises(ValueError, match=r"line \d: \d+ is unlike the samples"):
        read(heading + "\n" + rows("{}", ECG), fs=360)


@pytest.mark.parametrize("samples", [np.r_[1, ECG], np.r_[4095, (100 * ECG).round()], np.r_[0, 5000 + ECG]])
def test_a_whole_first_sample_is_kept(read, samples):
    assert_allclose(read(rows("{:.10g}", samples), fs=360).signal[0], samples)


@pytest.mark.parametrize("end", [",", ";", ",,", "\t"])
def test_one_column_keeps_its_name_and_unit_before_a_trailing_separator(read, end):
    record = read(f"II (µV){end}\n" + rows("{}" + end, ECG), fs=360)
    assert (record.leads, record.units) == (["II"], ["mV"])
    assert_allclose(record.signal[0], ECG / 1000)


def test_fs_settles_a_doubt_but_does_not_overrule_the_file(read):
    assert read("Sample rate: 500 Hz\n" + TABLE, fs=500).fs == 500
    with pytest.raises(ValueError, match="500 Hz, not 360"):
        read("Sample rate: 500 Hz\n" + rows("{}", ECG), fs=360)
