"""A program written against a release keeps working."""

import json
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import wfdb
from matplotlib.figure import Figure

from torchfrechet import cli, ecg

FIRST, SECOND, THIRD = RELEASES = [Path(__file__).parent / name for name in ("files", "files_0_2", "files_0_3")]
NAMES = {files.name: json.loads((files / "names.json").read_text()) for files in RELEASES}


def broken_calls(before, now):
    """The parameters of `before` that `now` takes otherwise, and those that only `now` requires."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    broken = []
    for place, (name, kind, default) in enumerate(before):
        new_place, new_kind, new_default = places.pop(name, (None, None, None))
        found = new_kind == kind or (kind, new_kind) == ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")
        moved = kind.startswith("POSITIONAL") and new_place != place
        if not found or moved or default not in (None, new_default):
            broken.append(name)
    return broken + [name for name, (_, kind, default) in places.items() if default is None and "VAR" not in kind]


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        (lambda a, b=1, c=2, new=0, **more: 0, []),
        (lambda b, a, *, c=2: 0, ["a", "b"]),
        (lambda a, *, b=1, c=3: 0, ["b", "c"]),
        (lambda a, b=1, *, new: 0, ["c", "new"]),
    ],
)
def test_the_comparison_of_signatures_sees_each_kind_of_break(today, broken, observing):
    assert broken_calls(observing.parameters(lambda a, b=1, *, c=2: 0), observing.parameters(today)) == broken


@pytest.mark.parametrize(("release", "path"), [(release, path) for release in NAMES for path in NAMES[release]])
def test_a_public_name_takes_its_old_calls(release, path, observing):
    module, name = path.split(":")
    public = pkgutil.resolve_name(path)
    assert name in getattr(pkgutil.resolve_name(module), "__all__", [name])
    for member, before in NAMES[release][path].items():
        now = getattr(public, member) if member else public
        if before is not None:
            assert broken_calls(before, observing.parameters(now)) == [], member


def test_every_flag_does_what_it_did(released, capsys):
    def settings(source, line):
        flags = [str(source), *line.split()]
        used.update(flags)
        assert cli.main(["average", *flags]) == 0
        [file] = Path(flags[-1]).glob("*/summary.json")
        summary = json.loads(file.read_text())
        return summary["fs"], summary["start_s"], summary["duration_s"], *list(summary["settings"].values())[:4]

    used = {"--help"}
    part = "--start 2 --stop 8 --leads mlii --window 0.1 0.2 --warp translation --quiet"
    chosen = settings(released / "records/217", f"{part} --annotator atr --method procrustes --out a")
    assert chosen == (360, 2, 6, "translation", "procrustes", None, "atr")
    chosen = settings("--demo", f"{part} --method descent --smoothing fourier --out b")
    assert chosen == (360, 2, 6, "translation", "descent", "fourier", "detected")
    assert not capsys.readouterr().out

    np.save("signal.npy", ecg.read_record(released / "records/217", stop=6).signal)
    np.save("peaks.npy", ecg.read_peaks(released / "records/217", "atr", 360)[:6])
    rest = "--warp diffeomorphic --method gauss-newton --smoothing none --out c"
    chosen = settings("signal.npy", f"--fs 360 --peaks peaks.npy {rest}")
    assert chosen == (360, 0, 6, "diffeomorphic", "gauss-newton", None, "peaks.npy")

    rest = "--fs 360 --waves t_end=300ms --jobs 1 --no-figures --resume --out d"
    assert settings("signal.npy", rest) == settings("signal.npy", rest)
    assert "skipped 1 of 1" in capsys.readouterr().out
    assert json.loads(Path("d/signal/summary.json").read_text())["groups"][0]["t_end_ms"] == 300
    assert not list(Path("d").rglob("*.png"))

    Path("marks.csv").write_text("record,group,t_end_ms\nsignal,0,320\n")
    settings("signal.npy", "--fs 360 --corrections marks.csv --every 3s --no-figures --out d")
    assert json.loads(Path("d/signal/summary.json").read_text())["groups"][0]["t_end_ms"] == 320
    assert Path("d/signal/trend.csv").is_file()
    settings("signal.npy", "--fs 360 --drop-corrections --no-figures --out d")
    assert json.loads(Path("d/signal/summary.json").read_text())["groups"][0]["t_end_ms"] != 320
    assert used >= {flag for files in RELEASES for flag in (files / "flags.txt").read_text().split()}


@pytest.mark.parametrize(("flags", "says"), [(["--version"], r"torchfrechet \d"), (["average", "--help"], "--demo")])
def test_the_flags_that_only_print_still_exit_with_success(flags, says, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(flags)
    assert re.search(says, capsys.readouterr().out)


def example(page, files=FIRST):
    """Run the Python examples of a release's page, and return the names that they define."""
    names = {}
    exec((files / f"examples/{page}.txt").read_text("utf-8"), names)
    return names


@pytest.mark.parametrize("page", ["README", "interface"])
def test_the_examples_of_averaging_sharpen_the_mean(page):
    names = example(page)
    assert names["result"].mean.max() > 1.3 * names["curves"].mean(0).max()


def test_the_example_of_the_layer_learns_its_task():
    assert example("layer")["accuracy"] > 0.9


def test_the_example_of_mean_beats_finds_the_ventricular_ones():
    assert 60 < len(example("ecg")["ventricular"]) <= 93 + 56  # the demo's ventricular and fusion beats
    assert Path("means.png").is_file()


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb's use of pandas
def test_the_example_of_reading_gives_a_minute_of_one_lead():
    Path("mitdb").mkdir()
    wfdb.wrsamp("100", 360, ["mV"], ["MLII"], p_signal=ecg.demo_record().signal.T, fmt=["16"], write_dir="mitdb")
    record = example("input")["record"]
    assert (record.signal.shape, record.leads, record.units, record.name) == ((1, 21600), ["MLII"], ["mV"], "100")


@pytest.mark.parametrize("made", ["by the release", "today"])
def test_the_examples_of_the_result_files_find_a_landmark_on_each_beat(made, released):
    if made == "today":
        assert cli.main(["average", "--demo", "--start=110", "--stop=122", "--quiet"]) == 0
    else:
        shutil.copytree(released / "out", "out")
    names = example("output")
    with np.load("out/demo/warps.npz") as warps:
        np.testing.assert_allclose(names["seconds"], warps["peaks"][names["members"]] / 360 + 0.3, atol=0.06)
    assert abs(names["dominant"]["MLII"].idxmax()) < 0.01


def test_the_second_readmes_examples_sharpen_the_mean_teach_a_peak_and_load_a_folder(released):
    shutil.copytree(released / "records", "records", ignore=shutil.ignore_patterns("300.*"))
    names = example("README", SECOND)
    assert names["result"].mean.max() > 1.3 * names["curves"].mean(0).max()
    assert names["network"](torch.ones(1)).max() > 0.8
    assert (names["x"].shape, names["intervals"].shape) == ((2, 1, 200), (2, 5))
    assert ((example("datasets", SECOND)["qtc"] - 0.42).abs() < 0.08).all()


@pytest.mark.parametrize(
    ("page", "holds"),
    [
        ("clustering", lambda scores, **_: scores[1] > 0.9 > scores[0]),
        ("components", lambda timing, delay, **_: abs(np.corrcoef(timing.scores[:, 0], delay[:, 0])[0, 1]) > 0.95),
        ("ecg", lambda ventricular, result, **_: len(ventricular) > 60 and "flat" in str(result)),
        ("interface", lambda result, curves, **_: result.mean.max() > 1.3 * curves.mean(0).max()),
        ("intervals", lambda why, own_qt, **_: why and np.nanmedian(own_qt) == pytest.approx(0.36, abs=0.03)),
        ("training", lambda predicted, **_: predicted["RegistrationLoss"].max() > 1.3 * predicted["MSELoss"].max()),
    ],
)
@pytest.mark.filterwarnings("ignore:1 of 60 curves locked")  # the release said so of one of its growth curves
def test_the_second_releases_examples_show_what_they_showed(page, holds, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_: None)  # rendering would double the time
    assert holds(**example(page, SECOND))


def test_the_second_releases_example_of_padded_batches_runs():
    code = (SECOND / "examples/layer.txt").read_text("utf-8").replace("range(150)", "range(2)")  # trained above
    exec(code, names := {})
    assert names["loss"] > 0


def test_the_second_releases_examples_of_result_files_read_its_table():
    shutil.copytree(SECOND / "out", "out")
    shutil.copy(SECOND / "cohort/intervals.csv", "out")
    assert example("output", SECOND)["dominant"]["record"].tolist() == ["209", "217", "300"]


@pytest.mark.parametrize(
    ("page", "holds"),
    [
        ("analysis", lambda clusters, value, **_: clusters.tolist() == [0, 1] * 20 and value < 0.05),
        ("labels", lambda burden, **_: 0.1 < burden < 0.3),
        ("matches", lambda matches, **_: len(matches) == 20),
        ("streams", lambda running, aligned, **_: running.count == 256 and (aligned.argmax(-1) - 50).abs().max() <= 1),
        ("tutorial_averaging", lambda result, curves, **_: result.mean.max() > 1.2 * curves.mean(0).max()),
        ("tutorial_network", lambda accuracy, **_: accuracy["aligned"] > 0.9 > accuracy["plain"]),
    ],
)
@pytest.mark.filterwarnings("ignore::torchfrechet.AlignmentWarning")  # the tutorial on averaging explains its own
def test_the_third_releases_examples_show_what_they_showed(page, holds, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_: None)
    assert holds(**example(page, THIRD))
