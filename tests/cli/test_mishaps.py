"""Signals, closed pipes and full disks."""

import errno
import gzip
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import pytest

from torchfrechet import ecg
from torchfrechet.cli._workers import in_processes

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and pipes")


@pytest.fixture
def scratch(monkeypatch):
    """An empty folder for temporary files."""
    Path("scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(Path("scratch").resolve()))
    return Path("scratch")


@pytest.fixture
def packed(save):
    file = Path(save("in/b.npy"))
    Path("in/b.npy.gz").write_bytes(gzip.compress(file.read_bytes()))
    file.rename("in/a.npy")
    return ["in", "--fs", 120]


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_unpacked_copy_and_the_table_is_written(average, packed, scratch, rows, monkeypatch, name):
    number = getattr(signal, name)
    if signal.getsignal(number) != signal.SIG_DFL:
        pytest.skip(f"this process has its own use for {name}")
    monkeypatch.setattr("torchfrechet.ecg._reading.packing.check_ratio", lambda *_: signal.raise_signal(number))
    assert average(*packed) == 128 + number
    assert not any(scratch.iterdir())
    assert [row["record"] for row in rows("out/intervals.csv")] == ["a"]
    assert signal.getsignal(number) == signal.SIG_DFL


class _Littering:
    """Arrives in a worker as the name of a temporary folder that it has made there."""

    def __reduce__(self):
        return tempfile.mkdtemp, ()


def test_a_worker_that_is_stopped_leaves_no_temporary_file(scratch, monkeypatch):
    monkeypatch.setenv("TMPDIR", tempfile.gettempdir())
    results = in_processes(str, [_Littering(), _Littering()], 1)
    assert Path(next(results)).is_dir()
    results.close()
    assert not any(scratch.iterdir())


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_closed_pipe_stops_no_record(average, save, rows, monkeypatch, stream):
    save("in/a.npy", 0), save("in/b.npy"), save("in/c.npy", -1)
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, stream, pipe)
        assert average("in", "--fs", 120) == 1
    assert [bool(row["beats"]) for row in rows("out/intervals.csv")] == [False, True, True]


@pytest.mark.parametrize(
    ("full", "named"),
    [
        ("_writing.report.save_arrays", "cannot write out/a: No space"),
        ("_writing.tables.write_csv", "cannot write out/intervals.csv: No space"),
        ("_reading.packing.check_ratio", "scratch: No space"),
    ],
)
def test_a_full_disk_is_named(average, packed, scratch, monkeypatch, capsys, full, named):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(f"torchfrechet.ecg.{full}", fail)
    assert average(*packed) == 1
    assert named in capsys.readouterr().err


def test_a_run_of_under_a_minute_logs_no_progress(average, save, monkeypatch, capsys):
    clock, solve = [0.0], ecg.average_beats

    def slowly(*arguments, **options):
        clock[0] += 50
        return solve(*arguments, **options)

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(ecg, "average_beats", slowly)
    assert average(save("a.npy"), "--fs", 120) == 0
    assert "%" not in capsys.readouterr().err
