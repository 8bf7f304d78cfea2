"""A reader's work is never lost."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from torchfrechet import ecg

FOLDER = ["in", "--fs", 120]
ONE = ["in/a.npy", "--fs", 120]


@pytest.fixture(autouse=True)
def _cohort(_isolated, save):
    save("in/a.npy"), save("in/b.npy", -1)


@pytest.fixture
def edit(rows):
    """Saves the first record's beats as a spreadsheet might, once `change` has edited their rows."""

    def edit(change, path="edited.csv", delimiter=","):
        beats = rows("out/a/beats.csv")
        change(beats)
        with Path(path).open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.DictWriter(file, beats[0], delimiter=delimiter)
            writer.writeheader()
            writer.writerows(beats)
        return [int(row["sample"]) for row in beats]

    return edit


def split(beats):
    for row in beats[2:8]:
        row["group"] = "5"
    beats[10]["group"] = "-1"


def column(table, name):
    return [row[name] for row in table]


def test_marks_stay_and_show_until_they_are_dropped(average, rows, summary, save, capsys):
    assert average(*ONE, "--waves", "t_end=333ms", "p_onset=none") == 0
    assert average(*FOLDER, "--resume") == 0
    assert "skipped 1 of 2" in capsys.readouterr().out
    assert average(*FOLDER, "--window", 0.3, 0.4) == 0
    table = rows("out/intervals.csv")
    assert (table[0]["t_end_ms"], table[0]["pr_ms"]) == ("333.0", "")
    assert column(table, "corrections") == ["t_end p_onset", ""]

    assert average(*ONE, "--waves", "p_onset=auto", "qrs_onset=-33ms") == 0
    group = summary("out/a")["groups"][0]
    assert (group["corrections"], group["qt_ms"], group["pr_ms"] > 0) == (["t_end", "qrs_onset"], 366, True)
    assert average(*FOLDER, "--resume", "--drop-corrections") == 0
    assert column(rows("out/intervals.csv"), "corrections") == ["", ""]
    assert summary("out/a")["groups"][0]["t_end_ms"] != 333


def test_kept_marks_that_may_not_fit_are_said_and_not_lost(average, summary, save, capsys):
    assert average(*ONE, "--waves", "t_end=333ms") == 0
    assert average(*ONE, "--window", 0.2, 0.3) == 1
    assert "--drop-corrections" in capsys.readouterr().err
    save("in/a.npy", 2)
    assert average(*ONE, "--stop", 6) == 0
    changed, fewer = summary("out/a")["warnings"]
    assert "has changed" in changed and "were set on a mean of" in fewer
    assert summary("out/a")["groups"][0]["t_end_ms"] == 333


def test_one_file_corrects_a_cohort_and_only_its_records_are_made_again(average, rows, save, capsys):
    save("in/c.npy", 2)
    assert average(*FOLDER) == 0
    Path("in/marks.csv").write_text("record;group;t_end_ms;p_onset_ms;qt_ms\na;0;333,5;\nb;;;none\nz;0;300;\n")
    assert average(*FOLDER, "--resume", "--corrections", "in/marks.csv") == 0
    printed, table = capsys.readouterr(), rows("out/intervals.csv")
    assert "skipped 1 of 3" in printed.out and "not in this run: 'z'" in printed.err and "not qt_ms" in printed.err
    assert column(table, "corrections") == ["t_end", "p_onset", ""]
    assert (table[0]["t_end_ms"], table[1]["pr_ms"]) == ("333.5", "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,t_end_ms\nb,300", "must have the column record"),
        ("record,t_end_ms\nb,late", "row 1: t_end_ms must be a number"),
        ("record,t_end_ms\nb,300\nb,310", "row 2: t_end of group 0 is given twice"),
        ("record,t_peak_ms,t_end_ms\nb,310,300", "t_peak must come before t_end"),
        ("record,group,t_end_ms\nb,x,300", "group must be"),
        ("record,t_end_ms\na,300", "add a column folder (a, a-2)"),
    ],
)
def test_a_bad_file_of_corrections_is_refused_before_any_work(average, save, capsys, text, cause):
    save("in/more/a.npy")
    Path("marks.csv").write_text(text)
    assert average(*FOLDER, "--corrections", "marks.csv") == 1
    assert cause in capsys.readouterr().err and not Path("out").exists()


@pytest.mark.parametrize("place", ["edited.csv", "out/a/beats.csv"])
def test_edited_groups_give_the_means_that_python_gives_and_stay(average, edit, rows, summary, record, place, capsys):
    assert average(*ONE) == 0
    peaks = edit(split, place, ";")
    groups = [
        int(row["group"]) for row in csv.DictReader(Path(place).read_text("utf-8-sig").splitlines(), delimiter=";")
    ]
    assert average(*ONE, "--resume", *["--peaks", place] * (place == "edited.csv")) == 0
    expected = ecg.average_beats(record.signal, 120, peaks, groups=groups)
    np.testing.assert_allclose(
        np.array(column(rows("out/a/mean.csv"), "mean"), float), expected.means.ravel(), atol=1e-4
    )
    assert [(group["given_group"], group["beats"]) for group in summary("out/a")["groups"]][1] == (5, 6)

    Path("edited.csv").unlink(missing_ok=True)
    assert average(*FOLDER, "--resume") == 0
    assert "skipped 1 of 2" in capsys.readouterr().out
    assert average(*FOLDER, "--stop", 6) == average(*FOLDER) == 0
    assert column(rows("out/a/beats.csv"), "group") == [str(group) for group in expected.group]
    assert column(rows("out/intervals.csv"), "corrections") == ["group", "group", ""]
    assert ecg.find_records("out") == []
    assert average(*ONE, "--drop-corrections") == 0
    assert len(summary("out/a")["groups"]) == 1 and not Path("out/a/given_beats.csv").exists()


def test_a_group_may_have_a_name_and_a_beat_without_one_joins_its_like(average, edit, rows, summary):
    def name(beats):
        for row in beats:
            row["group"] = "=sinus"
        beats[4]["group"] = ""

    assert average(*ONE) == 0
    edit(name)
    assert average(*ONE, "--peaks", "edited.csv") == average(*FOLDER) == 0
    assert rows("out/a/beats.csv")[4]["group"] == "0"
    assert rows("out/intervals.csv")[0]["given_group"] == "'=sinus"


def test_two_sets_of_edits_are_not_chosen_between(average, edit, capsys):
    assert average(*ONE) == 0
    shutil.copy("out/a/beats.csv", "other.csv")
    edit(split, "out/a/beats.csv")
    edited = Path("out/a/beats.csv").read_bytes()
    assert average(*ONE, "--peaks", "other.csv") == 1
    assert "hold your edits" in capsys.readouterr().err and Path("out/a/beats.csv").read_bytes() == edited


@pytest.mark.parametrize("link", [False, True])
def test_results_follow_a_renamed_folder_with_their_marks(average, rows, save, capsys, link):
    assert average(*ONE, "--waves", "t_end=333ms") == average(*FOLDER) == 0
    Path("in").rename("moved")
    if link:
        Path("in").symlink_to("moved")
    assert average("moved", "--fs", 120, "--resume") == 0
    table = rows("out/intervals.csv")
    assert "skipped 2 of 2" in capsys.readouterr().out
    assert [(row["folder"], Path(row["source"]).parent.name) for row in table] == [("a", "moved"), ("b", "moved")]
    assert column(table, "corrections") == ["t_end", ""] and column(table, "warnings") == ["", ""]


def test_a_namesake_does_not_take_the_result_of_a_record_that_is_gone(average, rows, save):
    assert average(*FOLDER) == 0
    shutil.rmtree("in")
    assert average(save("other/a.npy", 2), "--fs", 120) == 0
    gone = {row["folder"]: "no longer" in row["warnings"] for row in rows("out/intervals.csv")}
    assert gone == {"a": True, "b": True, "a-2": False}


def test_a_record_that_has_changed_has_no_values_in_a_later_table(average, rows, save):
    assert average(*FOLDER) == 0
    save("in/b.npy", 0)
    assert average(*FOLDER, "--resume") == 1
    assert average(*ONE) == 0
    stale = rows("out/intervals.csv")[1]
    assert (stale["folder"], stale["beats"], stale["qt_ms"]) == ("b", "", "") and "has changed" in stale["error"]
    save("in/b.npy", -1)  # as it was
    assert average(*ONE) == 0
    assert rows("out/intervals.csv")[1]["qt_ms"]


@pytest.mark.parametrize("place", ["edited.csv", "out/a/beats.csv"])
def test_edited_labels_give_the_counts_and_stay_until_they_are_put_back(average, edit, rows, summary, place):
    def relabel(beats, label="v"):
        for row in beats[3:6]:
            row["label"] = label or row["model_label"]

    assert average(*ONE) == 0
    model = column(rows("out/a/beats.csv"), "label")
    edit(relabel, place)
    assert average(*ONE, *["--peaks", place] * (place == "edited.csv")) == 0
    assert average(*FOLDER, "--window", 0.3, 0.4) == 0
    beats, row = rows("out/a/beats.csv"), rows("out/intervals.csv")[0]
    assert column(beats, "label") == [*model[:3], *"VVV", *model[6:]] and column(beats, "model_label") == model
    assert (row["v_runs"], row["labelled_by"], row["corrections"]) == ("1", "model and user", "group labels")
    assert summary("out/a")["labels"]["given"] == 3

    edit(lambda beats: relabel(beats, ""), "out/a/beats.csv")
    assert average(*ONE, "--resume") == 0
    assert column(rows("out/a/beats.csv"), "label") == model


def test_a_wrong_label_is_refused_but_another_programs_are_passed_over(average, edit, summary, capsys):
    assert average(*ONE) == 0
    peaks = edit(lambda beats: beats[3].update(label="X"), "out/a/beats.csv")
    assert average(*ONE, "--resume") == 1
    assert "one of N, S, V, Q, got 'X'" in capsys.readouterr().err and ",X," in Path("out/a/beats.csv").read_text()
    Path("theirs.csv").write_text("sample,label\n" + "".join(f"{peak},L\n" for peak in peaks))
    assert average(*ONE, "--peaks", "theirs.csv", "--drop-corrections") == 0
    assert "passed over" in summary("out/a")["warnings"][0]


@pytest.mark.parametrize("cell", [{"remark": "ask the ward"}, {"rhythm": "fibrillation"}])
def test_what_is_not_read_of_an_edited_table_is_kept_beside_the_new_one(average, edit, cell):
    assert average(*ONE) == 0
    edit(lambda beats: beats[0].update(cell), "out/a/beats.csv")
    edited = Path("out/a/beats.csv").read_bytes()
    assert average(*ONE, "--resume") == average(*ONE, "--drop-corrections") == 0
    assert Path("out/a/beats-edited.csv").read_bytes() == edited
