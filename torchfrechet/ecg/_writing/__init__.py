"""The folder of results, and its files."""

from .folders import DEMO, read_summary
from .given_beats import CLASSES
from .given_marks import check_marks, overlaid, read_marks
from .jobs import Job, Settings, plan_jobs
from .overview import has_overview, write_overview
from .report import write_report
from .rhythm import clock
from .swap import recover
from .tables import as_text, readable, write_table

__all__ = [
    "CLASSES",
    "DEMO",
    "Job",
    "Settings",
    "as_text",
    "check_marks",
    "clock",
    "has_overview",
    "overlaid",
    "plan_jobs",
    "read_marks",
    "read_summary",
    "readable",
    "recover",
    "write_overview",
    "write_report",
    "write_table",
]
