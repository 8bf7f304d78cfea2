import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchfrechet import cli

AS_RELEASED = ["average", "--demo", "--start=110", "--stop=122", "--window", "0.2", "0.35", "--quiet"]


@pytest.fixture(scope="session")
def observing():
    """`observing.py`, which pytest's import mode leaves off the path."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("observing.py"))))


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def assert_same():
    def assert_same(seen, expected):
        assert seen.keys() == expected.keys()
        for name, value in expected.items():
            if isinstance(value, torch.Tensor):
                torch.testing.assert_close({name: seen[name]}, {name: value}, rtol=1e-4, atol=2e-5, equal_nan=True)
            else:
                assert seen[name] == value, name

    return assert_same


@pytest.fixture
def assert_replaced(table):
    """Run the demo again over a copy of a released result, with that result's beats."""

    def assert_replaced(old):
        new = Path("out/demo")
        shutil.copytree(old, new)
        assert cli.main([*AS_RELEASED, f"--peaks={new}/beats.csv"]) == 0
        assert json.loads((new / "summary.json").read_text())["settings"]["peaks"] == "beats.csv"  # replaced in place
        assert {file.name for file in old.iterdir()} <= {file.name for file in new.iterdir()}

        def names(folder):
            summary = json.loads((folder / "summary.json").read_text())
            with np.load(folder / "warps.npz") as warps:
                arrays = [(name, warps[name].ndim, warps[name].dtype.kind) for name in warps]
            tables = [table(folder / name)[0] for name in ("mean.csv", "beats.csv")]
            return [list(one) for one in (*tables, summary, summary["settings"], summary["groups"][0], arrays)]

        for before, now in zip(names(old), names(new), strict=True):
            assert now[: len(before)] == before
        beats = [
            [(row["beat"], row["sample"], row["time_s"]) for row in table(one / "beats.csv")] for one in (old, new)
        ]
        assert beats[1] == beats[0]

    return assert_replaced
