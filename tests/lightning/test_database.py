import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

from torchfrechet import cli, ecg
from torchfrechet.ecg._internal import solve_beats

NAMES = ["209", "217", "300"]


def test_two_processes_do_three_records_once_each_and_agree_with_one(run, launch, records, table, assert_same_text):
    options = [f"--data.folder={records}", "--data.records_per_batch=1", "--data.figures=false"]
    launch("predict", "database", *options, "--data.out=two", processes=2, script=True)
    done = [(row["folder"], row["status"], row["process"]) for row in table("runs/database/version_0/records.csv")]
    assert done == [("two/209", "averaged", "0"), ("two/217", "averaged", "1"), ("two/300", "averaged", "0")]
    assert sorted(folder.name for folder in Path("two").iterdir() if folder.is_dir()) == NAMES
    assert sorted({row["record"] for row in table("two/intervals.csv")}) == NAMES
    assert not list(Path("two").rglob("*.png"))

    run("predict", "database", *options, "--data.out=one")
    for name in NAMES:
        assert_same_text(*(Path(out, name, "beats.csv").read_text() for out in ("one", "two")))
        one, two = (np.load(f"{out}/{name}/warps.npz")["positions"] for out in ("one", "two"))
        np.testing.assert_allclose(one, two, atol=2e-4)  # of a window under a second long


def test_a_batch_writes_what_average_writes_and_a_bad_record_costs_only_itself(run, records, table, assert_same_text):
    shutil.copytree(records, "data", ignore=shutil.ignore_patterns("300.*"))
    Path("data/210.hea").write_text("not a header")
    options = ["--data.folder=data", "--data.window=[0.25,0.4]"]
    with pytest.raises(ValueError, match=r"1 of 3 records failed:\n  210\.hea"):
        run("predict", "database", *options)

    assert cli.main(["average", "data/217", "--out", "alone", "--window", "0.25", "0.4", "--quiet"]) == 0
    batched, alone = Path("out/217"), Path("alone/217")
    assert {file.name for file in batched.iterdir()} == {file.name for file in alone.iterdir()}
    for file in ("summary.json", "beats.csv"):
        assert_same_text(*((folder / file).read_text() for folder in (batched, alone)))
    means = [[float(row["mean"]) for row in table(folder / "mean.csv")] for folder in (batched, alone)]
    np.testing.assert_allclose(*means, atol=5e-3)  # mV

    Path("data/210.hea").unlink()
    shutil.rmtree("out/209")
    written = (batched / "summary.json").stat().st_ino
    run("predict", "database", *options)
    assert [row["status"] for row in table("runs/database/version_1/records.csv")] == ["averaged", "skipped"]
    assert table("runs/database/version_1/metrics.csv")[0]["skipped"] == "1"
    assert (batched / "summary.json").stat().st_ino == written


@pytest.fixture
def signal(records):
    """Six seconds at 360 Hz, for the folder `data`."""
    Path("data").mkdir()
    return ecg.read_record(records / "209", stop=6).signal


def test_a_result_made_with_other_settings_is_made_again(run, signal, table):
    np.save("data/one.npy", signal)
    for version, (fs, after, status) in enumerate(
        [(360, 0.3, "averaged"), (400, 0.3, "averaged"), (400, 0.2, "averaged"), (400, 0.2, "skipped")]
    ):
        run("predict", "database", "--data.folder=data", f"--data.fs={fs}", f"--data.window=[0.1,{after}]")
        assert table(f"runs/database/version_{version}/records.csv")[0]["status"] == status
        summary = json.loads(Path("out/one/summary.json").read_text())
        assert (summary["fs"], summary["window_s"]) == (fs, pytest.approx([0.1, after]))


def test_a_readers_marks_and_groups_outlive_a_database_run(run, signal, table):
    np.save("data/one.npy", signal)
    peaks = ecg.detect_beats(signal, 360)
    Path("mine.csv").write_text("sample,group\n" + "".join(f"{peak},{row % 2}\n" for row, peak in enumerate(peaks)))
    options = ["--fs=360", "--peaks=mine.csv", "--waves", "t_end=321ms", "--no-figures", "--window", "0.2", "0.35"]
    assert cli.main(["average", "data/one.npy", *options]) == 0
    run("predict", "database", "--data.folder=data", "--data.fs=360", "--data.figures=false")
    assert table("runs/database/version_0/records.csv")[0]["status"] == "averaged"
    first, second = table("out/intervals.csv")
    assert (first["t_end_ms"], first["corrections"], second["corrections"]) == ("321.0", "t_end group", "group")


def test_odd_names_such_as_latin_1_cost_no_row_and_stay_text(run, signal, table):
    try:
        np.save(os.fsdecode(b"data/caf\xe9.npy"), signal)
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only UTF-8 names")
    Path(os.fsdecode(b"data/vid\xe9.npy")).touch()
    with pytest.raises(ValueError, match="1 of 2 records failed") as raised:
        run("predict", "database", "--data.folder=data", "--data.fs=360", "--data.out==out")
    assert "vid" in str(raised.value).encode().decode()  # it can be printed
    good, bad = table("runs/database/version_0/records.csv")
    assert (good["status"], bad["status"]) == ("averaged", "failed")
    assert good["folder"].startswith("'=out/caf")


def test_a_warning_from_a_batch_is_put_down_to_its_record(run, signal, monkeypatch, capsys):
    def solve(batch, **options):
        if any(len(beats.peaks) > 12 for beats in batch):
            warnings.warn("a doubt", stacklevel=1)
        return solve_beats(batch, **options)

    monkeypatch.setattr("torchfrechet.lightning._database.solve_beats", solve)
    np.save("data/short.npy", signal)
    np.save("data/long.npy", np.tile(signal, 2))
    run("predict", "database", "--data.folder=data", "--data.fs=360")
    assert ["a doubt" in Path(f"out/{name}/summary.json").read_text() for name in ("long", "short")] == [True, False]
    assert "long.npy: a doubt" in capsys.readouterr().err


def test_an_empty_folder_is_an_error(run):
    Path("empty").mkdir()
    with pytest.raises(FileNotFoundError, match="no recordings"):
        run("predict", "database", "--data.folder=empty")
