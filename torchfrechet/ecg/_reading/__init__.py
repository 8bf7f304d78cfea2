"""Read ECG recordings: WFDB, EDF, NumPy and text."""

from .annotations import read_peaks
from .files import find_records, read_record
from .record import Record, demo_record

__all__ = ["Record", "demo_record", "find_records", "read_peaks", "read_record"]
