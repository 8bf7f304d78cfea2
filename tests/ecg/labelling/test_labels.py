import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import resample_poly

from torchfrechet import ecg
from torchfrechet.ecg._internal import labelling

MIXED = "NNNNNVNNNNNSNNNNNNVNNNNSNNNN"


@pytest.fixture(scope="module")
def mixed(rhythm):
    record = rhythm(2 * MIXED)
    return record, ecg.average_beats(record.signal, record.fs)


def labels_of(record, **options):
    return "".join(ecg.average_beats(record.signal, record.fs, **options).labels)


@pytest.mark.parametrize(("leads", "fs"), [(1, 100), (3, 1000), (12, 250)])
def test_ectopic_beats_are_labelled_on_any_leads_at_any_rate(rhythm, leads, fs):
    assert labels_of(rhythm(MIXED, leads=leads, fs=fs)) == MIXED


def test_a_lone_ventricular_beat_in_ten_seconds_is_labelled_though_it_is_in_no_group(rhythm):
    record = rhythm("NNNNNVNNNNN")
    average = ecg.average_beats(record.signal, record.fs)
    assert ("".join(average.labels), average.reason[5]) == ("NNNNNVNNNNN", "rare shape")


@pytest.mark.parametrize("kinds", ["NNN" + 12 * "VVN", "NNN" + 12 * "SSSN" + "N", 5 * "NNNN.NN.N", 9 * "NN."])
def test_the_normal_beats_need_not_be_the_commonest_nor_the_slowest(rhythm, kinds):
    record = rhythm(kinds)
    assert np.mean(np.array(list(labels_of(record))) == record.kinds) > 0.9


def test_labels_do_not_depend_on_units_polarity_the_order_of_leads_or_the_window(mixed):
    record, average = mixed
    other = ecg.average_beats(record.signal[::-1] * [[-1e3], [1e-3]] + 5, record.fs, window=(0.1, 0.1))
    chances = [one.tracing.chances for one in (average, other)]
    np.testing.assert_allclose(*chances, atol=0.02)


def test_chosen_peaks_are_labelled_in_the_rhythm_of_all_beats(mixed):
    record, _ = mixed
    chosen = (np.arange(len(record.peaks)) % 3 == 0) | (record.kinds != "N")
    assert labels_of(record, peaks=record.peaks[chosen]) == "".join(record.kinds[chosen])


def test_a_gap_makes_no_beat_ectopic_and_a_beat_inside_it_is_q(rhythm):
    record = rhythm(30 * "N")
    record.signal[:, record.peaks[10] - 100 : record.peaks[12] + 100] = np.nan
    record.signal[0, record.peaks[20] - 100 :] = np.nan
    average = ecg.average_beats(record.signal, record.fs, record.peaks)
    assert "".join(average.labels) == 10 * "N" + "QQQ" + 17 * "N"
    assert average.unlabelled.tolist() == 10 * [""] + 3 * ["incomplete"] + 17 * [""]


def test_a_spike_like_a_qrs_between_two_beats_is_an_artefact_and_makes_no_beat_early(rhythm):
    record = rhythm(30 * "N", interval=0.55)
    real, false = record.peaks[14], (record.peaks[14] + record.peaks[15]) // 2
    record.signal[:, false - 12 : false + 12] += record.signal[:, real - 12 : real + 12]
    average = ecg.average_beats(record.signal, record.fs, np.insert(record.peaks, 15, false))
    assert ("".join(average.labels), average.unlabelled[15]) == (15 * "N" + "Q" + 15 * "N", "artefact")


def test_a_long_record_is_labelled_across_the_ends_of_its_stretches(mixed, monkeypatch):
    monkeypatch.setattr("torchfrechet.ecg._labelling.stretch._BEATS", 20)
    record, _ = mixed
    assert ecg.average_beats(record.signal, record.fs).labels.tolist() == record.kinds.tolist()


def test_a_heart_that_is_not_human_gets_q_and_no_fibrillation(rhythm):
    record = rhythm(40 * "f", fs=200)
    average = ecg.average_beats(record.signal, 6 * record.fs)
    assert (set(average.labels), set(average.unlabelled)) == ({"Q"}, {"not a human heart"})
    assert not average.fibrillation.any()


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"doubt": "noise"}, "signal in doubt"), ({"tracing": None}, "averaged by an earlier release")],
)
def test_an_average_that_cannot_be_labelled_says_why(mixed, change, reason):
    average = replace(mixed[1], **change)
    assert (set(average.labels), set(average.unlabelled), set(average.group_labels)) == ({"Q"}, {reason}, {"Q"})


def test_labels_are_found_once_and_not_by_the_network_in_a_plain_rhythm_and_draw_no_random_numbers(rhythm, monkeypatch):
    calls, describe = [], labelling.describe
    monkeypatch.setattr(
        "torchfrechet.ecg._labelling.labels.describe", lambda *given: calls.append(1) or describe(*given)
    )
    assert labels_of(rhythm(12 * "N")) == 12 * "N"
    assert not calls
    record, state = rhythm(MIXED), torch.get_rng_state()
    average = ecg.average_beats(record.signal, record.fs)
    labelling.load_network(labelling.WEIGHTS_FILE)
    average.labels[:] = "Q"
    assert "".join(average.with_waves({"t_end": 0.35}).labels) == MIXED
    assert len(calls) == 1
    assert torch.equal(state, torch.get_rng_state())


def test_edited_labels_replace_the_models_and_survive_a_pickle(mixed):
    record, average = mixed
    assert average.group_labels.tolist() == ["N", "V", "S"]
    edited = average.with_labels(np.where(average.group == 1, "S", "")).with_labels(["Q"] + 55 * [""])
    edited = pickle.loads(pickle.dumps(edited))
    assert "".join(edited.labels) == "Q" + "".join(record.kinds[1:]).replace("V", "S")
    assert edited.unlabelled.tolist() == ["given as Q"] + 55 * [""]
    assert edited.group_labels.tolist() == ["N", "S", "S"]
    assert average.labels.tolist() == record.kinds.tolist()


@pytest.mark.parametrize(("labels", "cause"), [(["N"], "56 beats"), ("N", "56 beats"), (56 * ["VE"], "got 'VE'")])
def test_wrong_labels_are_refused(mixed, labels, cause):
    with pytest.raises(ValueError, match=cause):
        mixed[1].with_labels(labels)


def test_your_own_weights_label_the_beats_and_a_foreign_file_is_refused(mixed, tmp_path):
    network = labelling.load_network(labelling.WEIGHTS_FILE)
    for member in network.members:
        member.scores.bias[2] = 1e3
    labelling.save_network(network, tmp_path / "weights.npz")
    assert set(ecg.label_beats(mixed[1], tmp_path / "weights.npz")) == {"V"}
    np.savez(tmp_path / "other.npz", weights=[1])
    with pytest.raises(ValueError, match="no beat classifier"):
        ecg.label_beats(mixed[1], tmp_path / "other.npz")


def test_a_real_record_keeps_its_labels_at_a_third_of_its_rate():
    record = ecg.demo_record()
    signal = record.signal[0, :21_600]
    first, second = ecg.average_beats(signal, 360), ecg.average_beats(-resample_poly(signal, 1, 3), 120)
    nearest = np.abs(first.peaks[:, None] - 3 * second.peaks).argmin(1)
    assert {"N", "V"} <= set(first.labels)
    assert np.mean(first.labels == second.labels[nearest]) > 0.95
