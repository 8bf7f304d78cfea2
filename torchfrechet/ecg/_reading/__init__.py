"""Read ECG recordings. `formats.py` lists the formats; each opens a file as a `Source`, which `load` makes a record."""

from .decoding import check_encoding, decode
from .files import main_file, read_record, record_files
from .folders import find_records
from .names import short_name
from .paths import record_name
from .record import Record, demo_record
from .wfdb_format import BEAT_SYMBOLS, read_annotations, read_peaks, read_rhythms

__all__ = [
    "BEAT_SYMBOLS",
    "Record",
    "check_encoding",
    "decode",
    "demo_record",
    "find_records",
    "main_file",
    "read_annotations",
    "read_peaks",
    "read_record",
    "read_rhythms",
    "record_files",
    "record_name",
    "short_name",
]
