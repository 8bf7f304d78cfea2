import io
from dataclasses import replace

import numpy as np
import pytest

from torchfrechet import ecg
from torchfrechet.plot import plot_average, plot_rhythm, plot_trends

PQRST = [(0.15, -17, 2.2), (1.2, 0, 1.2), (0.3, 28, 4.5)]  # mV, and the place and width in samples at 100 Hz


@pytest.fixture(scope="module")
def made():
    """A record with normal and ventricular beats, and its average."""
    demo = ecg.demo_record()
    record = replace(demo, signal=demo.signal[:, 80_000:94_000:2], fs=180.0, first=18_000)
    return record, ecg.average_beats(record.signal, record.fs)


def test_each_kind_of_event_has_a_strip_that_shows_it_on_the_records_own_samples(made):
    record, average = made
    labels = np.full(len(average.peaks), "N")
    labels[[15, 22, 23, 30, 38, 39, 40, 41]] = list("SSSVVVVV")
    tracing = replace(average.tracing, fibrillation=np.arange(len(labels)) >= 50)
    rate, ectopy, _, _, _, *strips = plot_rhythm(record, replace(average, tracing=tracing).with_labels(labels)).axes
    shown = {axes.get_title("left")[3:]: "".join(text.get_text() for text in axes.texts[1:]) for axes in strips}
    patterns = {
        "Normal beats": "NNNNN",
        "Fibrillation, in its longest episode": "NNNNN",
        "Supraventricular beat": "NSN",
        "Supraventricular couplet": "NSSN",
        "Ventricular beat": "NVN",
        "Ventricular run, the longest: 4 beats": "NVVVVN",
    }
    assert list(shown) == list(patterns) and all(patterns[title] in text for title, text in shown.items())
    assert [text.get_text()[-3:] for text in ectopy.get_legend().get_texts()] == [": 5", ": 3"]
    assert rate.get_xlim()[0] == 100
    drawn, start = strips[2].lines[0].get_ydata(), average.peaks[15] - 540
    np.testing.assert_allclose(np.diff(drawn), np.diff(record.signal[0, start : start + 1080]), atol=1e-9)


def test_a_pause_and_an_unanalysed_stretch_each_have_a_bar_and_a_strip():
    peaks = np.setdiff1d(np.arange(60, 4000, 100), np.arange(1060, 1400, 100))
    since = np.arange(4000) - peaks[:, None]
    waves = (height * np.exp(-0.5 * ((since - at) / width) ** 2) for height, at, width in PQRST)
    signal = sum(waves).sum(0)[None] + 0.01 * np.random.default_rng(0).standard_normal(4000)
    signal[:, 2510:3110] = np.nan
    figure = plot_rhythm(ecg.Record(signal, 100.0, ["II"], ["mV"], "a"), ecg.average_beats(signal, 100))
    for axes, ends in zip(figure.axes[3:5], [(9.6, 14.6), (24.6, 31.6)], strict=True):
        np.testing.assert_allclose(axes.collections[0].get_paths()[0].get_extents().intervalx, ends, atol=0.02)
    titles = [axes.get_title("left")[3:] for axes in figure.axes[6:]]
    assert titles == ["Pause, the longest: 5.0 s", "Unanalysed, the longest: 7.0 s"]


def test_a_short_uncalibrated_record_with_a_gap_and_no_labels_is_drawn_and_says_why(made):
    signal = np.repeat(made[0].signal[:, :900], 2, axis=0) * [[500], [np.nan]]
    record = ecg.Record(signal, 180.0, [r"$\nonsense{$", "II"], ["unknown"] * 2, "$x^$")
    figure = plot_rhythm(record, replace(ecg.average_beats(signal, 180), doubt="it may be no ECG"))
    figure.savefig(io.BytesIO())
    assert figure.axes[2].texts[0].get_text() == "not assessed"
    assert figure.axes[5].get_title("left").endswith("signal in doubt")
    with pytest.raises(ValueError, match="that of the record's signal"):
        plot_rhythm(record, made[1])


def test_the_figures_name_each_groups_class_unless_asked_not_to(made):
    average = made[1].with_labels(np.where(made[1].group == 1, "S", "N"))
    assert {"normal", "supraventricular"} <= {text.get_text() for text in plot_average(average).texts}
    assert plot_trends(average).legends[0].get_texts()[1].get_text() == "Group 1, supraventricular"
    assert "normal" not in {text.get_text() for text in plot_average(replace(average), labels=False).texts}
    assert plot_trends(replace(average), labels=False).legends[0].get_texts()[1].get_text() == "Group 1"
