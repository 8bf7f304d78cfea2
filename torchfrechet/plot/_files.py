"""The figures in a record's folder of results."""

from matplotlib.figure import Figure

from ..ecg import BeatAverage, Record
from ._ecg import plot_average
from ._rhythm import plot_rhythm
from ._trends import plot_trends


def _means(record: Record, average: BeatAverage) -> Figure:
    return plot_average(average, leads=record.leads, units=record.units, title=record.name)


def _trends(record: Record, average: BeatAverage) -> Figure:
    return plot_trends(average, title=record.name, start=record.first / record.fs)


RESULT_FIGURES = {"figure.png": _means, "trends.png": _trends, "rhythm.png": plot_rhythm}
