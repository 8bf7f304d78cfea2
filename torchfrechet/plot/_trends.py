"""Draw RR and QT over time, and QT against RR."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..ecg import BeatAverage
from ..ecg._internal import QTC_FORMULA
from ._paper import PLAIN, group_classes, printable, time_unit

_COLORS = ["#2b7bba", "#e6701b", "#2a9d62", "#9558b2"]  # of the largest groups
_OTHERS = "#8a8f98"
_MEDIAN: dict[str, Any] = {"color": "#0b1f3a", "linewidth": 1.1, "zorder": 4}
_MOST_BINS, _FEWEST_BINS, _BIN = 240, 10, 20  # the running median takes at least `_BIN` beats to a bin, on average


def plot_trends(average: BeatAverage, *, title: str = "", start: float = 0.0, labels: bool = True) -> Figure:
    """Draw each beat's RR and QT over time, and its QT against its RR, in the colour of its group.

    The dots grow fainter with their number, and a running median leads through the largest group's, so that a day is
    as readable as a minute. The figure does not depend on pyplot: save it with `savefig`.

    Args:
        average: What `ecg.average_beats` returned.
        title: The record's name.
        start: The time of the signal's first sample, in seconds.
        labels: Whether to name each group's class.
    """
    beats = average.beat_intervals
    rr, qt, seconds = 1000 * beats["rr"], 1000 * beats["qt"], start + average.peaks / average.fs
    unit, unit_name = time_unit(np.ptp(seconds))
    figure = Figure(figsize=(12, 5.6), dpi=100, facecolor="white")
    figure.set_layout_engine("none")
    grid = figure.add_gridspec(2, 2, width_ratios=(1.9, 1), left=0.06, right=0.955, top=0.84, bottom=0.1, wspace=0.15)
    above = figure.add_subplot(grid[0, 0], ylabel="RR (ms)")
    below = figure.add_subplot(grid[1, 0], ylabel="QT (ms)", xlabel=unit_name, sharex=above)
    against = figure.add_subplot(grid[:, 1], ylabel="QT (ms)", xlabel="RR before the beat (ms)")

    has_median = average.counts[0] >= _FEWEST_BINS * _BIN
    for axes, x, y in ((above, seconds / unit, rr), (below, seconds / unit, qt), (against, rr, qt)):
        _draw_beats(axes, x, y, average.group)
        axes.set_ylim(_limits(y))
        if has_median and axes is not against:
            axes.plot(*_running_median(x[average.group == 0], y[average.group == 0]), **_MEDIAN)
    _note_hidden(above, rr)
    _note_hidden(below, qt)
    against.set_xlim(above.get_ylim())
    if np.isfinite(qt).any():
        _draw_equal_qtc(against)
    else:
        for axes in (below, against):
            reason = average.unmeasured["qt"][0] or "hidden in every beat"
            axes.text(0.5, 0.5, f"no QT: {reason}", transform=axes.transAxes, ha="center", color="#555")
            axes.set_yticks([])
    _draw_header(figure, average, printable(title), has_median, group_classes(average, labels))
    return figure


def _draw_beats(axes: Axes, x: np.ndarray, y: np.ndarray, group: np.ndarray) -> None:
    kind = np.where((group >= 0) & (group < len(_COLORS)), group, len(_COLORS))
    for label, color in enumerate([*_COLORS, _OTHERS]):
        own = (kind == label) & np.isfinite(x) & np.isfinite(y)
        size, alpha = np.clip(30 / len(x) ** 0.3, 1.3, 5), np.clip(20 / np.sqrt(own.sum() + 1), 0.08, 0.85)
        axes.plot(x[own], y[own], "o", color=color, markersize=size, alpha=alpha, markeredgewidth=0, rasterized=True)
    axes.grid(color="#e8e8e8", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.margins(x=0.01)


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Room for all but the few wild values, and never so little that a millisecond looks like a swing."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0, 1
    low, high = np.quantile(known, (0.02, 0.98))
    near = known[(known >= 2 * low - high) & (known <= 2 * high - low)]
    low, high = near.min(), near.max()
    margin = max(0.06 * (high - low), 0.03 * high)
    return low - margin, high + margin


def _note_hidden(axes: Axes, values: np.ndarray) -> None:
    low, high = axes.get_ylim()
    if hidden := int(((values < low) | (values > high)).sum()):
        axes.set_title(f"{hidden:,} off the scale", loc="right", size=8, color="#555", pad=2)


def _running_median(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In even bins of the increasing `x`. NaN in one with too few values, so that the line breaks at a gap."""
    edges = np.linspace(x[0], x[-1], min(len(x) // _BIN, _MOST_BINS) + 1)
    bins = np.split(y[np.isfinite(y)], np.searchsorted(x[np.isfinite(y)], edges[1:-1]))
    return (edges[1:] + edges[:-1]) / 2, np.array([np.median(one) if len(one) >= 5 else np.nan for one in bins])


def _draw_equal_qtc(axes: Axes) -> None:
    (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
    rr = np.linspace(max(left, 0), right, 200)
    ends = low / np.cbrt(right / 1000), high / np.cbrt(max(left, right / 4) / 1000)
    for qtc in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(*ends):
        qt = qtc * np.cbrt(rr / 1000)
        inside = np.flatnonzero((low < qt) & (qt < high - 0.02 * (high - low)))
        if len(inside) > 5:
            axes.plot(rr, qt, color="#aaa", linewidth=0.6, linestyle="--", zorder=1.8)
            axes.text(rr[inside[-1]], qt[inside[-1]], f" {qtc:g}", size=8, color="#666", va="center")
    axes.set_title(f"dashed: equal QTc ({QTC_FORMULA}), in ms", loc="right", size=8, color="#555", pad=2)


def _draw_header(figure: Figure, average: BeatAverage, title: str, has_median: bool, classes: list[str]) -> None:
    text = f"RR and QT of {len(average.peaks):,} beats"
    figure.text(0.012, 0.95, f"Record {title}: {text}" if title else text, size=12, weight="bold", **PLAIN)
    names = (f"Group {group}{f', {name}' * bool(name)}" for group, name in enumerate(classes))
    labels = dict(zip(names, _COLORS, strict=False))
    if any(classes):
        figure.text(0.988, 0.95, "The classes are the model's.", size=8, color="#555", ha="right")
    if ((average.group < 0) | (average.group >= len(_COLORS))).any():
        labels["other beats"] = _OTHERS
    handles = {label: Line2D([], [], marker="o", linestyle="", color=color) for label, color in labels.items()}
    if has_median:
        handles["running median of group 0"] = Line2D([], [], **_MEDIAN)
    figure.legend(
        handles.values(), handles, loc="upper left", bbox_to_anchor=(0.004, 0.94), ncols=6, frameon=False, fontsize=9
    )
