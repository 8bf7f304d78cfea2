import io
from dataclasses import replace

import numpy as np
import pytest

from torchfrechet import ecg
from torchfrechet.plot import plot_average

TWELVE = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]


@pytest.fixture(scope="module")
def average():
    """Normal and ventricular beats."""
    return ecg.average_beats(ecg.demo_record().signal[0, 80_000:94_000:2], 180)


def with_leads(average, count):
    fields = ("means", "lower", "upper", "euclidean", "support", "beats", "aligned")
    return replace(average, **{name: getattr(average, name).repeat(count, axis=1) for name in fields})


def test_each_group_shows_its_count_and_both_means_in_ms_and_mv(average):
    figure = plot_average(average, leads=["MLII"], units=["mV"])
    assert len(average.counts) >= 2
    for group, count in enumerate(average.counts):
        assert any(text.get_text().startswith(f"Group {group}: {count} beats") for text in figure.texts)
        before, after = figure.axes[2 * group : 2 * group + 2]
        seen = average.support[group, 0] > 0
        drawn = [line.get_ydata()[seen] for line in (*before.lines, *after.lines)]
        means = [curves[group, 0, seen] for curves in (average.euclidean, average.means, average.euclidean)]
        np.testing.assert_array_equal(drawn, means)
        np.testing.assert_array_equal(after.lines[0].get_xdata(), 1000 * average.time)
        assert (after.get_xlabel()[:2], after.get_ylabel()) == ("ms", "mV")


def test_unknown_units_are_not_called_millivolts(average):
    assert {axes.get_ylabel() for axes in plot_average(average).axes} == {"unknown units"}


def test_twelve_leads_stand_as_on_a_printout_whatever_their_order(average):
    figure = plot_average(with_leads(average, 12), leads=[name.lower() for name in TWELVE[::-1]], units=["mV"] * 12)
    panels = sorted(figure.axes[:12], key=lambda axes: (axes.get_position().x0, -axes.get_position().y0))
    assert [axes.texts[0].get_text() for axes in panels] == TWELVE
    assert len({axes.get_position().y0 for axes in panels}) == 3
    assert len({axes.get_ylim() for axes in panels}) == 1


@pytest.mark.parametrize("count", [1, 2, 3, 4, 7, 15])
def test_panels_neither_overlap_nor_leave_the_figure(average, count):
    boxes = [axes.get_position() for axes in plot_average(with_leads(average, count)).axes]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(0 < box.x0 < box.x1 < 1 and 0 < box.y0 < box.y1 < 1 for box in boxes)


def test_names_are_not_read_as_mathtext(average):
    figure = plot_average(average, leads=[r"$\nonsense{$"], title="$x^$\n")
    figure.savefig(io.BytesIO())  # mathtext would fail to parse either
    assert figure.axes[0].texts[0].get_text() == r"$\nonsense{$"


def test_there_must_be_a_name_for_each_lead(average):
    with pytest.raises(ValueError, match="1 leads"):
        plot_average(average, leads=["I", "II"])


def drawn_marks(axes):
    lines = [line for drawn in axes.collections if drawn.get_gid() == "marks" for line in drawn.get_segments()]
    return [line[0, 0] for line in lines if line[0, 0] == line[1, 0]]


def test_the_marks_stand_on_the_means_under_the_intervals_or_the_reason_for_none(average):
    figure = plot_average(average)
    assert drawn_marks(figure.axes[0]) == []
    assert drawn_marks(figure.axes[1]) == [1000 * times[0] for times in average.waves.values()]
    text = " ".join(text.get_text() for text in figure.texts)
    assert f"QT {1000 * average.intervals['qt'][0]:.0f} " in text
    assert "PR: no P wave" in text


def test_without_marks_nothing_is_measured(average, monkeypatch):
    monkeypatch.delattr("torchfrechet.ecg._result.mark_waves")
    assert not any(map(drawn_marks, plot_average(replace(average), marks=False).axes))


@pytest.mark.parametrize(("scale", "box"), [(0.12, 4), (0.35, 10), (1, 40), (3, 100)])
def test_the_paper_follows_the_hearts_time_scale(average, scale, box):
    axes = plot_average(replace(average, time=scale * average.time, time_scale=scale)).axes[1]
    np.testing.assert_allclose(np.diff([line[0, 0] for line in axes.collections[0].get_segments()]), box)
    assert 3 <= len(axes.get_xticks()) <= 7


def test_the_last_groups_intervals_fit_on_the_page():
    record = ecg.demo_record()
    figure = plot_average(ecg.average_beats(record.signal[:, :43_200], record.fs), labels=False)
    assert max(text.get_window_extent().x1 for text in figure.texts) < figure.bbox.x1
