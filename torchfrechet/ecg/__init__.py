"""Read an ECG, find its beats and average them."""

from . import _labelling as labelling  # noqa: F401
from ._arrays import take_rows as take_rows
from ._average import average_beats
from ._beats import Beats as Beats
from ._beats import SignalWarning, detect_beats
from ._beats import Tracing as Tracing
from ._beats import check_window as check_window
from ._beats import cut_beats as cut_beats
from ._beats import noise_signs as noise_signs
from ._beats import spread_over as spread_over
from ._cohort import average_records
from ._dataset import MeanBeats
from ._labelling import LABELS as LABELS
from ._labelling import label_beats
from ._labelling import labeller_version as labeller_version
from ._measuring import QTC_FORMULA as QTC_FORMULA
from ._measuring import WAVES as WAVES
from ._measuring import check_waves as check_waves
from ._measuring import mark_waves as mark_waves
from ._measuring import wave_network as wave_network
from ._reading import BEAT_SYMBOLS as BEAT_SYMBOLS
from ._reading import Record, demo_record, find_records, read_peaks, read_record
from ._reading import read_annotations as read_annotations
from ._reading import record_name as record_name
from ._result import BeatAverage
from ._signal import MIN_BEATS as MIN_BEATS
from ._signal import as_leads as as_leads
from ._signal import blocks as blocks
from ._solving import solve_beats as solve_beats
from ._trends import ECTOPIC as ECTOPIC
from ._trends import FIBRILLATION as FIBRILLATION
from ._trends import RUN as RUN
from ._trends import Event as Event
from ._trends import QTSlope, Trend, mean_trend, qt_slope
from ._trends import find_events as find_events
from ._writing import DEMO as DEMO
from ._writing import Job as Job
from ._writing import Settings as Settings
from ._writing import as_text as as_text
from ._writing import check_marks as check_marks
from ._writing import has_overview as has_overview
from ._writing import overlaid as overlaid
from ._writing import plan_jobs as plan_jobs
from ._writing import read_marks as read_marks
from ._writing import read_summary as read_summary
from ._writing import readable as readable
from ._writing import recover as recover
from ._writing import write_overview as write_overview
from ._writing import write_report as write_report
from ._writing import write_table as write_table

__all__ = [
    "BeatAverage",
    "MeanBeats",
    "QTSlope",
    "Record",
    "SignalWarning",
    "Trend",
    "average_beats",
    "average_records",
    "demo_record",
    "detect_beats",
    "find_records",
    "label_beats",
    "mean_trend",
    "qt_slope",
    "read_peaks",
    "read_record",
]
