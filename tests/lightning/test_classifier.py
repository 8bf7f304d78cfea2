from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchfrechet.lightning import BeatClassifier, LabelledBeats
from torchfrechet.lightning._classifier import confusion, scores
from torchfrechet.lightning._labelled import TIME, LabelledRecord, _intervals, read_labelled
from torchfrechet.lightning._patients import TEST, TRAIN, VALIDATION, _Epochs


@pytest.mark.filterwarnings("ignore::DeprecationWarning:(jsonargparse|lightning).*")  # in load_from_checkpoint
def test_it_trains_under_ddp_and_its_checkpoint_predicts_in_another_process(run, launch, split, table):
    # An epoch is only two steps here
    budget = ["--trainer.max_epochs=60", "--trainer.check_val_every_n_epoch=60", "--model.learning_rate=0.01"]
    launch("fit", "classifier", *split, *budget, processes=2)
    [checkpoint] = Path("runs/classifier/version_0/checkpoints").iterdir()
    assert BeatClassifier.load_from_checkpoint(checkpoint).layer.head.weight.any()

    trained = [*split, budget[-1], f"--ckpt_path={checkpoint}"]
    run("predict", "classifier", *trained)
    beats = [row for row in table("runs/classifier/version_1/predictions.csv") if row["label"] != "Q"]
    assert {row["label"] for row in beats} == {"N", "V"}
    assert np.mean([row["label"] == row["predicted"] for row in beats]) > 0.9

    # One validation record on two processes: it counts once, and is jittered alike
    run("validate", "classifier", *trained)
    shared = next(row for row in table("runs/classifier/version_0/metrics.csv") if row["validation/jittered/macro_f1"])
    [alone] = table("runs/classifier/version_2/metrics.csv")
    names = [name for name in alone if name.startswith("validation")]
    assert len(names) == 18
    assert [float(shared[name]) for name in names] == pytest.approx([float(alone[name]) for name in names])


def test_scores_match_a_count_by_hand_and_leave_out_class_q():
    result = scores(confusion(torch.tensor([0, 0, 0, 1, 2, 2, -1]), torch.tensor([0, 0, 1, 1, 2, 0, 3])))
    assert (result["N_sensitivity"], result["S_predictivity"], result["V_sensitivity"]) == (2 / 3, 0.5, 0.5)
    assert result["macro_f1"] == pytest.approx((2 / 3 + 2 / 3 + 2 / 3 + 0) / 4)


def test_no_record_is_in_two_splits():
    assert len({*TRAIN, *VALIDATION}) == len(set(TEST)) == 22
    with pytest.raises(ValueError, match=r"only once.*100"):
        LabelledBeats(validation=["100"])


def test_ds2_has_its_class_counts(data):
    labels = np.concatenate([read_labelled(data / f"mitdb/{name}.hea", "MLII").labels for name in TEST])
    assert np.bincount(labels + 1).tolist() == [7, 44259, 1837, 3221, 388]


def test_jitter_moves_peaks_by_up_to_40_ms_and_the_intervals_with_them(monkeypatch):
    monkeypatch.setattr("torchfrechet.lightning._labelled.STRENGTH", 0.0)
    peaks, rows = np.arange(1, 301) * 360, np.arange(300)
    signal = np.cos(np.pi * np.arange(302 * 360) / 360).astype(np.float32) ** 200
    record = LabelledRecord("pulses", signal, 360.0, peaks, np.zeros(300, int))
    still, moved = record.view(rows, 0.0), record.view(rows, 1.0)
    assert not TIME[still["beats"].argmax(-1)].any()
    assert 0.035 < np.abs(TIME[moved["beats"].argmax(-1)]).max() < 0.04 + 1 / 240
    assert still["intervals"].abs().max() < 1e-6 < moved["intervals"].abs().mean()


def test_intervals_do_not_depend_on_the_heart_rate():
    times = np.random.default_rng(0).uniform(0.5, 1, 50).cumsum()
    np.testing.assert_allclose(_intervals(times), _intervals(1.7 * times), atol=1e-5)


def test_processes_get_different_beats_and_rare_classes_weigh_more(records):
    def beats(rank, epoch):
        trainer = SimpleNamespace(global_rank=rank, world_size=2, current_epoch=epoch)
        return next(iter(_Epochs([read_labelled(records / "217.hea", "MLII")], 200, 16, trainer)))

    first = beats(0, 0)
    assert torch.equal(first["beats"], beats(0, 0)["beats"])
    assert not torch.equal(first["beats"], beats(0, 1)["beats"])
    assert not (first["beats"] == beats(1, 0)["beats"][:, 0]).all(-1).any()
    assert first["weights"][first["labels"] == 2].min() > first["weights"][first["labels"] == 0].max()
