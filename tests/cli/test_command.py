import re
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import torchfrechet
from torchfrechet import ecg
from torchfrechet.cli import _average, main
from torchfrechet.ecg._internal import Job

FILES = ["beats.csv", "demo.model", "figure.png", "mean.csv", "rhythm.png", "summary.json", "trends.png", "warps.npz"]


def test_the_demo_writes_its_files_with_a_normal_and_a_ventricular_mean(rows, summary, tmp_path, capsys):
    assert main(["average", "--demo", f"--out={tmp_path}"]) == 0
    folder, printed = tmp_path / "demo", capsys.readouterr()
    assert sorted(path.name for path in folder.iterdir()) == FILES
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in FILES if name.endswith(".png"))
    assert f"{summary(folder)['beats']} beats" in printed.out

    means = rows(folder / "mean.csv")
    widths = [sum(float(row["mean"]) > 0.8 for row in means if row["group"] == group) / 360 for group in "01"]
    assert widths[0] < 0.04 < 0.07 < widths[1]
    beats = rows(folder / "beats.csv")
    assert all((row["group"] == "-1") == bool(row["reason"]) for row in beats)
    with np.load(folder / "warps.npz", allow_pickle=False) as warps:
        assert warps["peaks"].tolist() == [int(row["sample"]) for row in beats]
        assert np.bincount(warps["group"] + 1)[1:].tolist() == [group["beats"] for group in summary(folder)["groups"]]
        assert (np.diff(warps["positions"][warps["group"] >= 0]) > 0).all()
        assert warps["format_version"] == summary(folder)["format_version"] == 1


def test_the_manuals_examples_read_the_files_and_give_a_trend(average, save, monkeypatch):
    demo = ecg.demo_record()
    monkeypatch.setattr(ecg, "demo_record", lambda: replace(demo, signal=demo.signal[:, :23_400:3], fs=120.0))
    assert average("--demo") == average(save("in/a.npy"), "in", "--fs", 120) == 0
    page, names = (Path(__file__).parents[2] / "docs/output.md").read_text("utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert set(names["dominant"]["record"]) == {"a", "demo"}
    assert names["st"].shape == (2, 1) and 0.3 < names["qt"][0] < 0.4
    assert (np.diff(names["seconds"]) > 0.2).all()


def test_options_reach_the_average_and_samples_count_from_the_files_start(
    average, save, summary, rows, record, tmp_path
):
    peaks = ecg.detect_beats(record.signal, record.fs)
    np.savetxt("peaks.txt", peaks)
    options = "--fs 120 --start 2 --stop 10 --window 0.2 0.3 --warp translation --smoothing fourier --peaks peaks.txt"
    assert average(save("a.npy"), *options.split()) == 0
    folder = tmp_path / "out" / "a"
    expected = {"warp": "translation", "method": "descent", "smoothing": "fourier", "peaks": "peaks.txt"}
    assert (summary(folder)["settings"], summary(folder)["window_s"]) == (expected, [0.2, 0.3])
    with np.load(folder / "warps.npz") as warps:
        np.testing.assert_array_equal(warps["peaks"], peaks[(peaks >= 240) & (peaks < 1200)])
        assert warps["theta"].shape[1] == 1
    assert [int(row["sample"]) for row in rows(folder / "beats.csv")] == peaks[(peaks >= 240) & (peaks < 1200)].tolist()


@pytest.mark.parametrize(
    ("options", "name", "family"),
    [
        ("", "spline", torchfrechet.SplineWarp),
        ("--warp diffeomorphic", "diffeomorphic", torchfrechet.DiffeomorphicWarp),
        ("--method procrustes", "diffeomorphic", torchfrechet.DiffeomorphicWarp),
        ("--method procrustes --warp spline", "spline", torchfrechet.SplineWarp),
    ],
)
def test_the_summary_names_the_warps_that_were_used(average, save, summary, monkeypatch, options, name, family):
    made, start = set(), torchfrechet.Warp.__init__

    def note(self, *arguments, **more):
        made.add(type(self))
        start(self, *arguments, **more)

    monkeypatch.setattr(torchfrechet.Warp, "__init__", note)
    # The labeller has warps of its own, which are no setting
    monkeypatch.setattr("torchfrechet.ecg._labelling.features._register", lambda *given: np.zeros(given[-1].shape))
    assert average(save("a.npy"), "--fs", 120, "--stop", 4, *options.split()) == 0
    assert (summary("out/a")["settings"]["warp"], made) == (name, {family})


def test_an_annotator_and_a_lead_can_be_chosen(average, rows, summary, data, tmp_path):
    options = ["--annotator", "atr", "--leads", "mlii", "--start", 60, "--stop", 70, "--out", tmp_path]
    assert average(data / "mitdb" / "114", *options) == 0
    labelled = ecg.read_peaks(data / "mitdb" / "114", "atr", 360)
    expected = labelled[(labelled >= 60 * 360) & (labelled < 70 * 360)]
    assert [int(row["sample"]) for row in rows(tmp_path / "114" / "beats.csv")] == expected.tolist()
    assert summary(tmp_path / "114")["leads"] == ["MLII"]


@pytest.mark.parametrize("beats", ["", "--annotator atr", "--peaks peaks.txt"])
def test_a_corrected_rate_moves_no_beat_to_another_sample(average, rows, summary, record, tmp_path, beats):
    peaks = ecg.detect_beats(record.signal, record.fs) + 72_000
    digital = np.concatenate([np.zeros(72_000), 200 * record.signal[0]]).astype("<i2")
    digital.tofile("a.dat")
    (tmp_path / "a.hea").write_text(f"a 1 120 {len(digital)}\na.dat 16 200/mV\n")
    skip = [59 << 10, 72_000 >> 16, 72_000 & 0xFFFF]
    np.array([*skip, *(1 << 10 | np.diff(peaks, prepend=72_000)), 0], "<u2").tofile("a.atr")
    np.savetxt("peaks.txt", peaks)

    assert average("a", "--fs", 121, "--start", 600, *beats.split()) == 0
    found = rows("out/a/beats.csv")
    np.testing.assert_allclose([int(row["sample"]) for row in found], peaks, rtol=0, atol=0 if beats else 1)
    np.testing.assert_allclose([float(row["time_s"]) for row in found], peaks / 121, rtol=0, atol=0.01)
    with np.load("out/a/warps.npz") as warps:
        np.testing.assert_allclose(warps["origins"], peaks, rtol=0, atol=3)
    assert summary("out/a")["start_s"] == pytest.approx(72_000 / 121)


def test_a_warning_of_any_stage_is_said_once_in_plain_words_and_kept(average, save, summary, monkeypatch, capsys):
    def warning(text, function):
        def warn(*arguments, **options):
            for _ in range(2):
                warnings.warn(text, stacklevel=1)
            return function(*arguments, **options)

        return warn

    monkeypatch.setattr(Job, "read", warning("a.npy: cut short", Job.read))
    monkeypatch.setattr(ecg, "average_beats", warning("out of line", ecg.average_beats))
    assert average(save("a.npy"), "--fs", 120, "--quiet") == 0
    lines = [f"torchfrechet: warning: a.npy: {text}" for text in ("cut short", "out of line")]
    assert capsys.readouterr().err.splitlines() == lines
    assert summary("out/a")["warnings"] == ["cut short", "out of line"]

    assert average(save("a.npy", 0), "--fs", 120, "--quiet") == 1  # the warning may explain the error
    assert capsys.readouterr().err.splitlines()[0] == lines[0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.npy", "--fs"),
        ("a.npy --fs 120 --stop 1.2", "too few beats"),
        ("a.npy --fs 120 --window 300 500", "window"),
        ("a.npy --fs 120 --out a.npy/out", "a.npy is a file"),
        ("a.npy --fs 120 --peaks none.txt", "none.txt: no such file"),
        ("a.npy --fs 120 --peaks a.npy", "whole sample indices"),
        ("a.npy b.npy --peaks a.npy", "one record"),
        ("a.npy b.npy --waves t_end=0.3", "one record"),
        ("a.npy --waves u_end=0.3", "u_end"),
        ("a.npy --fs 120 --waves t_end=360", "window"),
        ("a.npy --fs 120 --waves 7:t_end=0.3", "group"),
        ("empty", "no recordings"),
        ("--demo --leads V1", "MLII"),
        ("--demo --start 400", "--start"),
    ],
)
def test_an_error_names_its_cause_and_writes_nothing(average, save, tmp_path, capsys, arguments, cause):
    save("a.npy")
    (tmp_path / "empty").mkdir()
    assert average(*arguments.split()) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "a --demo",
        "--demo --fs 100",
        "--demo --warp x",
        "a --jobs 0",
        "a --every 5",
        "a --every 0min",
        "a --every 5min --every 1h",
        "a --waves t_end",
        "a --waves t_end=0.3 0:t_end=0.4",
        "--demo --method procrustes --smoothing fourier",
    ],
)
def test_bad_usage_exits_with_status_two(average, arguments):
    with pytest.raises(SystemExit, match="2"):
        average(*arguments.split())


def test_the_first_run_says_that_it_compiles(average, save, capsys, monkeypatch):
    monkeypatch.setattr(_average, "solver_is_compiled", lambda: False)
    average(save("a.npy", 0), "--fs", 120)
    assert "Compiling" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["fit", "validate", "test", "predict"])
def test_experiments_are_handed_to_lightning_and_fail_without_a_traceback(command, monkeypatch, capsys):
    def fail(argv):
        raise FileNotFoundError(" ".join(argv))

    monkeypatch.setattr(torchfrechet, "lightning", SimpleNamespace(main=fail), raising=False)
    assert main([command, "--config", "x.yaml"]) == 1
    assert capsys.readouterr().err == f"torchfrechet: error: {command} --config x.yaml\n"


def test_help_lists_every_command_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torchfrechet", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert {"average", "fit", "validate", "test", "predict"} <= set(done.stdout.split())
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"wfdb", "matplotlib", "scipy", "lightning", "numba", "sleepecg"}
