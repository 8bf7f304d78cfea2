import multiprocessing
import os
import shutil
from pathlib import Path

import pytest

from torchfrechet import ecg
from torchfrechet.cli import _average, _console
from torchfrechet.ecg._internal import plan_jobs


@pytest.fixture
def cohort(save):
    """The arguments for three records."""
    save("in/a.npy"), save("in/b.npy", -1), save("in/c.npy", 2)
    return ["in", "--fs", 120]


def test_a_bad_record_stops_no_other_and_namesakes_keep_their_own_folders(average, save, summary, rows, capsys):
    save("one/bad.npy", 0), save("one/ecg.npy"), save("two/ecg.npy", -1)
    assert average("missing", "one", "two/ecg.npy", "one/ecg.npy", "--fs", 120, "--quiet") == 1
    errors = capsys.readouterr().err.splitlines()
    assert ["missing" in errors[0], "bad.npy: the signal is flat" in errors[1], "2 of 4" in errors[2]] == [True] * 3
    sources = {folder.name: summary(folder)["source"] for folder in Path("out").iterdir() if folder.is_dir()}
    assert sources == {"ecg": str(Path("one/ecg.npy").resolve()), "ecg-2": str(Path("two/ecg.npy").resolve())}

    table = [(row["record"], row["folder"], row["group"], row["error"][:12]) for row in rows("out/intervals.csv")]
    failures = [("missing", "", "", "no such file"), ("bad", "", "", "the signal i")]
    assert table == [*failures, ("ecg", "ecg", "0", ""), ("ecg", "ecg-2", "0", "")]


def test_what_a_folder_search_passes_over_is_named(average, save, capsys):
    save("in/a.npy")
    Path("in/b.edf").symlink_to("unmounted/b.edf")
    assert average("in", "--fs", 120, "--quiet") == 0
    assert f"torchfrechet: warning: {Path('in/b.edf')}: not read: the link leads nowhere" in capsys.readouterr().err


def test_an_interrupted_run_resumes_to_the_same_files(average, cohort, contents, rows, monkeypatch, capsys):
    assert average(*cohort, "--out", "whole") == 0
    solved, solve = [], ecg.average_beats

    def interrupt_the_second(*arguments, **options):
        solved.append(arguments)
        if len(solved) == 2:
            raise KeyboardInterrupt
        return solve(*arguments, **options)

    monkeypatch.setattr(ecg, "average_beats", interrupt_the_second)
    assert average(*cohort) == 130
    assert [row["record"] for row in rows("out/intervals.csv")] == ["a"]
    assert average(*cohort, "--resume") == 0
    assert len(solved) == 4
    assert "skipped 1 of 3" in capsys.readouterr().out
    assert contents("out") == contents("whole")


def test_only_resume_skips_and_the_table_follows_a_single_new_result(average, cohort, rows, capsys):
    assert average(*cohort) == 0
    before = [row["beats"] for row in rows("out/intervals.csv")]
    assert average("in/a.npy", "--fs", 120) == 0
    assert average("in/b.npy", "--fs", 120, "--stop", 6, "--resume") == 0
    assert "skipped" not in capsys.readouterr().out
    after = [row["beats"] for row in rows("out/intervals.csv")]
    assert [old == new for old, new in zip(before, after, strict=True)] == [True, False, True]


class _Fatal:
    def __reduce__(self):
        return os._exit, (9,)


def test_workers_write_the_same_tables_and_one_that_dies_costs_only_its_record(
    average, cohort, rows, monkeypatch, assert_same_text
):
    assert average(*cohort, "--out", "alone") == 0
    plan = plan_jobs

    def plan_a_death(*arguments):
        jobs = plan(*arguments)
        jobs[-1].settings = _Fatal()
        return jobs

    monkeypatch.setattr("torchfrechet.cli._average.plan_jobs", plan_a_death)
    others = multiprocessing.active_children()
    assert average(*cohort, "--jobs", 2) == 1
    assert multiprocessing.active_children() == others
    *written, failed = rows("out/intervals.csv")
    assert_same_text(str(written), str(rows("alone/intervals.csv")[:2]))  # a worker has fewer threads
    assert "ended with code 9" in failed["error"]


def test_a_file_name_in_latin_1_costs_no_row(average, save, summary, rows, capsys):
    try:
        name = save(os.fsdecode(b"in/caf\xe9.npy"))
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only Unicode names")
    save(os.fsdecode(b"in/=plat\xe9.npy"), 0)
    assert average("in", "--fs", 120) == 1
    assert [row["record"] for row in rows("out/intervals.csv")] == [r"'=plat\xe9", r"caf\xe9"]
    assert Path(summary("out/caf_")["source"]).samefile(name)
    assert average(name, "--fs", 120, "--resume") == 0
    printed = capsys.readouterr().out
    assert r"caf\xe9: " in printed
    assert "skipped 1 of 1" in printed


@pytest.mark.parametrize("theirs", ['{"accuracy": 0.9}', '{"source": "clinic", "groups": ["a", "b"]}', "[", ""])
def test_recordings_beside_a_summary_are_read_and_results_are_not(average, save, rows, theirs):
    save("in/a.npy")
    Path("in/summary.json").write_text(theirs)
    assert average("in", "--fs", 120, "--out", "in") == 0
    shutil.copy("in/a/beats.csv", "in/edited.csv")
    save("in/a/b.npy")
    assert [path.name for path in ecg.find_records("in")] == ["b.npy", "a.npy"]
    assert Path("in/summary.json").read_text() == theirs


def test_a_users_file_keeps_the_tables_name(average, save, rows):
    save("in/a.npy")
    Path("out").mkdir()
    Path("out/intervals.csv").write_text("mine")
    assert [average("in", "--fs", 120) for _ in range(2)] == [0, 0]
    assert sorted(path.name for path in Path("out").iterdir()) == ["a", "intervals-2.csv", "intervals.csv"]
    assert (Path("out/intervals.csv").read_text(), len(rows("out/intervals-2.csv"))) == ("mine", 1)


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("several", [True, False])
def test_a_terminal_gets_one_bar_and_a_log_plain_lines(average, cohort, monkeypatch, capsys, terminal, several):
    monkeypatch.setattr(_average, "solver_is_compiled", lambda: True)
    monkeypatch.setattr(_console, "_LOG_INTERVAL", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    assert average("in" if several else "in/a.npy", "--fs", 120) == 0
    shown = capsys.readouterr().err
    lines = [line for line in shown.splitlines() if line.strip()]
    assert {line.split(":")[0] for line in lines} == {"records" if several else "a"}
    assert {"%|" in line for line in lines} == {terminal}
    assert terminal or shown == "".join(f"{line}\n" for line in lines)
    assert not several or ("2/3" if terminal else "2 of 3") in shown
