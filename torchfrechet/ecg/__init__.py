"""Read an ECG, find its beats and average them."""

from typing import TYPE_CHECKING

from . import _internal
from ._average import average_beats
from ._beats import SignalWarning, detect_beats
from ._cohort import average_records
from ._dataset import MeanBeats
from ._labelling import label_beats
from ._reading import Record, demo_record, find_records, read_peaks, read_record
from ._result import BeatAverage
from ._trends import QTSlope, Trend, mean_trend, qt_slope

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

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Scripts that were modelled on the experiments of 0.2.0 look for the private stages here."""
        if name in _internal.__all__:
            return getattr(_internal, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
