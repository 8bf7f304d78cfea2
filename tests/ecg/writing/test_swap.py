import os
import shutil
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from unittest.mock import patch

import pytest

from torchfrechet.ecg._internal import recover, write_report, write_table
from torchfrechet.ecg._writing.swap import replacing_folder

TOKEN = "0123456789ab"


@contextmanager
def at_each_step(act):
    """Call `act` before and after every change to the file system's tree."""
    busy = []

    def step():
        if not busy:
            busy.append(True)
            try:
                act()
            finally:
                busy.clear()

    def watched(function):
        def call(*arguments, **options):
            step()
            function(*arguments, **options)
            step()

        return call

    changes = ("mkdir", "rename", "replace", "unlink", "rmdir")
    with patch.multiple(os, **{name: watched(getattr(os, name)) for name in changes}):
        yield


def killed_at_each_step(work, out):
    """Copies of `out` as a kill at each step of `work` would leave it."""
    copies = []
    with at_each_step(lambda: copies.append(shutil.copytree(out, Path(f"{out}-{len(copies)}")))):
        work()
    return copies


@pytest.fixture(params=["present", "released"])
def outcomes(request, plan, write, as_released, contents):
    """Leaves an old result and the user's files in `out`. Returns what `out` holds before and after a new one."""
    folder = write(plan())
    if request.param == "released":
        as_released(folder)
    (folder / "mean.csv").write_text("old")
    (folder / "drafts").mkdir()
    for name in ("a.txt", "drafts/paper.tex", "zettel.txt"):
        (folder / name).write_text(name)
    shutil.copytree("out", "after")
    write(plan(out="after", stop=5))
    assert contents("after")[str(Path("a/drafts/paper.tex"))] == b"drafts/paper.tex"
    return contents("out"), contents("after")


def test_ctrl_c_at_any_step_leaves_one_whole_result_with_the_users_files(outcomes, plan, write, contents):
    seen = []
    for when in count():
        out, steps = shutil.copytree("out", Path(f"out-{when}")), count()
        job = plan(out=out, stop=5)

        def interrupt(steps=steps, when=when):
            if next(steps) == when:
                raise KeyboardInterrupt

        with suppress(KeyboardInterrupt), at_each_step(interrupt):
            write(job)
        seen.append(outcomes.index({name: held for name, held in contents(out).items() if ".lock-" not in name}))
        if job.status == "averaged":
            break
    assert seen == sorted(seen)
    assert min(seen.count(0), seen.count(1)) > 4


def test_the_next_run_recovers_from_a_kill_at_any_step(outcomes, plan, write, contents):
    job, seen = plan(stop=5), []
    for out in killed_at_each_step(lambda: write(job), "out"):
        plan("another.csv", out)
        seen.append(outcomes.index(contents(out)))
    assert min(seen.count(0), seen.count(1)) > 4


def test_a_kill_while_recovering_is_recovered_too(outcomes, contents):
    Path("out/a").rename(f"out/.old-{TOKEN}")
    shutil.copytree("after/a", "out/a", ignore=shutil.ignore_patterns("*.txt", "*-edited.*", "drafts"))
    for out in killed_at_each_step(lambda: recover(Path("out")), "out"):
        recover(out)
        assert contents(out) == outcomes[1]


def test_a_figure_that_fails_leaves_the_earlier_result(outcomes, plan, averaged, contents):
    with pytest.raises(ZeroDivisionError):
        write_report(plan(), *averaged, {"figure.png": lambda *_: 1 / 0})
    assert contents("out") == outcomes[0]


def test_recovery_touches_neither_a_living_writer_nor_the_users_hidden_folders():
    Path("out/.old-drafts").mkdir(parents=True)
    with replacing_folder(Path("out/a"), "a", {}) as new:
        (new / "mean.csv").touch()
        recover(Path("out"))
    assert sorted(path.name for path in Path("out").rglob("*")) == [".old-drafts", "a", "mean.csv"]


@pytest.mark.parametrize("fault", ["no summary", "place taken"])
def test_stranded_files_with_no_home_are_brought_into_sight(plan, write, fault):
    old = write(plan()).rename(f"out/.old-{TOKEN}")
    (old / "notes.txt").write_text("mine")
    if fault == "no summary":
        (old / "summary.json").unlink()
    else:
        Path("out/a").write_text("something else")
    recover(Path("out"))
    assert [path.parent.name for path in Path("out").rglob("notes.txt")] == [f"recovered-{TOKEN}"]


def test_a_table_is_written_whole_or_not_at_all(contents):
    write_table(Path("out/table.csv"), ["name"], [["caf\udce9"]])
    with pytest.raises(ZeroDivisionError):
        write_table(Path("out/table.csv"), ["name"], ([1 / number] for number in (1, 0)))
    assert contents("out") == {"table.csv": b"name\ncaf\\udce9\n"}
