import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from torchfrechet.ecg._internal import write_overview, write_report


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("name", ["...csv", ".npy", "a\\..\\b.csv", "é" * 120, "notes", "link", "intervals.csv.txt"])
def test_a_records_folder_is_a_new_one_inside_out(plan, tmp_path, name):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "mine.txt").touch()
    (tmp_path / "link").symlink_to(tmp_path.parent / "elsewhere")
    folder = plan(name, tmp_path).folder
    folder.mkdir()
    assert folder.resolve().parent == tmp_path.resolve()
    assert not folder.name.startswith(".")
    assert write_overview(tmp_path, []).name == "intervals.csv"


def test_namesakes_find_their_own_folders_again(plan, write):
    assert [write(plan(name)).name for name in ("ecg.xml", "ecg.dcm", "b/ECG.csv.gz")] == ["ecg", "ecg-2", "ECG-3"]
    shutil.rmtree("out/ecg")
    assert [plan(name).folder.name for name in ("b/ECG.csv.gz", "ecg.dcm", "ecg.edf")] == ["ECG-3", "ecg-2", "ecg"]


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("name", ["a_keep", "0", "a-2", "a-2024", "a copy"])
def test_a_copy_is_the_users(plan, write, as_released, contents, name, released):
    folder = write(plan())
    if released:
        as_released(folder)
    copy = shutil.copytree(folder, f"out/{name}")
    kept = contents(copy)
    assert write(plan(stop=5)) == folder
    assert [row["folder"] for row in rows(write_overview(Path("out"), []))] == ["a"]
    shutil.rmtree(folder)  # as if it had been renamed
    assert write(plan(stop=5)) == folder
    assert contents(copy) == kept


def test_a_released_result_under_a_numbered_name_is_found_and_tabulated(plan, write, as_released):
    for name in ("a.csv", "a.edf"):
        as_released(write(plan(name)))
    assert plan("a.edf").folder.name == "a-2"
    table = rows(write_overview(Path("out"), []))
    assert [(row["folder"], row["beats"]) for row in table] == [("a", "7"), ("a-2", "7")]


def test_a_folder_with_someone_elses_summary_is_not_taken(plan):
    Path("out/a").mkdir(parents=True)
    Path("out/a/summary.json").write_text(json.dumps({"source": plan().source, "format_version": 1}))
    assert plan().folder.name == "a-2"


@pytest.mark.parametrize("taker", ["user", "namesake"])
def test_a_folder_that_is_taken_during_the_run_is_left_alone(plan, write, contents, taker):
    job = plan("a.csv")
    if taker == "namesake":
        write(plan("a.edf"))
    else:
        job.folder.mkdir(parents=True)
        (job.folder / "mean.csv").write_text("mine")
    before = contents("out")
    with pytest.raises(FileExistsError, match="run this record again"):
        write(job)
    assert contents("out") == before


def test_a_new_result_takes_the_old_ones_files_away_and_keeps_the_users(plan, write, averaged):
    folder = write(plan())
    (folder / "mean.csv").write_text("old")
    (folder / "trends.png").write_text("mine")
    (folder / "link").symlink_to("nowhere")
    write(plan(), figures=["trends.png"])
    files = ["a.model", "beats.csv", "link", "mean.csv", "summary.json", "trends-2.png", "trends.png", "warps.npz"]
    assert {path.name for path in Path("out").rglob("*")} == {"a", "mean-edited.csv", *files}
    assert (folder / "trends-2.png").read_text() == "mine"
    means = [float(row["mean"]) for row in rows(folder / "mean.csv")]
    np.testing.assert_allclose(means, averaged[1].means.ravel(), 1e-6)


def test_lead_names_stay_text(plan, averaged):
    record, average = averaged
    write_report(plan(), replace(record, leads=['\t=1+1;=2,"心"']), average, {})
    assert {row["lead"] for row in rows("out/a/mean.csv")} == {'\'=1+1 =2,"心"'}
