"""Lightning experiments: four pairs of a module and its data, and the command that runs them."""

from ._classifier import BeatClassifier
from ._cli import main
from ._database import RecordAverager, RecordFolder
from ._patients import LabelledBeats
from ._simulation import EstimatorComparison, ShiftedCurves
from ._study import DescentMean, RecordBeats

__all__ = [
    "BeatClassifier",
    "DescentMean",
    "EstimatorComparison",
    "LabelledBeats",
    "RecordAverager",
    "RecordBeats",
    "RecordFolder",
    "ShiftedCurves",
    "main",
]
