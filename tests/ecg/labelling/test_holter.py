"""What a Holter report says: pure means, the rate, pauses, unanalysed stretches, and nothing that is not there."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import ecg
from torchfrechet.ecg._beats import Tracing, by_size
from torchfrechet.ecg._labelling import decide


def averaged(record, **options):
    return ecg.average_beats(record.signal, record.fs, **options)


def silenced(record, first, last):
    """The record with only noise in place of these beats, and the seconds of the beats on either side."""
    start, stop = record.peaks[first] - int(0.3 * record.fs), record.peaks[last] + int(0.5 * record.fs)
    record.signal[:, start:stop] = 0.015 * np.random.default_rng(1).standard_normal((len(record.signal), stop - start))
    return slice(start, stop), record.peaks[[first - 1, (last + 1) % len(record.peaks)]] / record.fs


def test_early_atrial_beats_get_their_own_mean_and_leave_the_normal_p_wave_whole(rhythm):
    record = rhythm(12 * "NNS" + "NN")
    average = averaged(record)
    assert average.group_labels.tolist() == ["N", "S"]
    assert np.array_equal(average.group == 1, record.kinds == "S")
    assert average.means[0, 0, np.searchsorted(average.time, -0.17)] == pytest.approx(0.15, abs=0.02)


def test_a_lone_ectopic_beat_is_left_out_and_joins_the_mean_once_it_is_labelled_normal(rhythm):
    average = averaged(rhythm(10 * "N" + "S" + 10 * "N"))
    assert (average.group[10], average.reason[10]) == (-1, "ectopic")
    corrected = average.with_labels(21 * ["N"])
    assert corrected.counts.tolist() == [21] and corrected.support.max() == 21


@pytest.mark.parametrize("kinds", [12 * "NV", 12 * "VN" + "V"])
def test_in_bigeminy_the_normal_beats_come_first_and_the_others_have_no_pr(rhythm, kinds):
    average = averaged(rhythm(kinds, leads=1))
    assert average.group_labels.tolist() == ["N", "V"]
    assert average.unmeasured["pr"].tolist() == ["", "no P wave"]


@given(st.integers(3, 200), st.integers(3, 200))
def test_an_ectopic_group_comes_first_only_if_it_is_clearly_larger(ectopic, normal):
    group = np.repeat([0, 1], [ectopic, normal])
    ectopic_first = by_size(group, group == 1)[0] == 0
    assert ectopic_first if ectopic > 1.1 * normal + 2 else ectopic > normal + 1 or not ectopic_first


@pytest.mark.parametrize(("shape", "chance", "labels"), [(0, 0.6, "VNV"), (-1, 0.35, "VVV")])
def test_between_two_v_beats_a_normal_shape_makes_no_run_and_an_odd_one_breaks_none(shape, chance, labels):
    beats, ventricular, shapes = np.arange(60), np.zeros(60), np.zeros(60, int)
    ventricular[30:33], shapes[30:33] = (0.99, chance, 0.99), (1, shape, 1)
    chances = np.outer(1 - ventricular, [1, 0, 0, 0]) + np.outer(ventricular, [0, 0, 1, 0])
    rhythm = 0.8 * beats, np.full(60, 0.8), np.zeros(60, bool)
    tracing = Tracing(np.zeros((1, 4800)), 100.0, *rhythm, beats, shapes=shapes, chances=chances)
    assert "".join(decide(tracing).labels) == 30 * "N" + labels + 27 * "N"


def test_asystole_is_a_pause_and_lowers_the_rate(rhythm):
    record = rhythm(70 * "N")
    _, ends = silenced(record, 20, 48)
    average = averaged(record)
    np.testing.assert_allclose(average.pauses, [ends], atol=0.02)
    assert average.unanalysed.shape == (0, 2)
    assert average.heart_rate == pytest.approx(60 * 40 * record.fs / np.ptp(record.peaks), abs=0.1)
    assert average.heart_rate_range == pytest.approx((60 / np.ptp(ends), 60 / 0.85), abs=1)


def test_asystole_that_lasts_to_the_end_is_a_pause_too(rhythm):
    record = rhythm(40 * "N")
    _, (last_beat, _) = silenced(record, 25, 39)
    np.testing.assert_allclose(averaged(record).pauses, [[last_beat, record.signal.shape[1] / record.fs]], atol=0.02)


@pytest.mark.parametrize("kind", ["gap", "flat", "flutter", "noise"])
def test_where_beats_cannot_be_told_there_is_no_pause_no_run_and_no_change_of_rate(rhythm, kind):
    record = rhythm(70 * "N")
    lost, ends = silenced(record, 25, 40)
    time = np.arange(lost.stop - lost.start) / record.fs
    record.signal[:, lost] = {
        "gap": np.nan,
        "flat": 0,
        "flutter": 0.6 * np.sin(2 * np.pi * 4.5 * time + np.sin(3 * time)),
        "noise": np.random.default_rng(0).standard_normal((2, len(time))),
    }[kind]
    average = averaged(record)
    np.testing.assert_allclose(average.unanalysed, [ends], atol=2)
    assert not len(average.pauses) and np.isin(average.labels, ["S", "V"]).sum() <= 1  # where it sets in
    assert average.heart_rate == pytest.approx(60 / 0.85, abs=1)


def test_a_sample_missing_now_and_then_hides_no_beat(rhythm):
    record = rhythm(30 * "N")
    record.signal[:, 7::500] = np.nan
    assert not len(averaged(record).unanalysed)


def test_the_rate_is_that_of_all_beats_even_if_only_some_are_averaged(rhythm):
    record = rhythm(15 * "NV" + "N")
    average = averaged(record, peaks=record.peaks[::8])
    assert average.heart_rate == pytest.approx(60 * record.fs / np.diff(record.peaks).mean(), abs=0.1)
    assert not len(average.pauses)


@pytest.mark.parametrize("beats", [8, 40])
def test_a_ventricular_tachycardia_is_a_run_and_no_artefact(rhythm, beats):
    record = rhythm(30 * "N" + beats * "V" + 30 * "N", interval=0.66)
    average = averaged(record)
    assert "".join(average.labels) == "".join(record.kinds)


def test_a_lead_is_passed_over_while_its_electrode_is_loose(rhythm):
    record = rhythm(60 * "N")
    jumps = np.zeros(record.signal.shape[1])
    jumps[np.arange(15 * record.fs, 30 * record.fs, 173)] = np.resize([6, -6], 22)
    record.signal[1] += jumps.cumsum()
    average = averaged(record)
    np.testing.assert_allclose(average.peaks, record.peaks, atol=2)
    assert set(average.labels) == {"N"} and not len(average.unanalysed)


@pytest.mark.parametrize(("fs", "before"), [(500, 0.06), (1000, 0.21)], ids=["ventricle", "atrium"])
def test_beats_after_a_pacemakers_spike_are_paced_and_not_ectopic(rhythm, fs, before):
    record = rhythm(4 * "NNNNS" + "N", fs=fs)
    assert not averaged(record).paced.any()
    record.signal[:, record.peaks - int(before * fs)] += 2
    average = averaged(record)
    assert average.paced.tolist() == [True] and set(average.labels) == {"N"}


def test_qtc_takes_the_mean_rr_in_fibrillation(rhythm):
    average = averaged(rhythm(40 * "f"))
    assert average.intervals["rr"][0] == pytest.approx(np.nanmean(average.rr[average.group == 0]))


def test_real_bigeminy_and_artefact_that_were_once_misread(data):
    cases = (np.load(data / f"hard_cases/{name}.npz") for name in ("mixed_mean", "v_with_pr", "artefact_as_v"))
    mixed, tied, noisy = (ecg.average_beats(case["signal"], float(case["fs"])) for case in cases)
    for average in (mixed, tied):
        assert all(np.ptp(np.flatnonzero(average.group == group) % 2) == 0 for group in range(len(average.means)))
        assert average.group_labels[0] == "N" and np.isnan(average.intervals["pr"][1:]).all()
    assert np.sum(noisy.labels == "V") <= 4 and np.diff(noisy.unanalysed).sum() > 30


def test_a_holter_recorders_widened_spikes_are_known_and_conducted_flutter_is_no_ectopy(data):
    paced, flutter = (averaged(ecg.read_record(data / name, stop=60)) for name in ("mitdb/107", "ludb/35"))
    assert paced.paced[0] and "S" not in paced.labels
    assert not flutter.paced.any() and set(flutter.labels) == {"N"}
