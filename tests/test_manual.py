"""The README and the manual: their examples do what they say, and their lists are whole."""

import importlib
import inspect
import pkgutil
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfrechet
from torchfrechet import cli, ecg

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *DOCS.rglob("*.md")]
MODULES = re.findall(r"(?m)^- `(torchfrechet[\w.]*)`", (DOCS / "reference.md").read_text("utf-8"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(page):
    """Run a page's Python and its `torchfrechet` commands in order, and return the names that they define."""
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(block, names)
        elif block.startswith("torchfrechet "):
            assert cli.main(shlex.split(block)[1:]) == 0
    return names


def test_the_readmes_examples_sharpen_the_mean_teach_a_peak_and_load_a_folder():
    Path("records").mkdir()
    record = ecg.demo_record()
    for index, part in enumerate(record.signal[0, :7200].reshape(2, -1)):
        table = np.c_[np.arange(len(part)) / record.fs, part]
        np.savetxt(f"records/{index}.csv", table, delimiter=",", header="time,ECG", comments="")
    names = follow(ROOT / "README.md")
    assert names["result"].mean.max() > 1.3 * names["curves"].mean(0).max()
    assert names["network"](torch.ones(1)).max() > 0.8
    assert (names["x"].shape, names["intervals"].shape) == ((2, 1, 200), (2, 5))


def test_the_interfaces_examples_sharpen_the_mean():
    names = follow(DOCS / "interface.md")
    assert names["result"].mean.max() > 1.3 * names["curves"].mean(0).max()
    assert (names["moved_events"][:, 0] * 127 - names["augmented"].argmax(1)).abs().max() < 2
    assert names["moved_labels"].unique().tolist() == names["aligned_labels"].unique().tolist() == [0, 4]


def test_the_examples_of_distances_find_the_heights_and_ignore_padding():
    names = follow(DOCS / "analysis.md")
    assert names["clusters"].tolist() == [0, 1] * 20
    assert (names["indices"] % 2 == torch.arange(4)[:, None] % 2).all()
    torch.testing.assert_close(
        names["distances"], names["matrix"][:, 4:].gather(1, names["indices"]), atol=1e-3, rtol=0
    )
    assert names["value"] < 0.05 and len(names["used"].theta) == 2
    assert names["huber"] < 1e-3 and names["prototypes"].grad.any()
    assert np.ptp(names["aligned"].argmax(1)) <= 2


@pytest.mark.filterwarnings("ignore::torchfrechet.AlignmentWarning")  # the page explains it
def test_the_tutorial_on_averaging_keeps_the_height_and_finds_each_landmark():
    names = follow(DOCS / "tutorials/averaging.md")
    curves, result = names["curves"], names["result"]
    assert curves.mean(0).max() < 1.3 and result.mean.max() == pytest.approx(np.median(curves.max(1)), abs=0.1)
    assert np.median(abs(names["peak"].numpy() - names["ms"][curves.argmax(1)])) < 4
    assert np.median(abs(names["fall"].numpy() - names["ms"][np.gradient(curves, axis=1).argmin(1)])) < 4
    assert (names["fall"] - names["peak"]).median() == pytest.approx(65, abs=8)
    assert names["components"].timing.explained[0] > 0.85
    assert result.misaligned.sum() <= 3
    torch.testing.assert_close(names["newcomer"][0], result.aligned[0], atol=0.3, rtol=0)
    assert Path("averaging.png").is_file()


def test_the_tutorial_on_networks_lifts_the_accuracy_and_teaches_the_height():
    names = follow(DOCS / "tutorials/network.md")
    assert names["accuracy"] == pytest.approx({"plain": 0.75, "aligned": 0.95}, abs=0.05)
    true = names["x"][names["train"]].amax(-1).reshape(3, 10).mean(1)
    shares = {name: curves.amax(1) / true for name, curves in names["predicted"].items()}
    assert (shares["MSELoss"] < 0.85).all() and ((shares["RegistrationLoss"] - 1).abs() < 0.25).all()
    learnt = names["predicted"]["RegistrationLoss"]
    is_high = learnt > 0.5 * learnt.amax(1, keepdim=True)
    assert (is_high[:, 1:] & ~is_high[:, :-1]).sum(1).tolist() == [1, 1, 1]  # one peak each, and no stray spike
    assert Path("network.png").is_file()
    assert 1 - names["marked_right"] < 0.5 * names["in_qrs"].mean()


def test_the_tutorial_on_ecg_gives_the_same_tables_by_command_and_in_python():
    names = follow(DOCS / "tutorials/ecg.md")
    groups, beats, table = names["groups"], names["beats"], names["table"]
    assert groups["label"].tolist() == ["N", "V", "V"]
    assert groups["pr_ms"][0] == pytest.approx(138, abs=10) and groups["pr_ms"].isna().any()
    assert groups["qt_ms"][0] == pytest.approx(1000 * names["qt"], abs=0.5)
    assert beats["label"].tolist() == table["label"].tolist()
    widths = beats.groupby("label")["qrs_ms"].median()
    assert widths["V"] > 1.7 * widths["N"]
    assert Path("out/patient/figure.png").is_file()


def test_the_examples_of_corrections_set_a_mark_and_take_a_beat_out_of_its_mean():
    edited = follow(DOCS / "corrections.md")["edited"]
    assert "relabelled" in edited.reason and edited.fibrillation[-1]
    assert '"t_end_ms": 360.0' in Path("out/demo/summary.json").read_text()


def test_the_reference_lists_a_module_for_every_public_name_and_each_has_a_docstring():
    def public(path):
        module = importlib.import_module(path)
        return {getattr(module, name) for name in getattr(module, "__all__", [])}

    listed = set().union(*map(public, MODULES))
    for _, name, _ in pkgutil.iter_modules(torchfrechet.__path__):
        if name[0] != "_" and name != "cli":
            assert public(f"torchfrechet.{name}") <= listed, name
    assert [one for one in listed if not inspect.cleandoc(one.__doc__ or "")] == []


def test_the_table_of_jobs_names_only_what_exists():
    rows = [line.split("|")[2] for line in (DOCS / "choosing.md").read_text("utf-8").splitlines() if line[:2] == "| "]
    names = re.findall(r"`([\w.]+)`", "".join(rows))
    assert len(names) > 10
    for name in names:
        assert callable(pkgutil.resolve_name(f"torchfrechet.{name}"))


def test_nothing_says_to_install_by_a_name_that_no_index_has():
    files = [*PAGES, *(ROOT / "torchfrechet").rglob("*.py"), *(ROOT / "experiments").glob("*.py")]
    assert [file.name for file in files if re.search(r"install\W+torchfrechet", file.read_text("utf-8"))] == []
