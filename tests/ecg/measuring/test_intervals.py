from dataclasses import replace

import numpy as np
import pytest

from torchfrechet import ecg
from torchfrechet.ecg._measuring import beats as beat_intervals


def test_each_beat_has_the_intervals_that_its_warp_gives(made):
    rng = np.random.default_rng(0)
    delays, rr = rng.normal(0, 0.01, 5000), rng.integers(150, 300, 5000) / 250
    average = made(delays, rr=rr)
    rr[0] = np.nan
    expected = {"rr": rr, "pr": 0.16, "qrs": 0.1, "qt": 0.4 + delays, "qtc": (0.4 + delays) / rr ** (1 / 3)}
    assert list(average.beat_intervals) == list(average.intervals) == list(expected)
    for name, values in average.beat_intervals.items():
        np.testing.assert_allclose(values, expected[name], atol=1e-9)


def test_a_groups_qtc_is_fridericias_at_the_median_rr_before_its_beats(made):
    intervals = made(np.zeros(9), rr=[0.512, 0.512, 0.3] * 3, group=[0, 0, 1] * 3).intervals
    np.testing.assert_allclose(intervals["rr"], [0.512, 0.3])
    assert intervals["qtc"][0] == pytest.approx(0.4 / 0.8)


def test_a_beat_that_is_left_out_or_hidden_has_only_what_can_be_seen(made):
    average = made(np.zeros(5), group=[0, -1, 0, 0, 0])
    average.aligned[2, :, average.time > 0.3] = np.nan
    known = {name: np.isfinite(values).tolist() for name, values in average.beat_intervals.items()}
    assert known["rr"] == [False, True, True, True, True]
    assert known["qrs"] == [True, False, True, True, True]
    assert known["qt"] == [True, False, False, True, True]


def test_there_is_no_rr_and_no_qtc_across_a_gap(synthetic):
    record = synthetic.record(seconds=14)
    record.signal[:, 1300:2000] = np.nan
    average = ecg.average_beats(record.signal, record.fs)
    unknown = [0, np.searchsorted(average.peaks, 2000)]
    assert np.flatnonzero(np.isnan(average.beat_intervals["rr"])).tolist() == unknown
    assert np.isnan(average.beat_intervals["qtc"][unknown]).all()


def test_the_qt_of_a_noisy_record_follows_its_t_waves(synthetic):
    rng, time = np.random.default_rng(0), np.arange(-125, 150) / 250
    delays = rng.normal(0, 0.008, 60)
    signal = np.hstack([synthetic.beat(time, leads=2, t_delay=delay) for delay in delays])
    average = ecg.average_beats(signal + 0.01 * rng.standard_normal(signal.shape), 250)
    assert np.nanstd(average.beat_intervals["qt"] - delays) < 0.0025
    assert average.variability["sdqt"][0] == pytest.approx(delays.std(), rel=0.15)


def test_each_formula_corrects_qt_as_published(made):
    qtc = made(np.zeros(5), rr=0.64).qtc
    assert {name: value[0] for name, value in qtc.items()} == pytest.approx(
        {"fridericia": 0.46416, "bazett": 0.5, "framingham": 0.45544}, abs=1e-5
    )


@pytest.mark.parametrize(
    ("rr", "group", "expected"),
    [
        ([1.2, 0.4], [0, 1], 0.4),
        ([0.8, 0.8, 0.8, 0.48, 1.12], [0, 0, 0, 1, 0], 0.48),
        ([0.8, 0.8, 1.4], [0, 0, 1], np.nan),
        ([0.8] * 6 + [0.4] * 6, [0] * 6 + [1] * 6, np.nan),
        ([1, 1, 0.9, 1.1], [0, 0, 1, 0], 0.9),
    ],
    ids=["bigeminy", "single", "escape", "runs", "late in diastole"],
)
def test_only_a_group_of_early_beats_has_a_coupling_interval(made, rr, group, expected):
    average = made(np.zeros(5 * len(rr)), rr=rr * 5, group=group * 5)
    np.testing.assert_allclose(average.coupling_interval, [np.nan, expected])


def test_a_beat_without_its_t_wave_has_no_qt_and_says_so(synthetic):
    time, flat = np.arange(-125, 150) / 250, np.arange(40) % 8 == 3
    signal = np.hstack([synthetic.beat(time, t_wave=float(not gone)) for gone in flat])
    average = ecg.average_beats(signal + 0.01 * np.random.default_rng(0).standard_normal(signal.shape), 250)
    assert average.beat_unmeasured["qt"].tolist() == np.where(flat, "no such T wave in this beat", "").tolist()
    assert np.isfinite(average.beat_intervals["pr"]).all()
    for name, values in average.beat_intervals.items():
        np.testing.assert_array_equal(np.isnan(values), average.beat_unmeasured[name] != "")


def test_a_warp_that_strays_where_the_trace_is_level_does_not_move_the_end_of_the_t_wave(made):
    rng = np.random.default_rng(0)
    delays, strays = rng.normal(0, 0.005, (2, 30))
    average = made(delays)
    time = average.time
    average.positions[:] += np.outer(strays, np.interp(time, (0.34, 0.35), (0, 1)))
    average.means[:] = np.interp(time, (0.2, 0.3, 0.33), (0, 1, 0))
    average.aligned[:] = average.means + 0.01 * rng.standard_normal(average.aligned.shape)
    qt = average.with_waves({"t_peak": 0.3}).beat_intervals["qt"]
    np.testing.assert_allclose(qt, 0.4 + delays, atol=0.0005)


@pytest.fixture(scope="module")
def two_rates(synthetic):
    """Eighty beats at 60 a minute, then sixty at 86 whose T wave ends 60 ms sooner."""
    slow, fast = np.arange(-100, 150) / 250, np.arange(-75, 100) / 250
    signal = np.hstack([synthetic.beat(slow)] * 80 + [synthetic.beat(fast, t_delay=-0.06)] * 60)
    return ecg.average_beats(signal + 0.02 * np.random.default_rng(0).standard_normal(signal.shape), 250)


def shortening(average):
    qt = average.beat_intervals["qt"]
    return np.median(qt[5:60]) - np.median(qt[100:-1])


def unmatched(average):
    """As if the fast beats' warps had stood still, since their T wave has notches that the mean's lacks."""
    positions, aligned = average.positions.copy(), average.aligned.copy()
    positions[80:] = np.linspace(0, 1, len(average.time))
    aligned[80:] += 0.15 * np.sin(2 * np.pi * average.time / 0.06) * (average.time > 0.1)
    return replace(average, positions=positions, aligned=aligned)


def read_each_rate_as(monkeypatch, t_end, uncertainty):
    monkeypatch.setattr(beat_intervals, "mark_mean", lambda *_: ({"t_end": t_end}, {"t_end": uncertainty}))


def test_qt_follows_the_rate_even_where_the_warps_do_not(two_rates):
    assert [shortening(two_rates), shortening(unmatched(two_rates))] == pytest.approx([0.06, 0.06], abs=0.015)


def test_another_reading_of_the_same_t_wave_puts_no_step_into_qt(two_rates, monkeypatch):
    read_each_rate_as(monkeypatch, 0.45, 0.01)
    assert shortening(replace(two_rates)) == pytest.approx(0.06, abs=0.005)


@pytest.mark.parametrize("reading", [("flat T wave", np.nan), (0.3, 0.04)])
def test_no_beat_has_a_qt_at_a_rate_that_neither_warps_nor_marker_can_time(two_rates, monkeypatch, reading):
    read_each_rate_as(monkeypatch, *reading)
    reasons = unmatched(two_rates).beat_unmeasured["qt"]
    assert set(reasons[5:60]) == {""}
    assert set(reasons[100:-1]) == {"no such T wave at this rate"}


def test_no_beat_has_a_qt_at_a_rate_where_most_lack_the_t_wave(two_rates):
    aligned = two_rates.aligned.copy()
    aligned[80:][np.arange(60) % 4 > 0, :] *= two_rates.time < 0.1
    qt = replace(two_rates, aligned=aligned).beat_intervals["qt"]
    assert np.isfinite(qt[:60]).all()
    assert np.isnan(qt[100:]).all()
