"""What users stored with release 0.2.0 opens whole. A new solver may give better numbers, and the marks may move."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch

from torchfrechet import Alignment, RegistrationLayer, SplineWarp, cli, ecg, plot, principal_components

FILES = Path(__file__).parent / "files_0_2"
PICKLES = sorted(file.stem for file in (FILES / "pickles").iterdir())
ALIGNMENTS = sorted(file.stem for file in (FILES / "alignments").iterdir())
SHORT = ["--stop=8", "--window", "0.25", "0.45", "--no-figures", "--quiet"]


def unpickled(name):
    return torch.load(FILES / f"pickles/{name}.pt", weights_only=False)


@pytest.fixture(scope="module")
def values():
    return torch.load(FILES / "values.pt", weights_only=True)


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_gives_the_values_that_the_release_got_from_it(name, values, observing, assert_same):
    stored = unpickled(name)
    assert_same(observing.observe_0_2(stored), values[name])
    assert_same(observing.observe_0_2(pickle.loads(pickle.dumps(stored))), values[name])


@pytest.mark.parametrize("name", ["alignment", "alignment_grouped", "beat_average", "marked", "record", "components"])
def test_a_pickled_result_has_every_field_and_property_of_a_new_one(name):
    stored = unpickled(name)
    names = {field.name for field in dataclasses.fields(stored)} | set(dir(type(stored)))
    assert [name for name in names if not name.startswith("_") and not hasattr(stored, name)] == []


@pytest.mark.parametrize("name", ["registration_loss", "registration_loss_timed", "aligner", "kmeans"])
def test_a_pickled_loss_or_estimator_solves_no_worse_than_it_did(name, observing):
    before, now = torch.load(FILES / "solved.pt", weights_only=True)[name], observing.solve(unpickled(name))
    assert now.get("labels") == before.get("labels")
    assert now["error"].shape == before["error"].shape
    assert (now["error"] <= 1.1 * before["error"] + 2e-4).all()  # twice the square of the pulses' ripple


def test_a_pickled_loss_keeps_its_price_for_timing(observing):
    before = torch.load(FILES / "solved.pt", weights_only=True)["registration_loss_timed"]
    torch.testing.assert_close(observing.solve(unpickled("registration_loss_timed")), before, rtol=0.1, atol=2e-4)


@pytest.mark.parametrize("name", ALIGNMENTS)
def test_a_saved_alignment_loads_whole_and_can_be_used_and_saved_again(name, values, observing, assert_same):
    loaded = Alignment.load(FILES / f"alignments/{name}.npz")
    assert_same(observing.observe_0_2(loaded), values[name])
    loaded.save("again.npz")
    assert_same(observing.observe_0_2(Alignment.load("again.npz")), values[name])
    lower, upper = loaded.confidence_band()
    assert (lower <= upper)[lower.isfinite()].all() and lower.isfinite().any()
    assert principal_components(loaded, 1).timing.scores.shape == (8, 1)
    assert loaded.covariance is None or (loaded.landmark_error(loaded.time[[24]]) > 0).all()


def test_a_state_dict_makes_a_new_layer_the_one_that_was_saved(values, observing, assert_same):
    layer = RegistrationLayer(2, warp=SplineWarp(6), features=4)
    layer.load_state_dict(torch.load(FILES / "layer_state.pt", weights_only=True))
    assert_same(observing.observe_0_2(layer), values["layer"])


def test_a_pickled_beat_average_is_measured_and_drawn():
    average = unpickled("beat_average")
    assert 0.05 < average.intervals["qrs"][0] < 0.12 and 0.28 < average.intervals["qt"][0] < 0.42
    assert plot.plot_average(average).axes and plot.plot_trends(average).axes


def test_a_pickled_dataset_gives_todays_items_and_leaves_the_releases_cache_as_it_was(released):
    shutil.copytree(released / "records", "records")
    shutil.copytree(FILES / "cache", "cache")
    before = {file: file.read_bytes() for file in Path("cache").rglob("*.npz")}
    fresh = ecg.MeanBeats(["records/209"], rate=100, median=True, intervals=True, timing=True, labels=[3])[0]
    item = unpickled("mean_beats")[0]
    assert item.keys() == fresh.keys() and (item["label"], item["ok"]) == (3, True)
    for name, tolerance in {"beat": 0.01, "median": 0.01, "intervals": 1e-3, "timing": 1e-3}.items():  # mV and s
        torch.testing.assert_close(item[name], fresh[name], rtol=0, atol=tolerance, equal_nan=True)
    assert {file: file.read_bytes() for file in before} == before
    assert len(list(Path("cache").rglob("*.npz"))) == len(before) + 1  # its marks lay elsewhere, so it is made again


@pytest.fixture
def cohort(released):
    """The release's results in `cohort`, as if they had been made here."""
    shutil.copytree(released / "records", "records")
    shutil.copytree(FILES / "cohort", "cohort")
    for file in Path("cohort").glob("*/summary.json"):
        file.write_text(file.read_text().replace("HERE", json.dumps(str(Path.cwd().resolve()))[1:-1]))
    return Path("cohort")


def test_a_cohorts_table_keeps_its_columns_and_the_rows_of_results_that_are_not_made_again(cohort, table):
    before = table(cohort / "intervals.csv")
    assert cli.main(["average", "records/209", *SHORT, "--out=cohort"]) == 0
    after = table(cohort / "intervals.csv")
    assert list(after[0])[: len(before[0])] == list(before[0])
    assert sorted(entry.name for entry in cohort.iterdir()) == ["209", "217", "300", "intervals.csv"]

    def kept(rows):
        return [[row[key] for key in before[0] if key != "source"] for row in rows if row["record"] in ("217", "300")]

    assert kept(after) == kept(before) != []


def test_a_result_folder_gives_its_beats_back_and_keeps_its_columns_and_keys_in_front(assert_replaced):
    assert_replaced(FILES / "out/demo")


def test_the_releases_tables_are_not_taken_for_recordings():
    assert ecg.find_records(FILES / "cohort") == []


def test_a_readers_marks_outlive_the_upgrade_and_a_renamed_folder(cohort, table):
    Path("records").rename("moved")
    assert cli.main(["average", "moved", *SHORT, "--out=cohort", "--resume"]) == 0
    rows = [row for row in table(cohort / "intervals.csv") if row["group"] == "0"]
    assert [(row["folder"], row["corrections"]) for row in rows] == [
        ("209", ""),
        ("217", "qrs_onset t_end"),
        ("300", ""),
    ]
    assert float(rows[1]["qt_ms"]) == 350
