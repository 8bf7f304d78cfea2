"""Counts, runs, episodes and annotations, from labels that the tests set."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import ecg
from torchfrechet.cli._messages import describe
from torchfrechet.ecg._internal import find_events, write_overview, write_report

LABELS = "NVNVVNSSSSNVVVQNNNNNNNNNS"


@pytest.fixture(scope="module")
def steady(synthetic):
    """A record of as many beats as `LABELS`, one a second, which starts at its file's sample 1,000; and its average."""
    made = synthetic.record(fs=100, seconds=26)
    return ecg.Record(made.signal, 100.0, ["II"], ["mV"], "a", first=1000), ecg.average_beats(made.signal, 100)


def fibrillating(average, beats):
    flags = np.isin(np.arange(len(average.peaks)), beats)
    return replace(average, tracing=replace(average.tracing, fibrillation=flags))


@given(labels=st.text("NSVQ", min_size=25, max_size=25), gap=st.integers(1, 24))
def test_events_are_the_rows_that_a_regular_expression_finds_and_a_gap_breaks_them(steady, labels, gap):
    average = steady[1].with_labels(list(labels))
    average = average._replaced(rr=np.where(np.arange(25) == gap, np.nan, average.rr))
    for kind in "SV":
        found = [(event.first, event.stop) for event in find_events(average, kind)]
        pattern = re.compile(f"{kind}+")
        assert found == [row.span() for part in ((0, gap), (gap, 25)) for row in pattern.finditer(labels, *part)]


def test_the_summary_the_table_and_the_annotations_tell_the_same_rhythm(steady, plan, table):
    record, average = steady
    job = plan("a b.c.csv")
    write_report(job, record, fibrillating(average, [16, 17, 18, 19, 20, 23]).with_labels(list(LABELS)), {})
    labels = json.loads((job.folder / "summary.json").read_text())["labels"]
    assert labels["counts"] == {"N": 13, "S": 5, "V": 6, "Q": 1}
    assert (labels["V"]["burden_percent"], labels["V"]["couplets"], labels["S"]["couplets"]) == (25, 1, 0)
    for found, truth in [
        (labels["S"]["runs"][0], (16.6, 3, 4, 60)),
        (labels["V"]["runs"][0], (21.6, 2, 3, 60)),
        (labels["fibrillation"]["episodes"][0], (26.6, 4, 5, 60)),
    ]:
        assert list(found.values()) == pytest.approx(truth, rel=0.02)

    rows = table(write_overview(job.folder.parent, []))
    assert [(row["label"], row["beats"]) for row in rows] == [("N", "13"), ("V", "6"), ("S", "5")]
    row = rows[0]
    columns = ("v_beats", "v_runs", "s_longest_run_beats", "fibrillation_episodes", "fibrillation_burden_percent")
    assert [float(row[name]) for name in columns] == pytest.approx([6, 1, 4, 2, 25], rel=0.02)

    beats, notes = table(job.folder / "beats.csv"), wfdb.rdann(str(job.folder / "a b.c"), "model")
    assert "".join(row["rhythm"][:1] or "-" for row in beats) == "oooooooooooooo-offfffoofo"
    assert "".join(notes.symbol) == "+NVNVVNSSSSNVVVQN+NNNNN+NN+N+S" and notes.fs == 100
    assert [note for note in notes.aux_note if note] == ["(N", "(AFIB", "(N", "(AFIB", "(N"]
    assert notes.sample[np.array(notes.symbol) != "+"].tolist() == [int(row["sample"]) for row in beats]


def test_pauses_and_unanalysed_stretches_are_warned_of_printed_and_tabulated(synthetic, plan, table):
    made = synthetic.record(fs=100, seconds=40)
    made.signal[:, 1010:1410] = 0.01 * np.random.default_rng(0).standard_normal(400)
    made.signal[:, 2510:3110] = np.nan
    record = ecg.Record(made.signal, 100.0, ["II"], ["mV"], "a", first=6000)
    with pytest.warns(UserWarning) as caught:
        write_report(job := plan(), record, ecg.average_beats(made.signal, 100), {})
    said = " ".join(str(one.message) for one in caught)
    assert "no beat for 5.0 s from 0:01:09" in said and "cannot be told for 7 s from 0:01:24" in said
    printed = describe(json.loads((job.folder / "summary.json").read_text()), job.folder)
    assert "heart rate 52/min on average, least 3" in printed and "1 pause over 2 s, the longest of 5.0 s" in printed
    [row] = table(write_overview(job.folder.parent, []))
    columns = ("mean_heart_rate_bpm", "pauses", "longest_pause_s", "unanalysed_s")
    assert [float(row[name]) for name in columns] == pytest.approx([60 * 27 / 31, 1, 5, 7], abs=0.1)


def test_the_annotations_of_a_record_without_fibrillation_open_with_its_rhythm(steady, plan):
    write_report(job := plan(), *steady, {})
    notes = wfdb.rdann(str(job.folder / "a"), "model")
    assert (notes.symbol[:2], notes.aux_note[0], notes.symbol.count("+")) == (["+", "N"], "(N", 1)


def test_where_no_beat_has_a_label_no_burden_is_claimed(steady, plan, table):
    record, average = steady
    write_report(job := plan(), record, replace(average, time_scale=0.15), {})
    [row] = table(write_overview(job.folder.parent, []))
    assert (row["q_beats"], row["v_burden_percent"], row["fibrillation_episodes"]) == ("25", "", "")
    assert {(row["rhythm"], row["unlabelled"]) for row in table(job.folder / "beats.csv")} == {
        ("", "not a human heart")
    }
