"""ECG paper, and what is written on it: the marks of the waves, the intervals, and names that come from files."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..ecg import BeatAverage

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # names come from files: never read them as TeX
MARK: dict[str, Any] = {"color": "#0b7a55", "linewidth": 0.8, "zorder": 2.1}
INTERVALS = {"pr": "PR", "qrs": "QRS", "qt": "QT", "qtc": "QTc"}
CLASSES = {"N": "normal", "S": "supraventricular", "V": "ventricular"}
_UNITS = [(3 * 3600, 3600, "hours"), (300, 60, "minutes"), (0, 1, "seconds")]  # (shortest record, seconds, name)
_BOXES = np.array([1, 2, 4, 10, 20, 40, 100, 200, 400])  # ms: five of each make a round number
_HUMAN_BOX = 40
# Each bar's name, its ends, and its height in the panel
_BARS = [("P", "p_onset", "p_end", 0.1), ("QRS", "qrs_onset", "qrs_end", 0.1), ("QT", "qrs_onset", "t_end", 0.025)]
_BARS += [("PR", "p_onset", "qrs_onset", 0.025)]


def printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in name[:60])


def group_classes(average: BeatAverage, wanted: bool) -> list[str]:
    """Each group's class, such as "ventricular" or "paced"; "" if it has none, or none is `wanted`."""
    names = zip(average.group_labels, average.paced, strict=True)
    return [("paced" if paced else CLASSES.get(label, "")) * wanted for label, paced in names]


def time_unit(duration: float) -> tuple[int, str]:
    """The seconds in a unit that suits an axis of so many, and its name."""
    return next((unit, name) for least, unit, name in _UNITS if duration >= least)


def small_box(average: BeatAverage) -> int:
    """The ms in a small box, so that any heart's beat spans about as many as a human one's does."""
    return int(_BOXES[np.abs(np.log(_BOXES / (_HUMAN_BOX * average.time_scale))).argmin()])


def multiples(step: float, low: float, high: float) -> np.ndarray:
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)


def draw_paper(axes: Axes, box: int, unit: str) -> None:
    """Small boxes of `box` ms and 0.1 mV, and large ones of five times that."""
    (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
    for step, color, width in ((1, "#fbe3e3", 0.5), (5, "#f2b3b3", 0.7)):
        lines = [[(x, low), (x, high)] for x in multiples(box * step, left, right)]
        if unit == "mV" and high - low < 8 * step:
            lines += [[(left, y), (right, y)] for y in multiples(0.1 * step, low, high)]
        axes.add_collection(LineCollection(lines, colors=color, linewidths=width, zorder=0), autolim=False)
    axes.spines[:].set_color("#d99")
    axes.set_xticks(multiples(5 * box * math.ceil((right - left) / (30 * box)), left + box / 4, right - box / 4))


def draw_marks(axes: Axes, average: BeatAverage, group: int, *, named: bool) -> None:
    """A line at each boundary and a dotted one at the T wave's peak; if `named`, a bar for each interval as well."""
    marks = {name: 1000 * times[group] for name, times in average.waves.items() if np.isfinite(times[group])}
    lines = [[(time, 0), (time, 0.86)] for time in marks.values()]
    styles = [":" if name == "t_peak" else "-" for name in marks]
    place = axes.get_xaxis_transform()
    for name, start, end, height in _BARS if named else []:
        if start in marks and end in marks:
            lines.append([(marks[start], height), (marks[end], height)])
            styles.append("-")
            middle = (marks[start] + marks[end]) / 2 if name != "QT" else marks[end] - (marks[end] - marks[start]) / 3
            axes.text(middle, height + 0.012, name, transform=place, ha="center", size=6.5, color=MARK["color"])
    if lines:
        axes.add_collection(
            LineCollection(lines, linestyles=styles, transform=place, gid="marks", **MARK), autolim=False
        )


def describe_intervals(average: BeatAverage, group: int) -> str:
    """A line of values, and one of reasons for those that are missing."""
    values, reasons = average.intervals, average.unmeasured
    rate = [f"RR {1000 * values['rr'][group]:.0f}"] * (not reasons["rr"][group])
    if np.isfinite(coupling := average.coupling_interval[group]):
        rate = [f"coupling {1000 * coupling:.0f}"]
    found = [
        f"{label} {1000 * values[name][group]:.0f}" for name, label in INTERVALS.items() if not reasons[name][group]
    ]
    missing: dict[str, list[str]] = {}
    for name in ("pr", "qrs", "qt"):
        if reasons[name][group]:
            missing.setdefault(reasons[name][group], []).append(INTERVALS[name])
    why = "; ".join(f"{', '.join(labels)}: {reason}" for reason, labels in missing.items())
    return f"{'   '.join(rate + found)}{' ms' * bool(found)}\n{why}".strip()
