"""Lightning experiments, each with its module, data and figures, and the command that runs them."""

import sys

from ._classifier import BeatClassifier, LabelledBeats
from ._cli import main
from ._database import RecordAverager, RecordFolder
from ._diagnosis import DiagnosedRecords, DiagnosisClassifier
from ._forecasting import BeatEndings, Forecaster
from ._forecasting import draw_forecasts as draw_forecasts
from ._simulation import EstimatorComparison, ShiftedCurves
from ._study import DescentMean, RecordBeats

__all__ = [
    "BeatClassifier",
    "BeatEndings",
    "DescentMean",
    "DiagnosedRecords",
    "DiagnosisClassifier",
    "EstimatorComparison",
    "Forecaster",
    "LabelledBeats",
    "RecordAverager",
    "RecordBeats",
    "RecordFolder",
    "ShiftedCurves",
    "main",
]

# A pickle names the module of each class in it, so the modules of earlier releases must stay importable.
sys.modules[f"{__name__}._patients"] = sys.modules[f"{__name__}._classifier"]
for _experiment in ("_database", "_forecasting", "_simulation", "_study"):
    for _part in ("data", "module"):
        sys.modules[f"{__name__}.{_experiment}.{_part}"] = sys.modules[f"{__name__}.{_experiment}"]
