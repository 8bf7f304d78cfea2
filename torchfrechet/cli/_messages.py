"""What the command says about a record."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..ecg._internal import ECTOPIC, FIBRILLATION, Job, clock

_INTERVALS = {"pr_ms": "PR", "qrs_ms": "QRS", "qt_ms": "QT", "qtc_ms": "QTc"}
_UNSURE_MS = 40  # the uncertainty of a T end from which QT is printed with it
_AMPLITUDES = {"p": "P", "q": "Q", "r": "R", "s": "S", "t": "T", "st_j": "ST at J", "st_60": "at J+60"}


def describe(summary: dict[str, Any], folder: Path) -> str:
    """A result in a few lines, from its summary."""
    counts = [f"{group['beats']:,}" for group in summary["groups"]]
    lines = [
        f"{summary['record']}: {summary['beats']:,} beats in {summary['duration_s']:,.0f} s at {summary['fs']:g} Hz, "
        f"on {', '.join(summary['leads'])}",
        *_rate(summary),
        f"  {_counted(len(counts), 'group')} of {', '.join(counts)} beats",
    ]
    for group in summary["groups"]:
        lines.append(f"  group {group['group']}{_class(group)}: {_measures(group, summary['qtc_formula'])}")
        if group["group"] == 0:
            lines += [f"    {line}" for line in _details(group, summary) if line]
    for group, marks in (summary["options"]["waves"] or {}).items():
        lines.append(f"  your marks on group {group}: {', '.join(marks)}")
    if any(group["given_group"] != "" for group in summary["groups"]):
        lines.append(f"  your groups, from {summary['settings']['peaks']}")
    lines += _labels(summary["labels"])
    if summary["left_out"]:
        lines.append("  left out: " + ", ".join(f"{count:,} ({why})" for why, count in summary["left_out"].items()))
    if summary["leads_without_signal"]:
        lines.append("  no signal on " + ", ".join(summary["leads_without_signal"]))
    if "unknown" in summary["units"]:
        lines.append("  the file does not give every lead's unit, so amplitudes there are not in mV")
    return "\n".join([*lines, f"  wrote {folder}" + ", with trend.csv" * ("trend.csv" in summary["files"])])


def describe_problems(job: Job) -> list[str]:
    """A line for each of a job's warnings, and one for its error."""
    problems = [("warning", text) for text in job.warnings] + [("error", job.error)] * (job.status == "failed")
    return [f"torchfrechet: {kind}: {job.path}: {text}" for kind, text in problems]


def _rate(summary: dict[str, Any]) -> Iterator[str]:
    """A line for the record's heart rate, and one each for its pauses and its unanalysed stretches, if it has any."""
    mean, least, greatest = (summary[f"{name}_heart_rate_bpm"] for name in ("mean", "least", "greatest"))
    rate = "not measured (no beat follows another)" if mean is None else f"{mean:.0f}/min"
    extremes = "" if least is None else f" on average, least {least:.0f} and greatest {greatest:.0f} over 10 s"
    yield f"  heart rate {rate}{extremes}{'; no pause over 2 s' * (not summary['pauses'])}"
    if pauses := summary["pauses"]:
        yield f"  {_counted(len(pauses), 'pause')} over 2 s, {_longest(pauses)}"
    if hidden := summary["unanalysed"]:
        seconds = sum(span["duration_s"] for span in hidden)
        share = f"{seconds:,.1f} s ({100 * seconds / summary['duration_s']:.1f} %)"
        yield f"  unanalysed, as beats cannot be told: {share} in {_counted(len(hidden), 'part')}, {_longest(hidden)}"


def _longest(spans: list[dict[str, float]]) -> str:
    span = max(spans, key=lambda span: span["duration_s"])
    return f"the longest of {span['duration_s']:,.1f} s from {clock(span['start_s'])}"


def _measures(group: dict[str, Any], formula: str) -> str:
    """Such as `RR 833 ms, QRS 96 ms, QT 380 ms, QTc 404 ms (Fridericia); PR not measured (no P wave)`."""
    units = {"qtc_ms": f" ms ({formula})"}
    values = []
    missing: dict[str, list[str]] = {}
    early = group["coupling_interval_ms"] is not None
    rate = {"coupling_interval_ms": "coupling interval"} if early else {"rr_ms": "RR"}
    for key, name in (rate | _INTERVALS).items():
        if group[key] is None:
            missing.setdefault(group["unmeasured"][key], []).append(name)
        else:
            spread = group["uncertainty_ms"]["t_end"] or 0
            doubt = f" +/- {spread:.0f}" * (key == "qt_ms" and spread > _UNSURE_MS)
            values.append(f"{name} {group[key]:.0f}{doubt}{units.get(key, ' ms')}")
    reasons = [f"{', '.join(names)} not measured ({reason})" for reason, names in missing.items()]
    return "; ".join(filter(None, [", ".join(values), *reasons]))


def _class(group: dict[str, Any]) -> str:
    if group["paced"]:
        return " (paced)"
    return "" if group["label"] == "Q" else f" ({group['label']})"


def _details(group: dict[str, Any], summary: dict[str, Any]) -> Iterator[str]:
    """The further values of one group, with the amplitudes of its tallest lead. A line is empty if it has none."""
    parts = []
    if group["qtc_ms"] is not None:
        parts.append(f"QTc {group['qtc_bazett_ms']:.0f} ms (Bazett), {group['qtc_framingham_ms']:.0f} ms (Framingham)")
    if axes := [f"{name.upper()} {value:.0f}" for name, value in group["axes_deg"].items() if value is not None]:
        parts.append(f"axes {', '.join(axes)} degrees")
    if (fit := group["qt_rr"])["slope"] is not None:
        lag = "" if fit["lag_s"] is None else f" with a lag of {fit['lag_s']:.0f} s"
        parts.append(f"QT/RR slope {fit['slope']:.2f}{lag}")
    yield "; ".join(parts)
    heights = group["amplitudes"]
    lead = max(range(len(group["noise"])), key=lambda lead: sum(abs(heights[name][lead] or 0) for name in "qrs"))
    values = {label: heights[name][lead] for name, label in _AMPLITUDES.items()}
    in_mv = summary["units"][lead] == "mV"
    if any(heights[name][lead] for name in heights):
        shown = (f"{label} {value:{'z.3f' if in_mv else 'g'}}" for label, value in values.items() if value is not None)
        noise = "" if group["noise"][lead] is None else f"; noise {group['noise'][lead]:.2g}"
        yield f"on {summary['leads'][lead]}{', in mV' * in_mv}: {', '.join(shown)}{noise}"


def _labels(labels: dict[str, Any]) -> Iterator[str]:
    """The counts, and a line for each kind of event."""
    yours = f", and {labels['given']:,} by you" * bool(labels["given"])
    counts = ", ".join(f"{count:,} {label}" for label, count in labels["counts"].items() if count)
    why = f" ({', '.join(labels['unlabelled'])})" * bool(labels["unlabelled"])
    caveat = ", not a diagnosis" * (labels["labelled_by"] == "model")
    yield f"  labels by the {labels['labelled_by']}{yours}{caveat}: {counts}{why}"
    if labels["given_rhythms"] or labels["rhythm_by"] != labels["labelled_by"]:
        yours = f", and at {_counted(labels['given_rhythms'], 'beat')} by you" * bool(labels["given_rhythms"])
        yield f"    rhythm by the {labels['rhythm_by']}{yours}"
    for label in ECTOPIC:
        if labels["counts"][label]:
            found = labels[label]
            runs = _counted(len(found["runs"]), "run")
            if longest := max(found["runs"], key=lambda run: run["beats"], default=None):
                runs += f", the longest of {longest['beats']:,} beats at {longest['heart_rate_bpm']:.0f}/min"
            couplets = _counted(found["couplets"], "couplet")
            yield f"    {label}: {found['burden_percent']:.2f} % of beats, {couplets}, {runs}"
    if found := labels[FIBRILLATION]:
        if episodes := [episode["duration_s"] for episode in found["episodes"]]:
            burden = "" if found["burden_percent"] is None else f"{found['burden_percent']:.1f} % of the time, "
            count = _counted(len(episodes), "episode")
            yield f"    fibrillation: {burden}{count}, the longest of {max(episodes):,.0f} s"
        else:
            yield "    no fibrillation found"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
