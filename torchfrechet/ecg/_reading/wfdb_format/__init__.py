"""WFDB records and annotations, by PhysioNet's specification.

The wfdb package is not used: it misreads some gains and units, refuses some valid headers, and never returns from some
annotation files. `samples.py` says why it does not decode the samples either.
"""

from .annotations import BEAT_SYMBOLS, read_annotations, read_peaks, read_rhythms
from .header import MAX_HEADER_BYTES, is_header, parts_of
from .signals import open_wfdb

__all__ = [
    "BEAT_SYMBOLS",
    "MAX_HEADER_BYTES",
    "is_header",
    "open_wfdb",
    "parts_of",
    "read_annotations",
    "read_peaks",
    "read_rhythms",
]
