"""The one solver that all aligning stands on: a start, a model, a step, learning from sums, and gradients."""

from .family import count_splines, refinement
from .groups import CHUNK_SAMPLES, Groups, Rows, ratio, total
from .path import path_is_compiled
from .solver import Solved, solve
from .spectra import Spectra, hats, power_of
from .task import Task, own_rows, typical_scale

__all__ = [
    "CHUNK_SAMPLES",
    "Groups",
    "Rows",
    "Solved",
    "Spectra",
    "Task",
    "count_splines",
    "hats",
    "own_rows",
    "path_is_compiled",
    "power_of",
    "ratio",
    "refinement",
    "solve",
    "total",
    "typical_scale",
]
