"""Draw a record at a glance: its rate, ectopy, fibrillation and pauses over time, and a strip of each event."""

import math
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..ecg import BeatAverage, Record
from ..ecg._internal import ECTOPIC, FIBRILLATION, RUN, Event, clock, find_events, spread_over, take_rows
from ._paper import CLASSES, PLAIN, draw_paper, printable, small_box, time_unit

_COLORS = {"N": "#6b7280", "S": "#2a9d62", "V": "#d9480f", "Q": "#9ca3af", FIBRILLATION: "#7b4fb3"}
_COLORS |= {"pause": "#1d4ed8", "unanalysed": "#b91c1c"}
_INK = "#0b1f3a"
_NOTE: dict[str, Any] = {"size": 8, "color": "#555"}
_LEAD_NAME: dict[str, Any] = {"size": 8, "clip_on": True, "bbox": {"color": "white", "alpha": 0.8, "pad": 1}, **PLAIN}
_BINS = 120  # along the time axis, at the most
_BIN_SECONDS = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 900, 1800, 3600)
_BOXES = 150  # small ones along a strip: six seconds of a human heart
_SEVERAL = 5  # beats in a bin, under which a line through the bins would only join the dots
_LEADS = 2  # on a strip
_TRIED = 25  # examples of an event, among which the cleanest is shown

# Inches
_WIDTH, _LEFT, _RIGHT, _GAP = 12.0, 0.85, 0.2, 0.25
_HEADER, _TIMELINES, _AXIS, _STRIP_TITLE = 0.98, (1.7, 1.0, 0.2, 0.2, 0.2), 0.55, 0.35
_STRIP = (_WIDTH - _LEFT - _RIGHT - _GAP) / 2
_LEAD = 30 * _STRIP / _BOXES  # 3 mV in square boxes


@dataclass(frozen=True)
class _Strip:
    title: str
    centre: int  # a sample of the signal
    bar: tuple[float, float, str] | None = None  # the seconds at which a stretch starts and stops, and its colour


def plot_rhythm(record: Record, average: BeatAverage) -> Figure:
    """Draw a record's heart rate, ectopic beats, fibrillation, pauses and unanalysed stretches over time, with strips.

    The strips show, where there is one: normal or paced beats, the longest pause, the two longest unanalysed stretches,
    the longest episode of fibrillation, a single supraventricular and a single ventricular beat, and the longest run or
    couplet of each. The labels are the model's, unless you gave your own. The figure does not depend on pyplot: save it
    with `savefig`.

    Args:
        record: What `ecg.read_record` returned.
        average: What `ecg.average_beats` returned for its signal.
    """
    if len(record.signal) != average.means.shape[1] or average.peaks[-1] >= record.signal.shape[1]:
        raise ValueError(f"average must be that of the record's signal, of shape {record.signal.shape}")
    strips, leads = _strips(average), _clearest(record, average)
    strip_height = _LEAD * len(leads) + 0.2
    top = _HEADER + sum(_TIMELINES) + 0.1 * len(_TIMELINES) + _AXIS
    height = top + math.ceil(len(strips) / 2) * (strip_height + _STRIP_TITLE) + 0.2
    figure = Figure(figsize=(_WIDTH, height), dpi=100, facecolor="white")
    figure.set_layout_engine("none")

    def panel(left: float, top: float, width: float, tall: float) -> Axes:
        return figure.add_axes((left / _WIDTH, 1 - (top + tall) / height, width / _WIDTH, tall / height))

    tops = _HEADER + np.cumsum([0, *_TIMELINES[:-1]]) + 0.1 * np.arange(len(_TIMELINES))
    timelines = [panel(_LEFT, y, _WIDTH - _LEFT - _RIGHT, tall) for y, tall in zip(tops, _TIMELINES, strict=True)]
    _draw_timelines(timelines, record, average, strips)
    for place, strip in enumerate(strips):
        y = top + place // 2 * (strip_height + _STRIP_TITLE) + _STRIP_TITLE
        axes = panel(_LEFT + place % 2 * (_STRIP + _GAP), y, _STRIP, strip_height)
        _draw_strip(axes, record, average, strip, leads, ascii_uppercase[place])
    _draw_header(figure, record, average, leads)
    return figure


def _strips(average: BeatAverage) -> list[_Strip]:
    peaks, labels, fibrillation = average.peaks, average.labels, average.fibrillation
    strips = []
    paced = np.r_[average.paced, False][average.group]
    for title, plain in (("Normal beats", (labels == "N") & ~paced & ~fibrillation), ("Paced beats", paced)):
        if (plain := plain & (average.group >= 0)).any():
            calm = np.convolve(plain, np.ones(9))[4:-4] * plain  # about a strip of beats
            strips.append(_Strip(title, peaks[_cleanest(average, np.flatnonzero(calm == calm.max()))]))
    labelled = peaks[labels != "Q"] / average.fs
    for name, spans, ranks in (("pause", average.pauses, 1), ("unanalysed", average.unanalysed, 2)):
        longest = sorted(spans.tolist(), key=lambda span: span[0] - span[1])[:ranks]
        for (start, stop), rank in zip(longest, ("longest", "second longest"), strict=False):
            # Show where the longest part without a labelled beat sets in.
            edges = np.r_[start, labelled[(start < labelled) & (labelled < stop)], stop]
            first, last = edges[np.diff(edges).argmax() :][:2]
            centre = min((first + last) / 2, first + _BOXES * small_box(average) / 3000)
            title = f"{name.capitalize()}, the {rank}: {stop - start:,.1f} s"
            strips.append(_Strip(title, round(centre * average.fs), (start, stop, _COLORS[name])))
    if episodes := find_events(average, FIBRILLATION):
        strips.append(_Strip("Fibrillation, in its longest episode", _centre(max(episodes, key=_beats), peaks)))
    for label in ECTOPIC:
        events, name = find_events(average, label), CLASSES[label].capitalize()
        if singles := [event.first for event in events if event.beats == 1]:
            strips.append(
                _Strip(f"{name} beat", peaks[_cleanest(average, _commonest(np.array(singles), average.group))])
            )
        if (most := max(map(_beats, events), default=0)) > 1:
            title = f"{name} run, the longest: {most:,} beats" if most >= RUN else f"{name} couplet"
            first = _cleanest(average, np.array([event.first for event in events if event.beats == most]))
            strips.append(_Strip(title, peaks[first + min(most // 2, RUN)]))  # with its onset
    return strips or [_Strip(f"Beats without a label: {average.unlabelled[0]}", peaks[len(peaks) // 2])]


def _beats(event: Event) -> int:
    return event.beats


def _centre(event: Event, peaks: np.ndarray) -> int:
    return int(peaks[event.first] + peaks[event.stop - 1]) // 2


def _cleanest(average: BeatAverage, beats: np.ndarray) -> int:
    """The one that, with its neighbours, has the fewest beats left out and lies nearest to the groups' means."""

    def untidiness(beat: int) -> tuple[int, float]:
        rows = np.arange(max(beat - RUN, 0), min(beat + RUN + 1, len(average.group)))
        rows = rows[average.group[rows] >= 0]
        return -len(rows), float(
            np.nansum((take_rows(average.aligned, rows) - average.means[average.group[rows]]) ** 2)
        )

    return min(spread_over(beats, _TRIED).tolist(), key=untidiness)


def _commonest(beats: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Those of the commonest shape, so that the example is neither an artefact nor an oddity."""
    grouped = beats[group[beats] >= 0]
    return grouped[group[grouped] == np.bincount(group[grouped]).argmax()] if len(grouped) else beats


def _clearest(record: Record, average: BeatAverage) -> list[int]:
    """Lead II, which shows the P wave best, and then those whose mean stands highest above its noise."""
    clarity = np.nan_to_num(np.ptp(average.means[0], axis=1) / np.fmax(average.noise[0], np.finfo(np.float32).tiny))
    usual = [name.casefold() in ("ii", "mlii") for name in record.leads] & ~average.lead_flags["noisy"] & (clarity > 0)
    return sorted(np.lexsort((-clarity, ~usual))[:_LEADS].tolist())


def _draw_timelines(panels: list[Axes], record: Record, average: BeatAverage, strips: list[_Strip]) -> None:
    rate, ectopy, *bars = panels
    start, duration = record.first / record.fs, record.signal.shape[1] / record.fs
    unit, unit_name = time_unit(duration)
    times = (start + average.peaks / record.fs) / unit
    step = next((step for step in _BIN_SECONDS if duration <= _BINS * step), _BIN_SECONDS[-1])
    edges = (start + step * np.arange(math.ceil(duration / step) + 1)) / unit
    _draw_rate(rate, times, average.beat_intervals["rr"], average.labels, edges)

    below = np.zeros(len(edges) - 1)
    for label in ECTOPIC[::-1]:
        own = times[average.labels == label]
        counts = np.histogram(own, edges)[0]
        name = f"{label}, {CLASSES[label]}: {len(own):,}"
        ectopy.stairs(below + counts, edges, baseline=below, fill=True, color=_COLORS[label], label=name, linewidth=0)
        below = below + counts
    ectopy.set(ylim=(0, 1.4 * max(below.max(), 1)))
    ectopy.set_ylabel(f"ectopic beats\nin {f'{step} s' if step < 60 else f'{step // 60} min'}", size=9)
    ectopy.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    ectopy.legend(loc="upper right", ncols=2, frameon=False, fontsize=8, borderpad=0)

    episodes = [average.peaks[[one.first, one.stop - 1]] / record.fs for one in find_events(average, FIBRILLATION)]
    found = {FIBRILLATION: np.reshape(episodes, (-1, 2)), "pause": average.pauses, "unanalysed": average.unanalysed}
    for axes, (name, spans) in zip(bars, found.items(), strict=True):
        axes.broken_barh(np.c_[start + spans[:, 0], np.diff(spans)] / unit, (0, 1), color=_COLORS[name], linewidth=0.5)
        if not len(spans):
            text = "not assessed" if name == FIBRILLATION and (average.labels == "Q").all() else "none found"
            axes.text(0.5, 0.45, text, transform=axes.transAxes, ha="center", va="center", **_NOTE)
        axes.set(ylim=(0, 1), yticks=[])
        axes.set_ylabel(name, size=9, rotation=0, ha="right", va="center")
    bars[-1].set_xlabel(unit_name, size=9)
    for axes in panels:
        axes.set_xlim(start / unit, (start + duration) / unit)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8, labelbottom=axes is bars[-1])
    last = -math.inf
    for time, letter in sorted(
        ((start + one.centre / record.fs) / unit, ascii_uppercase[i]) for i, one in enumerate(strips)
    ):
        rate.axvline(time, color="#999", linewidth=0.6, linestyle=":", zorder=1)
        last = max(time, last + 0.012 * duration / unit)  # letters of neighbouring strips stand side by side
        rate.text(last, 1.02, letter, transform=rate.get_xaxis_transform(), ha="center", size=9, weight="bold")


def _draw_rate(axes: Axes, times: np.ndarray, rr: np.ndarray, labels: np.ndarray, edges: np.ndarray) -> None:
    """A dot for each beat, and a line through the mean rate of each bin if those hold several."""
    for label in ("N", "Q", *ECTOPIC):
        own = labels == label
        size, alpha = np.clip(25 / len(times) ** 0.3, 1, 5), np.clip(15 / np.sqrt(own.sum() + 1), 0.06, 0.9)
        dots = {"markersize": size, "alpha": alpha, "markeredgewidth": 0, "rasterized": True}
        axes.plot(times[own], 60 / rr[own], "o", color=_COLORS[label], **dots)
    known = np.isfinite(rr)
    counts, spans = (np.histogram(times[known], edges, weights=weights)[0] for weights in (None, rr[known]))
    if counts.mean() >= _SEVERAL:
        axes.plot(
            (edges[1:] + edges[:-1]) / 2, 60 * counts / np.where(counts, spans, np.nan), color=_INK, linewidth=1.1
        )
    if known.any():
        low, high = 60 / rr[known].max(), np.quantile(60 / rr[known], 0.999)  # every pause must show
        axes.set_ylim(0.85 * low, 1.1 * high)
    axes.set_ylabel("beats a minute", size=9)
    axes.grid(axis="y", color="#e8e8e8", linewidth=0.6)


def _draw_strip(axes: Axes, record: Record, average: BeatAverage, strip: _Strip, leads: list[int], letter: str) -> None:
    box, fs = small_box(average), record.fs
    length = round(_BOXES * box * fs / 1000)
    first = max(min(strip.centre - length // 2, record.signal.shape[1] - length), 0)
    signal = np.ma.masked_invalid(record.signal[:, first : first + length][leads].astype(float))
    signal -= np.ma.median(signal, axis=1)[:, None]
    in_mv = all(record.units[lead] == "mV" for lead in leads)
    if not in_mv:  # each lead fills its room
        signal *= 2.4 / np.ma.ptp(signal, axis=1)[:, None]
    lows, highs = signal.min(1).filled(0), signal.max(1).filled(0)
    room = max(3.0, 1.1 * (highs - lows).max())
    axes.set(xlim=(0, _BOXES * box), ylim=(0, room * (len(leads) + 0.2 / _LEAD)))
    draw_paper(axes, box, "mV" if in_mv else "unknown")
    axes.set(xticks=[], yticks=[])
    for row, lead in enumerate(leads):
        level = room * (len(leads) - row - 0.5) - (lows[row] + highs[row]) / 2
        axes.plot(1000 * np.arange(signal.shape[1]) / fs, level + signal[row], color=_INK, linewidth=0.7)
        axes.text(box, room * (len(leads) - row - 0.12), printable(record.leads[lead]), **_LEAD_NAME)
    shown = slice(*np.searchsorted(average.peaks, (first + length // 100, first + length - length // 100)))
    for peak, label in zip(average.peaks[shown], average.labels[shown], strict=True):
        style: dict[str, Any] = {"color": _COLORS[label], "weight": "bold" if label in ECTOPIC else "normal"}
        axes.text(
            1000 * (peak - first) / fs,
            0.98,
            label,
            transform=axes.get_xaxis_transform(),
            ha="center",
            va="top",
            size=8,
            **style,
        )
    if strip.bar:
        start, stop, color = strip.bar
        axes.axvspan(1000 * (start - first / fs), 1000 * (stop - first / fs), ymax=0.025, color=color, linewidth=0)
    axes.set_title(f"{letter}  {strip.title}", loc="left", size=9, weight="bold", pad=3)
    axes.set_title(f"from {clock((record.first + first) / fs)}", loc="right", pad=3, **_NOTE)


def _draw_header(figure: Figure, record: Record, average: BeatAverage, leads: list[int]) -> None:
    height = figure.get_size_inches()[1]
    text = f"the rhythm of {len(average.peaks):,} beats"
    title = f"Record {printable(record.name)}: {text}" if record.name else text.capitalize()
    figure.text(0.012, 1 - 0.28 / height, title, size=12, weight="bold", **PLAIN)
    yours = ", but for those that were given" * (average.given_labels is not None)
    tall = " and 0.1 mV tall" * all(record.units[lead] == "mV" for lead in leads)
    note = f"The labels are the model's{yours}. Not for diagnosis. A small box is {small_box(average)} ms wide{tall}."
    figure.text(0.012, 1 - 0.48 / height, _describe_rate(average), size=8.5)
    figure.text(0.012, 1 - 0.66 / height, note, **_NOTE)


def _describe_rate(average: BeatAverage) -> str:
    (least, greatest), pauses, hidden = average.heart_rate_range, np.diff(average.pauses), np.diff(average.unanalysed)
    parts = [f"Heart rate {average.heart_rate:.0f}/min" if np.isfinite(average.heart_rate) else "No heart rate"]
    parts[0] += f" on average, least {least:.0f} and greatest {greatest:.0f} over 10 s" * bool(np.isfinite(least))
    parts.append(f"Pauses over 2 s: {len(pauses):,}" + (f", the longest {pauses.max():,.1f} s" if len(pauses) else ""))
    if len(hidden):
        parts.append(f"Unanalysed: {hidden.sum():,.1f} s (a gap, artefact, or ventricular flutter or fibrillation)")
    return ".  ".join(parts) + "."
