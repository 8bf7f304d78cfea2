"""The estimator behind the mean and `register`: a start, a model, a step, learning from sums, and gradients."""

from .family import count_splines, refinement
from .groups import CHUNK_SAMPLES, Groups, Rows, ratio, total
from .noise import denoise_mean
from .path import COLUMNS, FORBIDDEN, PathColumns, PathRows, best_paths, path_is_compiled
from .pyramid import BLUR, make_level, row_counts
from .solver import Solved, solve
from .spectra import Spectra, hats, power_of
from .task import Task, own_rows, typical_scale

__all__ = [
    "BLUR",
    "CHUNK_SAMPLES",
    "COLUMNS",
    "FORBIDDEN",
    "Groups",
    "PathColumns",
    "PathRows",
    "Rows",
    "Solved",
    "Spectra",
    "Task",
    "best_paths",
    "count_splines",
    "denoise_mean",
    "hats",
    "make_level",
    "own_rows",
    "path_is_compiled",
    "power_of",
    "ratio",
    "refinement",
    "row_counts",
    "solve",
    "total",
    "typical_scale",
]
