"""How a long record's beats change with time and with the heart rate, and what happens in it."""

from .events import ECTOPIC, FIBRILLATION, RUN, Event, find_events
from .means import Trend, mean_trend
from .slope import QTSlope, qt_slope

__all__ = ["ECTOPIC", "FIBRILLATION", "RUN", "Event", "QTSlope", "Trend", "find_events", "mean_trend", "qt_slope"]
