from pathlib import Path

import numpy as np
import pytest

from torchfrechet import ecg

INTERVALS = ["rr", "pr", "qrs", "qt", "qtc"]
MARKS = ["qrs_onset=-0.04", "qrs_end=50ms", "0:t_peak=0.24s", "t_end=320ms", "p_onset=none"]


def numbers(table, column):
    return [float(row[column] or "nan") for row in table]


def test_the_files_hold_the_librarys_measurements_in_ms(average, save, rows, summary, record):
    save("in/a.npy")
    assert average("in", "--fs", 120) == 0
    expected, beats = ecg.average_beats(record.signal, record.fs), rows("out/a/beats.csv")
    for name in INTERVALS:
        np.testing.assert_allclose(numbers(beats, f"{name}_ms"), 1000 * expected.beat_intervals[name], atol=0.006)

    group, table = summary("out/a")["groups"][0], rows("out/intervals.csv")
    values = {f"{name}_ms": 1000 * value[0] for name, value in (expected.intervals | expected.waves).items()}
    assert np.isfinite([values["qrs_ms"], values["qt_ms"]]).all()
    for key, value in (values | {"heart_rate_bpm": 60 / expected.intervals["rr"][0]}).items():
        np.testing.assert_allclose(np.array([group[key], numbers(table, key)[0]], float), value, atol=0.006)


def test_the_users_marks_give_the_intervals_and_what_is_absent_has_a_reason(average, save, rows, summary, capsys):
    save("in/a.npy")
    assert average("in", "--fs", 120, "--waves", *MARKS) == 0
    group, beats, printed = summary("out/a")["groups"][0], rows("out/a/beats.csv"), capsys.readouterr().out
    assert (group["pr_ms"], group["qrs_ms"], group["qt_ms"]) == (None, 90, 360)
    assert np.nanmedian(numbers(beats, "qt_ms")) == pytest.approx(360, abs=5)
    rr = np.median(np.diff(numbers(beats, "time_s")))
    assert (group["heart_rate_bpm"], group["qtc_ms"]) == pytest.approx((60 / rr, 360 / rr ** (1 / 3)), rel=0.02)

    why = group["unmeasured"]["pr_ms"]
    rr, qtc = group["rr_ms"], group["qtc_ms"]
    line = f"RR {rr:.0f} ms, QRS 90 ms, QT 360 ms, QTc {qtc:.0f} ms (Fridericia); PR not measured ({why})"
    assert f"  group 0 (N): {line}\n" in printed and "\n  your marks on group 0: qrs_onset," in printed
    assert {key for key, value in group.items() if value is None} == set(group["unmeasured"])
    assert all(group["unmeasured"].values())
    assert f": {why}" in rows("out/intervals.csv")[0]["unmeasured"]
    assert beats[5]["unmeasured"] == f"pr_ms: {why}"
    for beat in beats:
        assert all((f"{name}_ms" in beat["unmeasured"]) == (not beat[f"{name}_ms"]) for name in INTERVALS)


@pytest.fixture
def limb_leads(record):
    """Saves a heart whose every wave points at 40 degrees on leads I, II and AVF, and returns their signals."""

    def save(name, degrees=40, unit=" (mV)"):
        signal = (
            np.cos(np.radians([[degrees], [degrees - 60], [degrees - 90]])) * [[1], [1], [3**0.5 / 2]] * record.signal
        )
        Path(name).parent.mkdir(exist_ok=True)
        header = ",".join(f"{lead}{unit}" for lead in ("I", "II", "AVF"))
        np.savetxt(name, signal.T, "%.6f", ",", header=header, comments="")
        return signal

    return save


def test_amplitudes_axes_and_quality_reach_the_summary_the_table_and_the_screen(
    average, limb_leads, rows, summary, capsys
):
    expected = ecg.average_beats(limb_leads("in/a.csv"), 120)
    limb_leads("in/b.csv", unit="")
    assert average("in", "--fs", 120) == 0
    group, (row, uncalibrated), printed = (
        summary("out/a")["groups"][0],
        rows("out/intervals.csv"),
        capsys.readouterr().out,
    )
    for name, heights in (expected.amplitudes | {"noise": expected.noise}).items():
        stored = (group["amplitudes"] | group)[name]
        np.testing.assert_allclose(stored, heights[0], atol=2e-3)
        assert [float(row[f"{name}_{lead}_mv"]) for lead in ("i", "ii", "avf")] == stored
    assert (uncalibrated["r_ii_mv"], uncalibrated["r_ii_raw"], row["r_ii_raw"]) == ("", row["r_ii_mv"], "")
    assert numbers([row], "qrs_axis_deg") + numbers([row], "t_axis_deg") == pytest.approx([40, 40], abs=0.5)
    qt, rr = group["qt_ms"], group["rr_ms"] / 1000
    assert numbers([row], "qtc_bazett_ms") == pytest.approx([qt / rr**0.5], abs=0.05)
    assert numbers([row], "qtc_framingham_ms") == pytest.approx([qt + 154 * (1 - rr)], abs=0.05)
    assert numbers([row], "t_end_uncertainty_ms") == pytest.approx(1000 * expected.wave_uncertainty["t_end"], abs=0.1)
    assert all(text in printed for text in ("(Bazett)", "(Framingham)", "QRS 40, T 40 degrees", "on II, in mV: P "))
    assert (row["arms_swapped"], row["warnings"], row["qt_rr_slope"]) == ("False", "", "")
    assert "qt_rr_slope: too few beats" in row["unmeasured"]


def test_faults_of_the_electrodes_are_said_and_can_be_filtered_on(average, limb_leads, record, rows, capsys):
    limb_leads("in/a.csv", degrees=140)
    noise = np.random.default_rng(0).standard_normal(record.signal.shape[1])
    np.savetxt("in/b.csv", np.c_[record.signal[0], noise], delimiter=",", header="II,V1", comments="")
    assert average("in", "--fs", 120, "--quiet") == 0
    table, errors = rows("out/intervals.csv"), capsys.readouterr().err
    assert [(row["arms_swapped"], row["noisy_leads"]) for row in table] == [("True", ""), ("False", "V1")]
    assert "a.csv: the arm electrodes seem swapped" in errors and "b.csv: lead V1 is noisy" in errors


def test_early_beats_have_a_coupling_interval_and_no_heart_rate(average, summary, rows, capsys):
    assert average("--demo", "--start", 220, "--stop", 260) == 0
    usual, early = summary("out/demo")["groups"][:2]
    own = [row for row in rows("out/demo/beats.csv") if row["group"] == "1"]
    assert early["coupling_interval_ms"] == pytest.approx(np.nanmedian(numbers(own, "rr_ms")), abs=20)
    assert (early["heart_rate_bpm"], early["unmeasured"]["heart_rate_bpm"]) == (None, "early beats")
    assert usual["coupling_interval_ms"] is None and usual["heart_rate_bpm"] > 0
    assert "group 1 (V): coupling interval" in capsys.readouterr().out


def test_every_writes_the_librarys_trends_in_the_files_time(average, save, rows, record, summary):
    assert average(save("in/a.npy"), "--fs", 120, "--start", 2, "--every", "5s", "--every", "200bpm") == 0
    trend = ecg.mean_trend(ecg.average_beats(record.signal[:, 240:], 120), minutes=5 / 60).average
    *table, band = rows("out/a/trend.csv")
    assert [(row["by"], row["start"], row["stop"]) for row in table] == [
        ("time_s", "2.0", "7.0"),
        ("time_s", "7.0", "12.0"),
    ]
    assert (band["by"], band["stop"]) == ("heart_rate_bpm", "200.0")
    np.testing.assert_allclose(numbers(table, "qt_ms"), 1000 * trend.intervals["qt"], atol=0.1)
    np.testing.assert_allclose(numbers(table, list(band)[-2]), trend.amplitudes["st_60"][:, 0], atol=1e-3)
    means = [row for row in rows("out/a/trend_mean.csv") if row["by"] == "time_s"]
    np.testing.assert_allclose(numbers(means, "mean"), trend.means.ravel(), atol=1e-3)
    assert ecg.find_records("out") == []

    assert average("in/a.npy", "--fs", 120, "--every", "0.5s", "--resume") == 0
    assert "no trend" in summary("out/a")["warnings"][0] and not Path("out/a/trend.csv").exists()
