"""The releases' checkpoints and configs work as they did, and their tables keep their columns."""

import json
import runpy
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from torchfrechet import ConvergenceWarning, lightning

CHECKPOINTS = sorted(Path(__file__).parents[1].glob("released/files*/*.ckpt"))
KINDS = {
    "classifier": "BeatClassifier",
    "study": "DescentMean",
    "forecaster": "Forecaster",
    "diagnosis": "DiagnosisClassifier",
}


@pytest.fixture
def repeat(released, run):
    """Run a command on the whole config that the release saved with a run, and return the old and the new folder."""
    shutil.copytree(released / "records", "records")
    for name in ("classifier.ckpt", "study.ckpt"):
        shutil.copy(released / name, name)

    def repeat(command, name, *options):
        logger = ["--trainer.logger.name=again", f"--trainer.logger.version={name}"]
        run(command, released / "runs" / name / "config", *logger, *options)
        return released / "runs" / name, Path("runs/again", name)

    return repeat


@pytest.fixture
def assert_same_metrics(table):
    def check(old, new):
        [before], [now] = table(old / "metrics.csv"), table(new / "metrics.csv")
        assert {name: float(now[name]) for name in before} == pytest.approx(
            {name: float(value) for name, value in before.items()}, rel=1e-4
        )

    return check


def test_the_classifiers_checkpoint_scores_and_predicts_as_it_did(repeat, table, assert_same_metrics):
    assert_same_metrics(*repeat("test", "classifier_test"))
    old, new = (table(folder / "predictions.csv") for folder in repeat("predict", "classifier_predict"))
    assert [list(row.items())[:4] for row in new] == [list(row.items()) for row in old]


@pytest.mark.filterwarnings("ignore:using the checkpoint's 86 beats")  # today's grouping may differ
def test_the_studys_checkpoint_gives_its_mean_and_takes_the_step_that_the_release_took(repeat, assert_same_metrics):
    old, new = repeat("test", "study_test")
    assert_same_metrics(old, new)
    with np.load(old / "mean.npz") as before, np.load(new / "mean.npz") as now:
        assert list(now)[: len(before)] == list(before)
        for name, values in before.items():
            np.testing.assert_allclose(now[name][::10] if name == "beats" else now[name], values, atol=1e-5)
    with pytest.warns(ConvergenceWarning):
        assert_same_metrics(*repeat("fit", "study_resumed"))


def test_the_simulation_draws_the_same_curves_and_writes_the_same_table(repeat, table):
    folders = repeat("test", "simulation")
    assert json.loads((folders[1] / "format.json").read_text())["format_version"] == 1
    old, new = (table(folder / "errors.csv") for folder in folders)
    assert list(new[0])[:5] == list(old[0])
    for before, now in zip(old, new, strict=True):
        assert now["estimator"] == before["estimator"]
        if now["estimator"] in ("euclidean", "smoothed"):  # the others may improve
            assert float(now["mse"]) == pytest.approx(float(before["mse"]), rel=1e-3)


def test_a_database_run_writes_the_same_table(repeat, table):
    for file in Path("records").glob("[23][10][70].*"):
        file.unlink()
    old, new = (table(folder / "records.csv")[0] for folder in repeat("predict", "database"))
    assert list(new.items())[:5] == list((old | {"source": str(Path(old["source"]).resolve())}).items())


@pytest.mark.filterwarnings("ignore:using the checkpoint's 8[36] beats")  # a release may group a beat otherwise
@pytest.mark.parametrize("name", ["forecaster", "study"])
def test_a_checkpoint_of_the_second_release_scores_as_it_did(name, released_0_2, run, assert_same_metrics):
    runpy.run_path(str(released_0_2.with_name("observing.py")))["write_beat_endings"]()
    shutil.copy(released_0_2 / f"{name}.ckpt", ".")
    old = released_0_2 / f"runs/{name}_test"
    run("test", old / "config", "--trainer.logger.name=again", "--trainer.logger.version=test")
    assert_same_metrics(old, Path("runs/again/test"))


@pytest.mark.parametrize("file", CHECKPOINTS, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_checkpoint_loads_in_python_with_all_its_weights(file):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="jsonargparse|lightning")
        model = getattr(lightning, KINDS[file.stem]).load_from_checkpoint(file)
    saved = torch.load(file, weights_only=True)["state_dict"]
    torch.testing.assert_close(dict(model.state_dict()), dict(saved), rtol=0, atol=0)
