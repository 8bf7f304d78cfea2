"""Grouping, cutting and masking: all that comes before alignment."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import ecg
from torchfrechet.ecg._beats import locating, observed_mean
from torchfrechet.ecg._cutting import cut_beats


def plain_mean(beats, group=0):
    return observed_mean(beats.curves[beats.group == group])


@given(fs=st.floats(100, 1000), every=st.integers(3, 6), leads=st.sampled_from([1, 2, 12]), noise=st.floats(0, 0.05))
def test_ventricular_beats_get_a_group_of_their_own_after_the_larger_one(synthetic, fs, every, leads, noise):
    record = synthetic.record(fs=fs, every=every, leads=leads, noise=noise, seconds=25)
    np.testing.assert_array_equal(cut_beats(record.signal, fs).group, record.ventricular)


def test_noisy_beats_of_one_shape_stay_together(synthetic):
    record = synthetic.record(noise=0.3, seconds=100)
    assert (cut_beats(record.signal, 250, record.peaks).group == 0).mean() > 0.9


def test_a_lead_of_loud_noise_does_not_split_a_group(synthetic):
    record = synthetic.record(leads=2, every=4)
    record.signal[1] = 100 * np.random.default_rng(0).standard_normal(7500)
    np.testing.assert_array_equal(cut_beats(record.signal, 250).group, record.ventricular)


def test_there_are_at_most_twelve_groups():
    rng, peaks = np.random.default_rng(0), np.arange(1, 101) * 250
    signal = 0.001 * rng.standard_normal((6, 25_500))
    shapes = rng.standard_normal((20, 6, 5)).repeat(8, axis=2)
    for beat, peak in enumerate(peaks):
        signal[:, peak - 20 : peak + 20] += shapes[beat % 20]
    beats = cut_beats(signal, 250, peaks)
    assert np.bincount(beats.shape_group + 1).tolist() == [40, *[5] * 12] and beats.group.max() <= 11


def test_each_beat_left_out_has_its_reason(synthetic):
    record = synthetic.record(every=20)
    peaks, signal = record.peaks, record.signal[:, : record.peaks[-1] + 50]
    signal[0, peaks[3] - 30 : peaks[3] + 30] = np.nan
    signal[0, peaks[8] + 50 : peaks[8] + 80] += 2
    beats = cut_beats(signal, 250, peaks)
    reasons = {beat: reason for beat, reason in enumerate(beats.reason) if reason}
    assert reasons == {3: "gap", 8: "noisy", 19: "rare shape", len(peaks) - 1: "edge"}
    np.testing.assert_array_equal(beats.group < 0, beats.reason != "")


def test_a_gap_on_one_lead_masks_that_lead_alone(synthetic):
    record = synthetic.record(leads=2)
    record.signal[1, 2000:3000] = np.nan
    beats = cut_beats(record.signal, 250)
    assert (beats.group == 0).all()
    assert not np.isnan(beats.curves[:, 0]).any()
    assert np.isnan(beats.curves[9, 1]).all()


@pytest.mark.parametrize("rate", [40, 60, 100, 150])
def test_the_default_window_holds_p_and_t_and_the_filter_leaves_them_as_they_were(synthetic, rate):
    beats = cut_beats(synthetic.record(rate=rate, noise=0.002, seconds=60).signal, 250)
    truth = synthetic.beat(beats.time, rate=rate)
    assert np.abs(truth[0, [0, -1]]).max() < 0.002
    early = beats.time > -0.6 * 60 / rate + 0.1  # past the previous T wave
    late = beats.time < 0.5 * 60 / rate  # short of the next P wave
    np.testing.assert_allclose(plain_mean(beats)[:, early & late], truth[:, early & late], atol=0.015)


def test_baseline_wander_is_removed_from_each_beat(synthetic):
    record = synthetic.record(noise=0.001, seconds=60)
    wander = 40 + np.sin(2 * np.pi * 0.2 * np.arange(15_000) / 250)
    beats = cut_beats(record.signal + wander, 250)
    assert np.abs(beats.curves[2:-2] - synthetic.beat(beats.time)).max() < 0.03


@pytest.mark.parametrize("given", ["none", "all", "only normal"])
def test_a_neighbours_qrs_stays_out_of_the_mean(synthetic, given):
    record = synthetic.record(every=3, seconds=60)
    peaks = {"none": None, "all": record.peaks, "only normal": record.peaks[~record.ventricular]}[given]
    beats = cut_beats(record.signal, 250, peaks, window=(0.3, 0.7))
    assert np.abs(plain_mean(beats)[0, beats.time > 0.42]).max() < 0.1  # unmasked, it would reach 0.8 mV


def test_a_neighbour_that_went_undetected_stays_out_too(synthetic, monkeypatch):
    record, find = synthetic.record(seconds=12), locating.find_neighbours
    monkeypatch.setattr(locating, "find_neighbours", lambda *arguments: replace(find(*arguments), peaks=record.peaks))
    record.signal[0] += np.exp(-0.5 * ((np.arange(3000) - record.peaks[5] - 120) / 4) ** 2)
    beats = cut_beats(record.signal, 250, record.peaks)
    assert (beats.group == 0).all()
    assert np.abs(plain_mean(beats)[0, beats.time > 0.42]).max() < 0.03  # unmasked, it would reach 0.09 mV


def test_roughly_placed_peaks_are_kept_and_the_beats_cut_where_they_match(synthetic):
    record = synthetic.record(fs=500)
    rough = record.peaks + np.resize([0, 15, -15, 7, -7], len(record.peaks))
    beats = cut_beats(record.signal, 500, rough[::-1].astype(float))
    np.testing.assert_array_equal(beats.peaks, rough)
    np.testing.assert_allclose(beats.origins, record.peaks, atol=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"peaks": []}, "too few beats"),
        ({"peaks": [150, 150, 150]}, "too few beats"),
        ({"peaks": [0.6, 1.6, 2.6]}, "whole sample indices"),
        ({"peaks": [150, np.nan, 650]}, "whole sample indices"),
        ({"peaks": [[150, 400, 650]]}, "whole sample indices"),
        ({"peaks": np.ones(7500, bool)}, "whole sample indices"),
        ({"peaks": [150, 400, 7500]}, "from 0 to 7499"),
        ({"peaks": [-1, 400, 650]}, "from 0 to 7499"),
        *[({"window": window}, "window must") for window in (0.5, (-0.3, 0.5), (300, 500), (0.3, np.nan), "ab")],
    ],
)
def test_bad_peaks_and_windows_are_refused(synthetic, options, cause):
    with pytest.raises(ValueError, match=cause):
        cut_beats(synthetic.record().signal, 250, **options)


def test_noise_is_refused_with_given_peaks_too():
    with pytest.raises(ValueError, match="noise"):
        cut_beats(np.random.default_rng(0).standard_normal(10_000), 250, np.arange(200, 9800, 200))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:wfdb", "ignore:The inplace keyword")
@pytest.mark.parametrize("name", ["119", "208", "233"])
def test_mit_bih_groups_keep_ventricular_and_normal_beats_apart(data, name):
    import wfdb

    record, marks = ecg.read_record(data / "mitdb" / name), wfdb.rdann(str(data / "mitdb" / name), "atr")
    beats = cut_beats(record.signal, record.fs)
    symbols = np.array(marks.symbol)[np.abs(beats.peaks[:, None] - marks.sample).argmin(1)]
    counts = [np.bincount(beats.group[(symbols == kind) & (beats.group >= 0)], minlength=12) for kind in "NV"]
    assert (beats.group >= 0).mean() >= 0.95
    assert np.minimum(*counts).sum() <= 0.003 * (beats.group >= 0).sum()


@pytest.mark.parametrize("gain", [0.2, 5])
def test_a_step_in_gain_loses_no_beat_and_masks_nothing(synthetic, gain):
    record = synthetic.record(noise=0.003)
    record.signal[:, 4550:] *= gain
    beats = cut_beats(record.signal, 250)
    np.testing.assert_allclose(beats.peaks, record.peaks, atol=1)
    assert not np.isnan(beats.curves).any()


def test_intervals_count_the_beats_that_were_not_given_and_skip_gaps(synthetic):
    record = synthetic.record(every=4)
    record.signal[:, record.peaks[9] - 100 : record.peaks[9] + 120] = np.nan
    expected = np.r_[np.nan, np.diff(record.peaks) / 250]
    expected[10] = np.nan
    chosen = ~record.ventricular & (np.arange(len(expected)) != 9)
    np.testing.assert_allclose(cut_beats(record.signal, 250, record.peaks[chosen]).rr, expected[chosen], atol=0.005)
