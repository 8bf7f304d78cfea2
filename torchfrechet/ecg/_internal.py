"""The stages of `ecg` that the command, the figures and the experiments build on. Not public: any of it may change."""

from . import _labelling as labelling
from ._arrays import take_rows
from ._average import solve_beats
from ._beats import Tracing, locate_beats, noise_signs, spread_over
from ._cutting import Beats, check_window, cut_beats
from ._labelling import LABELS
from ._measuring import QTC_FORMULA, WAVES, mark_waves, wave_network
from ._reading import BEAT_SYMBOLS, check_encoding, read_annotations, read_rhythms, record_name
from ._signal import MIN_BEATS, as_leads, blocks
from ._trends import ECTOPIC, FIBRILLATION, RUN, Event, find_events
from ._writing import (
    CLASSES,
    DEMO,
    Job,
    Settings,
    as_text,
    check_marks,
    clock,
    has_overview,
    overlaid,
    plan_jobs,
    read_marks,
    read_summary,
    readable,
    recover,
    write_overview,
    write_report,
    write_table,
)

__all__ = [
    "BEAT_SYMBOLS",
    "CLASSES",
    "DEMO",
    "ECTOPIC",
    "FIBRILLATION",
    "LABELS",
    "MIN_BEATS",
    "QTC_FORMULA",
    "RUN",
    "WAVES",
    "Beats",
    "Event",
    "Job",
    "Settings",
    "Tracing",
    "as_leads",
    "as_text",
    "blocks",
    "check_encoding",
    "check_marks",
    "check_window",
    "clock",
    "cut_beats",
    "find_events",
    "has_overview",
    "labelling",
    "locate_beats",
    "mark_waves",
    "noise_signs",
    "overlaid",
    "plan_jobs",
    "read_annotations",
    "read_marks",
    "read_rhythms",
    "read_summary",
    "readable",
    "record_name",
    "recover",
    "solve_beats",
    "spread_over",
    "take_rows",
    "wave_network",
    "write_overview",
    "write_report",
    "write_table",
]
