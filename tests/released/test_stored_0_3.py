"""What users stored with release 0.3.0 opens whole, and goes on learning where it left off."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

import torchfrechet as tf
from torchfrechet import cli, ecg

FILES = Path(__file__).parent / "files_0_3"
PICKLES = sorted(file.stem for file in (FILES / "pickles").iterdir())
SHORT = ["--stop=20", "--window", "0.25", "0.45", "--no-figures", "--quiet"]
STREAMS = {
    "norm": lambda: tf.FrechetNorm(1, 48),
    "norm_periodic": lambda: tf.FrechetNorm(1, 48, warp=tf.SplineWarp(6, periodic=True), half_life=None),
    "norm_flow": lambda: tf.FrechetNorm(1, 48, warp=tf.DiffeomorphicWarp(5, integrator="fast"), iterations=2),
    "running": lambda: tf.RunningMean(),
    "running_shift": lambda: tf.RunningMean(warp=tf.TranslationWarp(periodic=False), half_life=50.0),
}


def stored(name):
    return torch.load(FILES / f"{name}.pt", weights_only=False)


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_gives_the_values_that_the_release_got_from_it(name, observing, assert_same):
    pickled, values = stored(f"pickles/{name}"), stored("values")[name]
    assert_same(observing.observe_0_3(pickled), values)
    assert_same(observing.observe_0_3(pickle.loads(pickle.dumps(pickled))), values)


@pytest.mark.parametrize("name", ["alignment_loss", "alignment_kmeans"])
def test_a_saved_alignment_loads_whole(name, observing, assert_same):
    assert_same(observing.observe_0_3(tf.Alignment.load(FILES / f"alignments/{name}.npz")), stored("values")[name])


@pytest.mark.parametrize("name", ["registration_loss", "registration_loss_spline", "aligner", "kmeans"])
def test_a_pickled_loss_or_estimator_solves_no_worse_than_it_did(name, observing):
    before, now = stored("solved")[name], observing.solve(stored(f"pickles/{name}"))
    assert now.get("labels") == before.get("labels")
    assert (now["error"] <= 1.1 * before["error"] + 2e-4).all()  # twice the square of the pulses' ripple


@pytest.mark.parametrize("way", ["pickle", "state_dict"])
@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_keeps_its_mean_and_goes_on_learning(name, way, observing, assert_same):
    stream = stored(f"pickles/{name}")
    if way == "state_dict":
        stream = STREAMS[name]()
        stream.load_state_dict(stored("stream_states")[name])
    assert_same(observing.observe_0_3(stream), stored("values")[name])
    mean, count = stream.mean, stream.count
    aligned = getattr(stream, "update", stream)(observing.pulses())
    assert stream.count > count + 5
    torch.testing.assert_close(stream.mean, mean, rtol=0, atol=0.03)
    assert aligned is None or (aligned - mean).abs().max() < 0.1


@pytest.mark.parametrize("way", ["pickle", "state_dict"])
def test_a_network_trained_behind_the_releases_norm_keeps_its_accuracy_within_a_point(way, observing):
    network, trained = stored("network"), stored("network_state")
    if way == "state_dict":
        network = nn.Sequential(tf.FrechetNorm(1, 128), nn.Flatten(), nn.Linear(128, 3))
        network.load_state_dict(trained["state"])
    x, labels = observing.jittered_beats()
    unseen = torch.arange(len(x)) % 3 > 0
    assert (network.eval()(x[unseen]).argmax(1) == labels[unseen]).float().mean() >= trained["accuracy"] - 0.01


def test_a_labeller_trained_with_the_release_gives_its_labels(released):
    record, before = ecg.read_record(released / "records/300"), stored("labelled")
    average = ecg.average_beats(record.signal, record.fs, peaks=before["peaks"])
    assert (ecg.label_beats(average, FILES / "weights.npz") == before["labels"]).mean() > 0.95


def test_the_command_labels_with_weights_trained_with_the_release(released, table):
    before = stored("labelled")
    Path("peaks.txt").write_text("\n".join(map(str, before["peaks"])))
    options = ["--peaks=peaks.txt", f"--weights={FILES / 'weights.npz'}", "--no-figures", "--quiet"]
    assert cli.main(["average", str(released / "records/300"), *options]) == 0
    agree = [row["label"] == label for row, label in zip(table("out/300/beats.csv"), before["labels"], strict=True)]
    assert sum(agree) > 0.95 * len(agree)


def test_a_pickled_dataset_gives_its_item_and_leaves_the_releases_cache_as_it_was(released):
    shutil.copytree(released / "records", "records")
    shutil.copytree(FILES / "cache", "cache")
    before = {file: file.read_bytes() for file in Path("cache").rglob("*.npz")}
    item, fresh = stored("pickles/mean_beats")[0], ecg.MeanBeats(["records/209"], rate=100, intervals=True)[0]
    assert (item["label"], item["ok"]) == (3, True)
    torch.testing.assert_close(item["beat"], fresh["beat"], rtol=0, atol=0.01)
    assert {file: file.read_bytes() for file in before} == before


def test_a_readers_marks_labels_and_groups_outlive_the_upgrade_and_tables_keep_their_columns(released, table):
    shutil.copytree(released / "records", "records")
    shutil.copytree(FILES / "cohort", "cohort")
    for file in Path("cohort").glob("*/summary.json"):
        file.write_text(file.read_text().replace("HERE", json.dumps(str(Path.cwd().resolve()))[1:-1]))
    assert cli.main(["average", "records/209", "records/217", *SHORT, "--every=10s", "--out=cohort"]) == 0
    beats = table("cohort/209/beats.csv")
    assert (beats[3]["label"], beats[5]["group"]) == ("S", "-1")
    [marked] = [row for row in table("cohort/intervals.csv") if (row["folder"], row["group"]) == ("217", "0")]
    assert float(marked["qt_ms"]) == 350
    for name in ("intervals.csv", "209/trend.csv", "209/trend_mean.csv", "209/given_beats.csv"):
        before = list(table(FILES / "cohort" / name)[0])
        assert list(table(Path("cohort", name))[0])[: len(before)] == before


def test_a_result_folder_gives_its_beats_back_and_keeps_its_columns_and_keys_in_front(assert_replaced):
    assert_replaced(FILES / "out/demo")
