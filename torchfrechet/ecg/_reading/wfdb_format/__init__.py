"""WFDB records and annotations, by PhysioNet's specification.

The wfdb package is not used: it misreads some gains and units, refuses some valid headers, loops on some annotation
files, and warns on import, which a library cannot silence without changing the whole process's filters.
"""

from .annotations import BEAT_SYMBOLS, read_annotations, read_peaks, read_rhythms
from .header import MAX_HEADER_BYTES, is_header, parts_of
from .segments import open_wfdb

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
