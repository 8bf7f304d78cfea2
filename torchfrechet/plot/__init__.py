"""Figures of alignments and of mean beats."""

from ._alignment import plot_alignment
from ._ecg import plot_average
from ._files import RESULT_FIGURES as RESULT_FIGURES
from ._rhythm import plot_rhythm
from ._trends import plot_trends

__all__ = ["plot_alignment", "plot_average", "plot_rhythm", "plot_trends"]
