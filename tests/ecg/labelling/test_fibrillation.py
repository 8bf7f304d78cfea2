import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import ecg
from torchfrechet.ecg._labelling import rhythm as signs
from torchfrechet.ecg._labelling.stretch import cut_stretch


@pytest.fixture(scope="module")
def paroxysm(rhythm):
    record = rhythm(60 * "f" + 30 * "N" + 60 * "f")
    return record, ecg.average_beats(record.signal, record.fs)


def test_an_episode_is_found_to_within_some_beats_and_has_no_s(paroxysm):
    record, average = paroxysm
    assert np.sum(average.fibrillation != (record.kinds == "f")) <= 12
    assert np.count_nonzero(np.diff(average.fibrillation)) == 2
    assert "S" not in average.labels[average.fibrillation]


def test_fibrillating_beats_lose_their_pr_alone_and_the_few_sinus_beats_keep_theirs(paroxysm):
    record, average = paroxysm
    intervals, fibrillating = average.beat_intervals, average.fibrillation
    assert np.isnan(intervals["pr"][fibrillating]).all()
    assert np.isfinite(intervals["qrs"][fibrillating]).mean() > 0.95
    assert np.mean(np.isfinite(intervals["pr"]) == (record.kinds == "N")) > 0.98
    assert np.isfinite(intervals["pr"][record.kinds == "N"]).mean() > 0.95


def test_the_means_p_wave_is_that_of_the_sinus_beats_and_its_qrs_that_of_all(paroxysm):
    _, average = paroxysm
    p_peak, r_peak = np.searchsorted(average.time, [-0.17, 0])
    assert average.means[0, 0, p_peak] == pytest.approx(0.15, abs=0.04)  # all the beats would give a fifth of it
    assert average.support[0, 0, p_peak] == np.sum(~average.fibrillation & (average.group == 0))
    assert average.support[0, 0, r_peak] == average.counts[0]


@pytest.mark.parametrize("leads", [1, 12])
def test_ten_seconds_of_fibrillation_have_no_pr_and_say_why(rhythm, leads):
    record = rhythm(12 * "f", leads=leads)
    average = ecg.average_beats(record.signal, record.fs)
    assert average.fibrillation.all()
    assert average.unmeasured["pr"].tolist() == ["fibrillation"]


@pytest.mark.parametrize("kinds", ["NNSNNNSSNSNNNSNNSSNNNSNSNNNNSN", "NVNNVNVNNNVVNNVNNNVNVNNVNNNNVN"], ids="SV")
def test_frequent_ectopy_is_no_fibrillation(rhythm, kinds):
    record = rhythm(kinds)
    assert not ecg.average_beats(record.signal, record.fs).fibrillation.any()


def test_the_rhythm_beneath_ventricular_bigeminy_is_regular(rhythm):
    record = rhythm(30 * "NV")
    tracing = ecg.average_beats(record.signal, record.fs).tracing
    nearby, around = signs.signs(cut_stretch(tracing, slice(0, 60))).T[:2]
    assert max(nearby.max(), around.max()) < 0.3


@given(st.lists(st.floats(-4, 4), min_size=1, max_size=9))
def test_episodes_are_the_best_of_all_sequences(log_odds):
    def worth(sequence):
        return np.dot(sequence, log_odds) - 3 * np.count_nonzero(np.diff(sequence))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(signs, "_SWITCH", 3.0)
        found = signs.episodes(np.array(log_odds))
    assert worth(found) == pytest.approx(max(map(worth, itertools.product([0, 1], repeat=len(log_odds)))), abs=1e-9)


def test_record_201s_fibrillation_is_found(data):
    record = ecg.read_record(data / "mitdb/201")
    average = ecg.average_beats(record.signal[:, : 600 * 360], record.fs)
    seconds = average.peaks / record.fs  # the annotators' episode ends at 378 s
    assert average.fibrillation[seconds < 370].all()
    assert not average.fibrillation[(seconds > 400) & (seconds < 470)].any()
