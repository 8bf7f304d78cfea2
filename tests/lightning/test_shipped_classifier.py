from pathlib import Path

import numpy as np
import pytest
import wfdb
import yaml

from torchfrechet import ecg
from torchfrechet.lightning._classifier.data import TEST
from torchfrechet.lightning._classifier.detected import ARTEFACT, UNSCORED, DetectedRecord, N, S, V, read_detected
from torchfrechet.lightning._classifier.scores import detection_counts, detection_scores

CONFIG = Path(__file__).parents[2] / "configs/classifier_shipped.yaml"


def test_it_learns_your_records_and_its_weights_label_as_its_checkpoint_does(run, split, records, table):
    run("fit", "classifier_shipped", *split, "--trainer.max_epochs=6")
    folder = Path("runs/classifier_shipped")
    [checkpoint] = (folder / "version_0/checkpoints").iterdir()
    for command in ("predict", "test"):
        run(command, "classifier_shipped", *split, f"--ckpt_path={checkpoint}")
    beats = table(folder / "version_1/predictions.csv")
    assert np.mean([row["label"] == row["predicted"] for row in beats if row["label"] != "Q"]) > 0.85

    record = ecg.read_record(records / "300")
    labels = ecg.label_beats(ecg.average_beats(record.signal, record.fs), folder / "version_0/weights.npz")
    assert labels.tolist() == [row["predicted"] for row in beats]
    [scores] = table(folder / "version_2/scores.csv")
    assert int(scores["V_right"]) == sum(row["label"] == row["predicted"] == "V" for row in beats) > 0


def test_the_shipped_config_names_each_record_once_and_leaves_none_to_test_on():
    data = yaml.safe_load(CONFIG.read_text())["data"]["init_args"]
    assert len(set(data["train"])) == len(data["train"]) == 83
    assert set(TEST) <= set(data["train"]) and data["test"] == []


def test_detections_take_their_marks_class_and_rhythm(records, tmp_path):
    for suffix in ("hea", "dat"):
        (tmp_path / f"209.{suffix}").write_bytes((records / f"209.{suffix}").read_bytes())
    peaks = ecg.detect_beats(ecg.read_record(records / "209").signal, 360)
    marks = [(peaks[0], "A", ""), (peaks[1] + 9, "V", ""), ((peaks[1] + peaks[2]) // 2, "V", ""), (peaks[2], "F", "")]
    marks += [(peaks[3] - 20, "+", "(AFIB"), (peaks[3], "L", "")]
    samples, symbols, texts = map(list, zip(*marks, strict=True))
    wfdb.wrann("209", "atr", np.array(samples), symbols, aux_note=texts, write_dir=str(tmp_path))
    found = read_detected(tmp_path / "209.hea")
    assert found.labels[:5].tolist() == [S, V, UNSCORED, N, ARTEFACT]
    assert found.fibrillation[:5].tolist() == [0, 0, 0, 1, 1]
    assert found.missed.tolist() == [0, 0, 1, 0]


def test_scores_follow_the_standards_rules_in_a_count_by_hand():
    labels = np.array([V, V, UNSCORED, ARTEFACT, S, N, N, N])
    rhythms = np.array(5 * ["(N"] + ["(AFIB", "(AFIB", "(AFL"])
    record = DetectedRecord("", None, np.arange(8), labels, rhythms, np.array([0, 1, 2, 0]))
    counts = detection_counts(record, np.array(list("VSVVSSNS")), np.array([1, 0, 0, 0, 0, 1, 0, 1], bool))
    assert list(detection_scores([counts]).values()) == pytest.approx([1 / 4, 1 / 2, 1 / 2, 1 / 2, 1 / 2, 1 / 2])
