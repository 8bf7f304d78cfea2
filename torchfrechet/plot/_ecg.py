"""Draw a record's mean beats on ECG paper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..ecg import BeatAverage
from ..ecg._internal import QTC_FORMULA, spread_over, take_rows
from ._paper import MARK, PLAIN, describe_intervals, draw_marks, draw_paper, group_classes, printable, small_box

_BEATS: dict[str, Any] = {"color": "#6b7280", "linewidth": 0.5, "alpha": 0.35}
_EUCLIDEAN: dict[str, Any] = {"color": "#f07f13", "linewidth": 1.8, "zorder": 2.2}
_FRECHET: dict[str, Any] = {"color": "#08306b", "linewidth": 1.2, "zorder": 3}
_BAND: dict[str, Any] = {"color": "#4292c6", "alpha": 0.55, "linewidth": 0, "zorder": 2.5}
_STANDARD_LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
_MOST_BEATS = 30  # drawn in one panel

# Inches. The layout is fixed because matplotlib's own takes seconds with dozens of panels.
_PANEL, _GAP = np.array([2.5, 1.9]), 0.08
_LEFT, _RIGHT, _ABOVE, _BELOW, _HEADER = 0.68, 0.3, 0.78, 0.5, 0.95


@dataclass(frozen=True)
class _Panel:
    row: int
    column: float
    lead: int
    shows: str  # "before" or "after" alignment, or "means" alone


def plot_average(
    average: BeatAverage,
    *,
    leads: Sequence[str] | None = None,
    units: Sequence[str] | None = None,
    title: str = "",
    marks: bool = True,
    labels: bool = True,
) -> Figure:
    """Draw each group's beats before and after alignment, with its count, Fréchet mean, band and Euclidean mean.

    With more than three leads, the means stand in columns of three as on a 12-lead printout, and the beats are
    shown for the group's largest lead. The figure does not depend on pyplot: save it with `savefig`.

    Args:
        average: What `ecg.average_beats` returned.
        leads: The name of each lead, such as `record.leads`.
        units: For each lead, `"mV"` or `"unknown"` (the default), such as `record.units`.
        title: The record's name.
        marks: Whether to measure the means, and show their waves' boundaries and their intervals.
        labels: Whether to name each group's class.
    """
    count = average.means.shape[1]
    leads = [f"lead {lead + 1}" for lead in range(count)] if leads is None else [_lead_name(name) for name in leads]
    units = ["unknown"] * count if units is None else list(units)
    if len(leads) != count or len(units) != count:
        raise ValueError(f"leads and units must each name the average's {count} leads, got {leads} and {units}")

    layouts = [_layout(mean, leads) for mean in average.means]
    extent = np.max([(panel.column, panel.row) for panel in layouts[0]], axis=0) + 1
    gap = _GAP if set(units) == {"mV"} else _LEFT + _RIGHT  # unknown units need a scale each
    pitch = _PANEL + np.array([gap, _GAP])
    card = (extent - 1) * pitch + _PANEL + (_LEFT + _RIGHT, _ABOVE + _BELOW)
    down = math.ceil(len(layouts) / max(4 // count, 1))
    across = math.ceil(len(layouts) / down)
    size = np.array([max(across * card[0], 7), down * card[1] + _HEADER])
    figure = Figure(figsize=tuple(size), dpi=100, facecolor="white")
    figure.set_layout_engine("none")
    classes = group_classes(average, labels)
    _draw_header(figure, average, printable(title), marks, any(classes))

    for group, (layout, beats) in enumerate(zip(layouts, average.counts, strict=True)):
        left = (size[0] - across * card[0]) / 2 + group % across * card[0] + _LEFT
        top = size[1] - _HEADER - group // across * card[1] - _ABOVE
        heading = f"Group {group}: {beats:,} beats ({beats / len(average.peaks):.1%})"
        above = top + 0.08 + 0.3 * marks
        figure.text(left / size[0], (above + 0.16 * any(classes)) / size[1], heading, size=10, weight="bold")
        figure.text(left / size[0], above / size[1], classes[group], size=9, style="italic")
        if marks:
            figure.text(left / size[0], (top + 0.32) / size[1], describe_intervals(average, group), size=7, va="top")
        limits = _limits(average, group, units)
        for panel in layout:
            x, y = left + panel.column * pitch[0], top - panel.row * pitch[1] - _PANEL[1]
            axes = figure.add_axes((x / size[0], y / size[1], _PANEL[0] / size[0], _PANEL[1] / size[1]))
            axes.set(xlim=1000 * average.time[[0, -1]], ylim=limits[panel.lead])
            draw_paper(axes, small_box(average), units[panel.lead])
            _draw_curves(axes, average, group, panel)
            _label(axes, panel, layout, leads, units)
            if marks and panel.shows != "before":
                draw_marks(axes, average, group, named=panel.shows == "after")
    return figure


def _lead_name(name: str) -> str:
    return next((standard for standard in _STANDARD_LEADS if standard.casefold() == name.casefold()), printable(name))


def _layout(mean: np.ndarray, leads: list[str]) -> list[_Panel]:
    """The panels of one group."""
    if len(leads) <= 3:
        return [
            _Panel(row, lead, lead, shows)
            for lead in range(len(leads))
            for row, shows in enumerate(("before", "after"))
        ]
    rank = {name: place for place, name in enumerate(_STANDARD_LEADS)}
    order = sorted(range(len(leads)), key=lambda lead: rank.get(leads[lead], len(rank)))
    rows = 2 if len(leads) == 4 else max(3, math.ceil(len(leads) / 6))
    panels = [_Panel(place % rows, place // rows, lead, "means") for place, lead in enumerate(order)]
    largest, beside = int(np.ptp(np.nan_to_num(mean), axis=1).argmax()), panels[-1].column + 1.25
    return [*panels, _Panel(0, beside, largest, "before"), _Panel(1, beside, largest, "after")]


def _limits(average: BeatAverage, group: int, units: list[str]) -> np.ndarray:
    """`(leads, 2)`. Leads in mV share one gain, and no group is drawn at a higher gain than the largest."""
    means = np.nan_to_num(average.means[[0, group]])
    low, high = means.min(axis=(0, 2)), means.max(axis=(0, 2))
    known = np.array(units) == "mV"
    if known.any():
        low[known], high[known] = low[known].min(), high[known].max()
    span = np.where(high > low, high - low, 1)
    return np.stack([low - 0.26 * span, high + 0.24 * span], axis=1)


def _draw_header(figure: Figure, average: BeatAverage, title: str, marks: bool, named: bool) -> None:
    width, height = figure.get_size_inches()
    text = f"{average.counts.sum():,} of {len(average.peaks):,} beats averaged"
    figure.text(
        0.15 / width, 1 - 0.3 / height, f"Record {title}: {text}" if title else text, size=12, weight="bold", **PLAIN
    )
    handles = {
        "Fréchet mean": Line2D([], [], **_FRECHET),
        "95 % confidence band": Patch(**_BAND),
        "Euclidean mean": Line2D([], [], **_EUCLIDEAN),
        f"beats (up to {_MOST_BEATS})": Line2D([], [], **_BEATS),
    }
    if marks:
        handles["wave boundaries"] = Line2D([], [], **MARK)
    note = f"A small box is {small_box(average)} ms wide." + f" QTc is {QTC_FORMULA}'s." * marks
    note += " The classes are the model's." * named + " Not for diagnosis." * (marks or named)
    figure.text(0.15 / width, 1 - 0.8 / height, note, size=8, color="#555")
    corner = (0.05 / width, 1 - 0.35 / height)
    figure.legend(
        handles.values(),
        handles,
        loc="upper left",
        bbox_to_anchor=corner,
        ncols=5,
        frameon=False,
        fontsize=8,
        columnspacing=1,
        handlelength=1.2,
    )


def _draw_curves(axes: Axes, average: BeatAverage, group: int, panel: _Panel) -> None:
    time, at = 1000 * average.time, (group, panel.lead)
    hidden = np.where(average.support[at] > 0, 0, np.nan)
    if panel.shows != "means":
        members = spread_over(np.flatnonzero(average.group == group), _MOST_BEATS)
        beats = take_rows(average.beats if panel.shows == "before" else average.aligned, members)[:, panel.lead]
        lines = [np.column_stack([time, beat]) for beat in beats]
        axes.add_collection(LineCollection(lines, **_BEATS), autolim=False)
    if panel.shows != "before":
        axes.fill_between(time, average.lower[at], average.upper[at], **_BAND)
        axes.plot(time, average.means[at] + hidden, **_FRECHET)
    axes.plot(time, average.euclidean[at] + hidden, **_EUCLIDEAN)
    if not average.support[at].any():
        axes.text(0.5, 0.5, "no signal", transform=axes.transAxes, ha="center", color="#555")


def _label(axes: Axes, panel: _Panel, layout: list[_Panel], leads: list[str], units: list[str]) -> None:
    """Name the panel, and give it the scales that it does not share with a neighbour."""
    place: dict[str, Any] = {"transform": axes.transAxes, "va": "top", "clip_on": True, "zorder": 5, **PLAIN}
    axes.text(0.03, 0.96, leads[panel.lead], size=9, weight="bold", **place)
    if panel.shows != "means":
        height = 0.96 if len(leads[panel.lead]) <= 12 else 0.87  # under a long name
        axes.text(0.97, height, f"{panel.shows} alignment", size=8, ha="right", **place)
    taken = {(other.row, other.column) for other in layout}
    axes.tick_params(labelsize=8, length=2)
    if (panel.row + 1, panel.column) in taken:
        axes.xaxis.set_visible(False)
    else:
        axes.set_xlabel("ms from the R peak", size=8)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.set_ylabel("mV" if units[panel.lead] == "mV" else "unknown units", size=8)
    axes.yaxis.set_visible((panel.row, panel.column - 1) not in taken or set(units) != {"mV"})
