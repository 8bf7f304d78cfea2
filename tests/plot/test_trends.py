import io
from dataclasses import replace

import numpy as np
import pytest

from torchfrechet import ecg
from torchfrechet.plot import plot_trends


@pytest.fixture(scope="module")
def average():
    return ecg.average_beats(ecg.demo_record().signal[0, 80_000:94_000:2], 180)


def test_the_panels_show_rr_and_qt_in_the_files_time_and_against_each_other(average):
    own, beats = average.group == 1, average.beat_intervals
    time, rr, qt = 100 + average.peaks[own] / 180, 1000 * beats["rr"][own], 1000 * beats["qt"][own]
    for axes, pair in zip(plot_trends(average, start=100).axes, [(time, rr), (time, qt), (rr, qt)], strict=True):
        points = np.column_stack(pair)
        np.testing.assert_allclose(axes.lines[1].get_xydata(), points[np.isfinite(points).all(1)])


def test_a_long_record_is_drawn_in_hours_with_a_median_that_breaks_at_a_pause_kept_off_the_scale(average):
    beats = np.resize(np.flatnonzero(average.group == 0), 14_000)
    peaks = 180 * (np.arange(14_000) + 3600 * (np.arange(14_000) >= 7000))
    rows = {name: getattr(average, name)[beats] for name in ("group", "reason", "beats", "aligned", "positions")}
    above, below, _ = plot_trends(replace(average, peaks=peaks, origins=peaks, rr=None, tracing=None, **rows)).axes
    hours, median = above.lines[-1].get_data()
    assert below.get_xlabel() == "hours"
    assert np.isnan(median[(hours > 2) & (hours < 2.9)]).all()
    assert (median[hours < 1.9] == 1000).all()
    assert above.get_ylim()[1] < 1100
    assert above.get_title("right") == "1 off the scale"


def test_a_record_without_qt_says_why_and_its_name_stays_text(average):
    figure = plot_trends(replace(average, time_scale=0.15), title=r"$\nonsense{$")
    figure.savefig(io.BytesIO())
    assert figure.axes[1].texts[0].get_text() == "no QT: not a human heart"
