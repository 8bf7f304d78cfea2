import json
from pathlib import Path

import pytest

from torchfrechet import ecg
from torchfrechet.ecg._internal import Settings, plan_jobs, write_report


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def averaged(synthetic):
    """A short record and its average."""
    made = synthetic.record(fs=100, seconds=8)
    return ecg.Record(made.signal, 100.0, ["II"], ["mV"], "a"), ecg.average_beats(made.signal, 100)


@pytest.fixture
def plan():
    """The job for one file, with its result in `out`."""
    return lambda path="a.csv", out="out", **settings: plan_jobs(Path(out), [path], Settings(**settings))[0]


@pytest.fixture
def write(averaged):
    """Writes a job's result, with figures that hold only their names, and returns its folder."""

    class Figure:
        def savefig(self, path, dpi):
            path.write_text(path.name)

    def write(job, figures=("figure.png",)):
        write_report(job, *averaged, dict.fromkeys(figures, lambda *_: Figure()))
        return job.folder

    return write


@pytest.fixture
def as_released():
    """Takes from a result the keys and the file that the first release did not write."""

    def as_released(folder):
        summary = json.loads((folder / "summary.json").read_text())
        summary = dict(list(summary.items())[: list(summary).index("converged") + 1])
        summary["groups"] = [{"group": group["group"], "beats": group["beats"]} for group in summary["groups"]]
        (folder / "summary.json").write_text(json.dumps(summary))
        next(folder.glob("*.model")).unlink()

    return as_released


@pytest.fixture
def contents():
    def contents(folder):
        return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}

    return contents
