"""A reader's work is never lost."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import wfdb

from torchfrechet import ecg
from torchfrechet.ecg._internal import labelling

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
        ("record,t_end_ms\nb,late", "line 2: t_end_ms must be a number"),
        ("record,t_end_ms\nb,300\nb,310", "line 3: t_end of group 0 is given twice"),
        ("record,t_peak_ms,t_end_ms\nb,310,300", "t_peak must come before t_end"),
        ("record,group,t_end_ms\nb,x,300", "group must be"),
        ("Study\n\nrecord,t_end_ms\nb,0.4", "line 4: t_end_ms is in ms, but '0.4' looks like seconds"),
        ("record,t_end_ms\nb,333,5", "line 2: the cell '5' lies beyond"),
        ("record,t_end_ms,T_end_ms\nb,300,310", "t_end_ms is there twice"),
        ("record,gruop,t_end_ms\nb,1,300", "'gruop' meant to be group"),
        ("record,t_end,qrs_onset_ms\nb,300,-40", "'t_end' meant to be t_end_ms"),
        ("record,group,t_end_ms\nb,\u22121,300", "group must be"),
        ("record,t_end_ms\nb,300\n,310", "line 3: record is empty"),
        ('record,t_end_ms,note\nb,300,"see\nc,310,', "line 2: a quote is not closed"),
        ("record,t_end_ms\na,300", "add a column folder (a, a-2)"),
    ],
)
def test_a_bad_file_of_corrections_is_refused_before_any_work(average, save, capsys, text, cause):
    save("in/more/a.npy")
    Path("marks.csv").write_text(text, "utf-8")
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
    beats, row = rows("out/a/beats.csv"), rows("out/intervals.csv")[1]
    assert column(beats, "label") == [*model[:3], *"VVV", *model[6:]] and column(beats, "model_label") == model
    assert (row["v_runs"], row["labelled_by"], row["label"], row["beats"]) == ("1", "model and user", "V", "3")
    assert row["corrections"] == ("group labels" if place == "edited.csv" else "labels")
    assert summary("out/a")["labels"]["given"] == 3

    edit(lambda beats: relabel(beats, ""), "out/a/beats.csv")
    assert average(*ONE, "--resume") == 0
    assert column(rows("out/a/beats.csv"), "label") == model
    assert len(summary("out/a")["groups"]) == 1


def test_a_wrong_label_is_refused_but_another_programs_are_passed_over(average, edit, summary, capsys):
    assert average(*ONE) == 0
    peaks = edit(lambda beats: beats[3].update(label="X"), "out/a/beats.csv")
    assert average(*ONE, "--resume") == 1
    assert "one of N, S, V, Q, got 'X'" in capsys.readouterr().err and ",X," in Path("out/a/beats.csv").read_text()
    Path("theirs.csv").write_text("sample,label\n" + "".join(f"{peak},L\n" for peak in peaks))
    assert average(*ONE, "--peaks", "theirs.csv", "--drop-corrections") == 0
    assert "passed over" in summary("out/a")["warnings"][0]


def put(rows, **cells):
    """A change for `edit`, which sets these cells in a slice of the rows."""
    return lambda beats: [row.update(cells) for row in beats[rows]]


SAVED = {
    "title rows": lambda text: f"Record a, read on Monday\n\n{text}".encode(),
    "sep=": lambda text: f"sep=;\n{text.replace(',', ';')}".encode(),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "minus sign": lambda text: text.replace(",-1,", ",\u22121,").encode(),
    "a remark": lambda text: text.replace("span_stop_s", "span_stop_s,remark", 1).encode(),
    "lost warps": lambda text: Path("out/a/warps.npz").unlink() or text.encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_edits_count_however_the_table_is_saved_and_it_is_set_aside(average, edit, rows, way, capsys):
    assert average(*ONE) == 0
    edit(lambda beats: (beats[3].update(label="V"), beats[6].update(group="-1")), "out/a/beats.csv")
    Path("out/a/beats.csv").write_bytes(saved := SAVED[way](Path("out/a/beats.csv").read_text("utf-8-sig")))
    assert average(*ONE, "--resume") == 0
    beats, said = rows("out/a/beats.csv"), capsys.readouterr().err
    assert [(beats[row]["group"], beats[row]["reason"]) for row in (3, 6)] == [("-1", "relabelled"), ("-1", "left out")]
    assert Path("out/a/beats-edited.csv").read_bytes() == saved and ecg.find_records("out") == []
    assert "set aside as" in said and "no edit" not in said


@pytest.mark.parametrize("name", ["beats.csv", "mean.csv", "summary.json", "a.model"])
def test_any_file_that_is_saved_even_during_the_run_is_set_aside_and_no_other(average, monkeypatch, capsys, name):
    assert average(*ONE) == 0
    file, solve = Path("out/a", name), ecg.average_beats
    mine = file.read_bytes().replace(b"{", b'{"note": "mine",', 1) if name == "summary.json" else b"ask the ward"
    monkeypatch.setattr(ecg, "average_beats", lambda *given, **more: file.write_bytes(mine) and solve(*given, **more))
    assert average(*ONE) == 0
    [kept] = Path("out/a").glob("*-edited*")
    said = capsys.readouterr().err
    assert kept.read_bytes() == mine and str(kept) in said and ("no edit was taken" in said) == (name == "beats.csv")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (",label,", ",lable,", "line 1: is the column 'lable' meant to be label"),
        (",reason,", ",group,", "line 1: the column group is there twice"),
        ("\n3,", "\n3,,", "line 5: the cell '' lies beyond"),
        ("\n3,", "\n3,1.", "line 5: sample must be a whole"),
        ("\n3,", ",late\n3,", "line 4: the cell 'late' lies beyond"),
        (",0,,", ",(1),,", "group must be a whole number or a name, got '(1)'"),
        (",other,", ",fibrilation,", "rhythm must be one of fibrillation, other, got 'fibrilation'"),
    ],
)
def test_a_table_of_beats_that_could_be_misread_is_refused_and_left_as_it_is(average, capsys, old, new, cause):
    assert average(*ONE) == 0
    table = Path("out/a/beats.csv")
    table.write_text(text := table.read_text().replace(old, new, 1))
    assert average(*ONE) == 1
    assert cause in capsys.readouterr().err and table.read_text() == text


def test_marks_may_have_a_title_units_and_an_encoding(average, save, summary):
    save("in/心.npy")
    text = "sep=;\nMarks; by me\nRecord;T end (ms);QRS onset (ms)\n心;0,333 s;\u201433\n"
    Path("in/marks.csv").write_text(text, "gbk")
    assert average(*FOLDER, "--corrections", "in/marks.csv", "--encoding", "gbk") == 0
    assert summary("out/心")["groups"][0]["qt_ms"] == 366


@pytest.mark.parametrize("place", ["edited.csv", "out/a/beats.csv"])
def test_corrections_apply_to_their_own_span_and_those_of_two_spans_add_up(average, edit, rows, place):
    given = ["--peaks", place] * (place == "edited.csv")
    assert average(*ONE) == 0
    every = np.array(column(rows("out/a/beats.csv"), "sample"), int)
    assert average(*ONE, "--stop", 5) == 0
    early = edit(put(slice(2, 3), label="V"), place)[2]
    assert average(*ONE, *given) == 0
    np.testing.assert_allclose(np.array(column(rows("out/a/beats.csv"), "sample"), int), every, atol=1)
    assert average(*ONE, "--start", 7) == 0
    late = edit(lambda beats: (beats[2].update(label="S"), beats.pop(4)), place)[2]
    assert average(*ONE, *given) == 0
    beats = rows("out/a/beats.csv")
    assert {int(row["sample"]): row["label"] for row in beats if row["reason"] == "relabelled"} == {
        early: "V",
        late: "S",
    }
    assert len(beats) == len(every) - 1


def test_a_shape_that_the_users_groups_never_met_gets_its_own_mean(average, summary):
    np.save("mixed.npy", ecg.demo_record().signal[0, : 50 * 360 : 3])
    assert average("mixed.npy", "--fs", 120, "--stop", 8) == 0
    Path("mine.csv").write_text(Path("out/mixed/beats.csv").read_text().replace(",0,,", ",sinus,,"))
    assert average("mixed.npy", "--fs", 120, "--peaks", "mine.csv") == 0
    groups = summary("out/mixed")["groups"]
    assert [(group["given_group"], group["label"]) for group in groups[:2]] == [("sinus", "N"), ("", "V")]


@pytest.mark.parametrize("place", ["edited.csv", "out/a/beats.csv"])
def test_an_edited_rhythm_takes_pr_away_and_stays(average, edit, rows, summary, place):
    assert average(*ONE) == 0
    edit(put(slice(4, 10), rhythm="AF"), place)
    assert average(*ONE, *["--peaks", place] * (place == "edited.csv")) == average(*FOLDER) == 0
    beats, labels = rows("out/a/beats.csv"), summary("out/a")["labels"]
    assert {(row["rhythm"], row["model_rhythm"], row["pr_ms"]) for row in beats[4:10]} == {
        ("fibrillation", "other", "")
    }
    assert labels["given_rhythms"] == labels["fibrillation"]["episodes"][0]["beats"] == 6 and beats[12]["pr_ms"]


def test_an_annotators_classes_and_rhythms_govern_under_the_users_but_a_detectors_do_not(average, edit, rows, record):
    peaks = ecg.detect_beats(record.signal, record.fs)
    symbols = list("+LLAVEVFN+".ljust(len(peaks) + 2, "N"))
    notes = ["(N", *8 * [""], "(AFIB", *(len(peaks) - 8) * [""]]
    wfdb.wrann("a", "atr", np.insert(peaks, [0, 8], peaks[[0, 8]]), symbols, aux_note=notes, fs=120, write_dir="in")
    wfdb.wrann("a", "qrs", peaks, ["N"] * len(peaks), fs=120, write_dir="in")

    def run(*options):
        assert average(*ONE, *options) == 0
        beats = rows("out/a/beats.csv")[:10]
        return "".join(column(beats, "label")), "".join(row["rhythm"][:1] for row in beats)

    assert average(*FOLDER) == 0
    assert run("--annotator", "atr") == ("NNSVVVQNNN", "ooooooooff")
    assert [(row["label"], row["labelled_by"], row["corrections"]) for row in rows("out/intervals.csv")[:2]] == [
        ("N", "annotator", ""),
        ("V", "annotator", ""),
    ]
    assert float(rows("out/intervals.csv")[0]["v_burden_percent"]) == pytest.approx(300 / len(peaks), abs=0.01)
    edit(put(slice(2, 3), label="N"), "out/a/beats.csv")
    assert run("--annotator", "atr") == ("NNNVVVQNNN", "ooooooooff")
    wfdb.wrann("a", "late", np.insert(peaks, [0, 8], peaks[[0, 8]]) + 2, symbols, aux_note=notes, write_dir="in")
    assert run("--annotator", "late") == ("NNNVVVQNNN", "ooooooooff")
    assert run("--annotator", "qrs", "--drop-corrections")[1] == 10 * "o"
    assert rows("out/intervals.csv")[0]["labelled_by"] == "model"


def test_the_users_weights_label_the_beats_and_new_ones_are_not_skipped(average, rows, summary, capsys):
    versions = set()
    for index, label in enumerate("SV", 1):
        network = labelling.load_network(labelling.WEIGHTS_FILE)
        for member in network.members:
            member.scores.bias[index] = 1e3
        labelling.save_network(network, Path("weights.npz"))
        assert average(*ONE, "--weights", "weights.npz", "--resume") == 0
        assert set(column(rows("out/a/beats.csv"), "model_label")) == {label}
        versions.add(summary("out/a")["labels"]["model_version"])
    assert len(versions - {labelling.labeller_version()}) == 2
    assert average(*FOLDER, "--weights", "in/b.npy") == 1
    assert capsys.readouterr().err.count("is no beat classifier") == 1
