import math
import os
from dataclasses import fields, replace
from pathlib import Path

import pytest

from torchfrechet.ecg._internal import Settings
from torchfrechet.ecg._writing import jobs

OTHER = {
    "fs": 361.0,
    "leads": ["II"],
    "start": 1.0,
    "stop": 9.0,
    "window": (0.2, 0.4),
    "annotator": "atr",
    "peaks": Path("peaks.txt"),
    "warp": "translation",
    "method": "descent",
    "smoothing": "fourier",
    "waves": {0: {"t_end": 0.4, "p_onset": math.nan}},
    "every": {"minutes": 1.0},
    "weights": Path("weights.npz"),
    "encoding": "gbk",
}
FIGURES = ["figure.png"]
DAMAGES = {
    "missing": None,
    "empty": lambda whole: b"",
    "halved": lambda whole: whole[: len(whole) // 2],
    "a byte short": lambda whole: whole[:-1],
    "a line short": lambda whole: whole[: whole.rfind(b"\n", 0, -1) + 1],
    "zeros at the end": lambda whole: whole[:-40].ljust(len(whole), b"\0"),
}


@pytest.fixture(autouse=True)
def _files(_isolated):
    Path("a.hea").write_text("a 1 360 2\nsamples.dat 16\n")
    for name in ("samples.dat", "a.atr", "peaks.txt", "weights.npz"):
        Path(name).write_text("1234")


@pytest.mark.parametrize("name", [field.name for field in fields(Settings)])
def test_a_result_stands_only_for_its_own_settings(plan, write, name):
    for setting in ({}, {name: OTHER[name]}, {}):
        job = replace(plan("a", **setting), keeps_corrections=False)
        assert not job.is_done(FIGURES)
        write(job)
        assert plan("a.hea", **setting).is_done(FIGURES)


@pytest.mark.parametrize(
    ("name", "setting"), [("a.hea", "fs"), ("samples.dat", "fs"), ("a.atr", "annotator"), ("peaks.txt", "peaks")]
)
def test_a_result_stands_only_for_the_bytes_that_it_was_made_from(plan, write, name, setting):
    settings, file = {setting: OTHER[setting]}, Path(name)
    write(plan("a", **settings))
    os.utime(file, (0, 0))
    assert plan("a", **settings).is_done(FIGURES)
    file.write_text(file.read_text().replace("3", "2"))
    os.utime(file, (0, 0))
    assert not plan("a", **settings).is_done(FIGURES)


@pytest.mark.parametrize("name", ["mean.csv", "beats.csv", "warps.npz", "a.model", "figure.png"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_result_with_a_missing_or_damaged_file_is_not_done(plan, write, name, damage):
    file = write(plan("a")) / name
    whole = file.read_bytes()
    file.unlink()
    if damage != "missing":
        file.write_bytes(DAMAGES[damage](whole))
    assert not plan("a").is_done(FIGURES)
    assert plan("a").corrections.beats is None
    assert plan("a").is_done([]) == (name == "figure.png")


def test_tables_alone_do_not_stand_for_figures_even_beside_a_picture_of_that_name(plan, write):
    (write(plan("a"), figures=[]) / "figure.png").write_text("mine")
    assert (plan("a").is_done([]), plan("a").is_done(FIGURES)) == (True, False)


def test_a_result_of_another_version_is_not_done(plan, write, as_released, monkeypatch):
    as_released(write(plan("a")))
    assert not plan("a").is_done(FIGURES)
    write(plan("a"))
    monkeypatch.setattr(jobs, "VERSION", "99")
    assert not plan("a").is_done(FIGURES)


def test_an_attempt_names_an_unforeseen_error_by_its_kind(plan):
    job = plan("a")
    with job.attempt():
        raise KeyError("lead")
    assert (job.status, job.error) == ("failed", "KeyError: 'lead'")
