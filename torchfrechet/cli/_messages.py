"""What the command says about a record."""

from pathlib import Path
from typing import Any

from ..ecg import Job

_PRINTED = {"heart_rate_bpm": "heart rate", "pr_ms": "PR", "qrs_ms": "QRS", "qt_ms": "QT", "qtc_ms": "QTc"}


def describe(summary: dict[str, Any], folder: Path) -> str:
    """A result in a few lines, from its summary."""
    counts = [f"{group['beats']:,}" for group in summary["groups"]]
    lines = [
        f"{summary['record']}: {summary['beats']:,} beats in {summary['duration_s']:,.0f} s at {summary['fs']:g} Hz, "
        f"on {', '.join(summary['leads'])}",
        f"  {len(counts)} group{'s' * (len(counts) > 1)} of {', '.join(counts)} beats",
        *(f"  group {group['group']}: {_measures(group, summary['qtc_formula'])}" for group in summary["groups"]),
    ]
    for group, marks in (summary["options"]["waves"] or {}).items():
        lines.append(f"  your marks on group {group}: {', '.join(marks)}")
    if any(group["given_group"] != "" for group in summary["groups"]):
        lines.append(f"  your groups, from {summary['settings']['peaks']}")
    if summary["left_out"]:
        lines.append("  left out: " + ", ".join(f"{count:,} ({why})" for why, count in summary["left_out"].items()))
    if summary["leads_without_signal"]:
        lines.append("  no signal on " + ", ".join(summary["leads_without_signal"]))
    if "unknown" in summary["units"]:
        lines.append("  the file does not give every lead's unit, so amplitudes there are not in mV")
    return "\n".join([*lines, f"  wrote {folder}"])


def describe_problems(job: Job) -> list[str]:
    """A line for each of a job's warnings, and one for its error."""
    problems = [("warning", text) for text in job.warnings] + [("error", job.error)] * (job.status == "failed")
    return [f"torchfrechet: {kind}: {job.path}: {text}" for kind, text in problems]


def _measures(group: dict[str, Any], formula: str) -> str:
    """Such as `heart rate 72/min, QRS 96 ms, QT 380 ms, QTc 404 ms (Fridericia); PR not measured (no P wave)`."""
    units = {"heart_rate_bpm": "/min", "qtc_ms": f" ms ({formula})"}
    values = []
    missing: dict[str, list[str]] = {}
    for key, name in _PRINTED.items():
        if group[key] is None:
            missing.setdefault(group["unmeasured"][key], []).append(name)
        else:
            values.append(f"{name} {group[key]:.0f}{units.get(key, ' ms')}")
    reasons = [f"{', '.join(names)} not measured ({reason})" for reason, names in missing.items()]
    return "; ".join(filter(None, [", ".join(values), *reasons]))
