"""The user's labels, rhythms and weights govern the means and what is measured on them."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchfrechet as tf
from torchfrechet import ecg
from torchfrechet.ecg._beats import split_by_label
from torchfrechet.ecg._internal import labelling

ODD = [8, 16, 24, 32]


@pytest.fixture(scope="module")
def made(rhythm):
    """Normal beats and three V beats. Four of the normal ones have a taller T wave, which only a reader notices."""
    record = rhythm(36 * "N" + 3 * "NVN", fs=125)
    for peak in record.peaks[ODD]:
        record.signal[:, peak + 20 : peak + 50] += 0.2 * np.hanning(30)
    return record, ecg.average_beats(record.signal, record.fs)


def at(average, beats, entry):
    return np.where(np.isin(np.arange(len(average.peaks)), beats), entry, "")


@given(st.lists(st.tuples(st.integers(-1, 2), st.sampled_from("NSVQ")), min_size=1, max_size=60))
def test_a_split_keeps_together_just_the_three_or_more_beats_of_one_group_and_label(beats):
    group, labels = map(np.array, zip(*beats, strict=True))
    split = split_by_label(group, labels)
    for beat, number in zip(beats, split, strict=True):
        fellows = [other == beat for other in beats]
        assert (split == number).tolist() == fellows if beat[0] >= 0 and sum(fellows) >= 3 else number == -1
    assert set(split) - {-1} == set(range(split.max() + 1))


@pytest.mark.parametrize("label", "SVQ")
def test_relabelled_beats_give_the_means_and_statistics_of_grouping_them_apart(made, label):
    record, average = made
    edited = average.with_labels(at(average, ODD, label))
    groups = np.where(at(average, ODD, label) == "", average.group, 2)
    apart = ecg.average_beats(record.signal, record.fs, average.peaks, groups=groups)
    np.testing.assert_array_equal(edited.group, groups)
    assert edited.group_labels.tolist() == ["N", "V", label]
    np.testing.assert_allclose(edited.means[0], apart.means[0], atol=0.008)
    assert np.abs(average.means[0] - apart.means[0]).max() > 0.012
    assert edited.variability["sdqt"][0] == pytest.approx(apart.variability["sdqt"][0], abs=5e-4)


def test_a_lone_relabelled_beat_is_left_out_and_comes_back_with_its_label(made):
    average = made[1]
    edited = pickle.loads(pickle.dumps(average.with_labels(at(average, [8], "V"))))
    assert (edited.group[8], edited.reason[8], edited.counts[0]) == (-1, "relabelled", average.counts[0] - 1)
    assert np.isnan(edited.beat_intervals["qt"][8]) and edited.support[0].max() == edited.counts[0]
    restored = edited.with_labels(at(average, [8], "N"))
    assert restored.group.tolist() == average.group.tolist() and restored.reason[8] == ""
    np.testing.assert_allclose(restored.means[0], average.means[0], atol=0.008)


def test_marks_follow_their_mean_when_an_earlier_group_dissolves_and_the_warp_stays(made):
    record, average = made
    groups = np.where(average.group == 1, 0, 1)
    warp = tf.TranslationWarp(periodic=False)
    marked = ecg.average_beats(record.signal, record.fs, average.peaks, groups=groups, warp=warp)
    marked = marked.with_waves({"t_end": 0.4}, 0).with_waves({"t_end": 0.35}, 1)
    edited = marked.with_labels(at(average, [37], "Q"))
    assert (edited.waves["t_end"].tolist(), edited.given_groups.tolist()) == ([0.35], [1])
    assert edited.theta.shape[1] == 1


def test_labels_that_leave_no_mean_are_refused(made):
    record, _ = made
    with pytest.raises(ValueError, match="one shape and label"):
        ecg.average_beats(record.signal, record.fs, record.peaks[2:5]).with_labels(["N", "V", "N"])


def test_a_given_rhythm_takes_away_pr_and_the_beats_share_of_the_p_wave_also_in_trends(made):
    average = made[1]
    edited = average.with_labels(rhythms=at(average, range(10, 20), "fibrillation"))
    assert np.flatnonzero(edited.fibrillation).tolist() == list(range(10, 20))
    assert set(edited.beat_unmeasured["pr"][10:20]) == {"fibrillation"}
    p_wave = np.searchsorted(average.time, -0.16)
    assert edited.support[0, 0, p_wave] == average.support[0, 0, p_wave] - 10
    assert ecg.mean_trend(edited, minutes=1).average.fibrillation.sum() == 10
    assert edited.with_labels(rhythms=at(average, range(10, 15), "other")).fibrillation.sum() == 5
    with pytest.raises(ValueError, match="fibrillation, other"):
        average.with_labels(rhythms=at(average, [3], "flutter"))


def test_your_own_weights_find_the_labels_and_the_fibrillation(rhythm, tmp_path):
    record = rhythm(60 * "f", fs=125)
    network = labelling.load_network(labelling.WEIGHTS_FILE)
    network.rhythm[0] = -1e3
    for member in network.members:
        member.scores.bias[2] = 1e3
    labelling.save_network(network, tmp_path / "weights.npz")
    assert ecg.average_beats(record.signal, record.fs).fibrillation.any()
    average = pickle.loads(pickle.dumps(ecg.average_beats(record.signal, record.fs, weights=tmp_path / "weights.npz")))
    assert set(average.labels) == {"V"} and not average.fibrillation.any()
