"""Means over time and rate, and the slope of QT on RR, on records whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import ecg
from torchfrechet.ecg._measuring import mark_waves
from torchfrechet.ecg._trends.slope import fit_slope

FS = 125
SLOPE, LAG = 0.16, 30.0


def adapting(rr, slope, lag, at_once=0.25):
    """Each beat's change of QT from that at an RR of 1 s, by stepping the model's equation from beat to beat."""
    settled, changes = rr[0], []
    for interval in rr:
        settled += (interval - settled) * (1 - np.exp(-interval / lag))
        changes.append(slope * (at_once * interval + (1 - at_once) * settled - 1))
    return np.array(changes)


@pytest.fixture(scope="module")
def exercise(synthetic):
    """Two minutes each at 63, 84 and 63 beats a minute. In the second, the ST segment lies 0.1 mV lower."""
    rng = np.random.default_rng(0)
    rr = np.repeat([60 / 63, 60 / 84, 60 / 63], [126, 168, 126]) * (1 + 0.01 * rng.standard_normal(420))
    times, delays = rr.cumsum(), adapting(rr, SLOPE, LAG)
    clock = np.arange(round((times[-1] + 1) * FS)) / FS
    signal = 0.01 * rng.standard_normal((2, len(clock)))
    for time, delay, fast in zip(times, delays, rr < 0.83, strict=True):
        near = np.abs(clock - time) < 0.6
        signal[:, near] += synthetic.beat(clock[near] - time, leads=2, t_delay=delay)
        signal[0, near] -= 0.1 * fast * np.exp(-(((clock[near] - time - 0.11) / 0.05) ** 4))
    return ecg.average_beats(signal, FS), times, delays


def test_means_over_time_follow_qt_and_the_st_segment(exercise):
    average, times, delays = exercise
    trend = ecg.mean_trend(average, minutes=1)
    assert (trend.start.tolist(), trend.stop[-1]) == ([0, 60, 120, 180, 240, 300], 360)
    minute = (times // 60).astype(int)
    np.testing.assert_allclose(trend.average.counts, np.bincount(minute)[:6], atol=1)
    truth = np.array([delays[minute == one].mean() for one in range(6)])
    peaks, st_level = trend.average.waves["t_peak"], trend.average.amplitudes["st_60"]
    np.testing.assert_allclose(peaks - peaks[0], truth - truth[0], atol=0.005)
    qt = trend.average.intervals["qt"]
    np.testing.assert_allclose(qt - qt[0], truth - truth[0], atol=0.005)
    np.testing.assert_allclose(st_level[:, 0] - st_level[0, 0], [0, 0, -0.1, -0.1, 0, 0], atol=0.025)


@pytest.mark.parametrize(("misread", "doubt", "followed"), [(0.06, 0.03, 0), (0.06, 0.002, 0.06)])
def test_a_bins_own_t_end_counts_only_beyond_the_markers_doubt(exercise, monkeypatch, misread, doubt, followed):
    def marker(average):
        marks = mark_waves(average)
        marks.spreads["t_end"][:] = doubt
        marks.values["t_end"][1:2] += misread
        return marks

    average, times, delays = exercise
    monkeypatch.setattr("torchfrechet.ecg._result.mark_waves", marker)
    ends = ecg.mean_trend(replace(average), minutes=2).average.waves["t_end"]
    truth = delays[times // 120 == 1].mean() - delays[times < 120].mean()
    assert ends[1] - ends[0] == pytest.approx(truth + followed, abs=0.008)


def test_a_band_holds_the_beats_of_its_rate(exercise):
    trend = ecg.mean_trend(exercise[0], bpm=10)
    assert (trend.start.tolist(), trend.stop.tolist()) == ([60, 80], [70, 90])
    np.testing.assert_allclose(60 / trend.average.intervals["rr"], [63, 84], atol=0.7)
    np.testing.assert_allclose(trend.average.counts, [252, 168], atol=2)


def test_the_users_marks_are_carried_to_each_mean(exercise):
    average, times, delays = exercise
    trend = ecg.mean_trend(average.with_waves({"t_end": 0.3, "p_onset": np.nan}), minutes=2).average
    truth = np.array([delays[times // 120 == one].mean() for one in range(3)]) - delays.mean()
    np.testing.assert_allclose(trend.waves["t_end"], 0.3 + truth, atol=0.003)
    assert np.isnan(trend.intervals["pr"]).all()


def test_the_slope_and_the_lag_of_a_record_are_found(exercise):
    average = exercise[0]
    found = ecg.qt_slope(average.with_waves({"t_peak": 0.24, "t_end": 0.3}))  # on the T wave, which moves as one
    assert (found.slope, found.lag) == (pytest.approx(SLOPE, rel=0.1), pytest.approx(LAG, rel=0.25))
    beats = average.beat_intervals
    assert np.polyfit(beats["rr"][1:], beats["qt"][1:], 1)[0] < 0.85 * found.slope  # what ignoring the lag gives


@given(slope=st.floats(0.1, 0.3), lag=st.floats(15, 100), seed=st.integers(0, 99))
def test_the_fit_recovers_its_model_despite_gaps_and_wild_values(slope, lag, seed):
    rng = np.random.default_rng(seed)
    # Each rate lasts for three lags or more. Otherwise QT never settles, and the slope can be 6 % off
    rr = np.repeat(rng.permutation(np.linspace(0.6, 1.1, 8)), max(200, round(5 * lag)))
    rr += 0.02 * rng.standard_normal(len(rr))
    times, qt = rr.cumsum(), 0.4 + adapting(rr, slope, lag) + 0.003 * rng.standard_normal(len(rr))
    qt[rng.choice(len(rr), len(rr) // 100)] += 0.1
    qt[::7] = rr[500:505] = np.nan
    found = fit_slope(times, rr, qt)
    assert (found.slope, found.lag) == (pytest.approx(slope, rel=0.04), pytest.approx(lag, rel=0.2))
    assert 0 < found.error < 0.01


@pytest.mark.parametrize(
    ("beats", "spread", "reason"),
    [
        (90, 0.1, "too few beats"),
        (600, 0, "changes too little"),
        (600, 0.002, "changes too little"),
        (600, 0.1, "no lag"),
    ],
)
def test_what_a_record_does_not_show_is_nan_with_a_reason(beats, spread, reason):
    rng = np.random.default_rng(0)
    rr = 0.8 + spread * rng.standard_normal(beats)
    found = fit_slope(rr.cumsum(), rr, 0.25 + 0.15 * rr + 0.003 * rng.standard_normal(beats))
    assert reason in found.reason and np.isnan(found.lag)
    assert abs(found.slope - 0.15) < 2 * found.error < 0.05 if reason == "no lag" else np.isnan(found.slope)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either minutes or bpm"),
        ({"minutes": 1, "bpm": 10}, "either minutes or bpm"),
        ({"minutes": 0}, "minutes must be"),
        ({"minutes": 0.01}, "no stretch of 0.01 minutes holds 3"),
        ({"bpm": 10, "group": 5}, "group must be"),
    ],
)
def test_bad_arguments_are_named(exercise, options, message):
    with pytest.raises(ValueError, match=message):
        ecg.mean_trend(exercise[0], **options)
