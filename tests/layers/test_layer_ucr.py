import importlib.util
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

spec = importlib.util.spec_from_file_location("ucr", Path(__file__).parents[2] / "experiments" / "ucr.py")
ucr = importlib.util.module_from_spec(spec)
spec.loader.exec_module(ucr)


def bumps(count):
    """Narrow and wide bumps, labelled -1 and 1, so far out of line that their plain centroids say little."""
    labels = torch.arange(count) % 2 * 2.0 - 1
    times = torch.linspace(0, 1, 300) - 0.4 - 0.2 * torch.rand(count, 1)
    return torch.exp(-((times / (0.04 + 0.01 * labels[:, None])) ** 2)), labels


def write_set(folder, training, test):
    (folder / "Bumps").mkdir()
    for split, (curves, labels) in {"TRAIN": training, "TEST": test}.items():
        np.savetxt(folder / "Bumps" / f"Bumps_{split}.tsv", np.c_[labels, curves], delimiter="\t")


def test_the_script_prints_an_accuracy_that_plain_centroids_miss(tmp_path, monkeypatch, capsys):
    (curves, labels), test = bumps(30), bumps(100)
    write_set(tmp_path, (curves, labels), test)
    monkeypatch.setattr(ucr, "accuracy", partial(ucr.accuracy, steps=80))
    ucr.main([str(tmp_path), "Bumps"])
    name, accuracy = capsys.readouterr().out.split()
    plain = torch.cdist(test[0], torch.stack([curves[labels == k].mean(0) for k in (-1, 1)])).argmin(1) * 2 - 1
    assert name == "Bumps"
    assert (plain == test[1]).float().mean() + 0.1 < float(accuracy) <= 1


def test_test_labels_only_score_the_predictions():
    training, (curves, labels) = bumps(10), bumps(50)
    right, wrong = (ucr.accuracy(training, (curves, sign * labels), seed=0, steps=12) for sign in (1, -1))
    assert right + wrong == pytest.approx(1)


def test_many_classes_some_of_one_curve_train_to_finite_curves():
    curves, labels = torch.randn(1100, 20), torch.arange(1100).clamp(max=59)
    assert ucr.train(curves, labels, 12)(curves).isfinite().all()


@pytest.mark.parametrize(("name", "message"), [("Absent", "Absent_TRAIN.tsv"), ("Bumps", "no missing values")])
def test_a_missing_file_or_value_is_named(tmp_path, capsys, name, message):
    write_set(tmp_path, bumps(4), (torch.full((1, 300), torch.nan), torch.ones(1)))
    with pytest.raises(SystemExit):
        ucr.main([str(tmp_path), name])
    assert message in capsys.readouterr().err
