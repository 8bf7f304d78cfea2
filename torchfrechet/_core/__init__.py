"""The one solver that all aligning stands on: a start, a model, a step, learning from sums, and gradients."""

from .basis import Basis
from .family import count_splines, refinement
from .follow import Match, follow_path
from .groups import CHUNK_SAMPLES, Groups, Rows, ratio, total
from .misfit import PairTable
from .noise import denoise_mean
from .path import COLUMNS, FORBIDDEN, PathColumns, PathRows, best_paths, path_is_compiled
from .path_costs import PathCosts
from .pyramid import BLUR, COARSEST, Level, as_columns, make_level, row_counts
from .solver import Solved, solve
from .spectra import Spectra, hats, power_of
from .step import adapted, invert, newton_step, still_moving, trusted
from .task import Task, own_rows, typical_scale

__all__ = [
    "BLUR",
    "CHUNK_SAMPLES",
    "COARSEST",
    "COLUMNS",
    "FORBIDDEN",
    "Basis",
    "Groups",
    "Level",
    "Match",
    "PairTable",
    "PathColumns",
    "PathCosts",
    "PathRows",
    "Rows",
    "Solved",
    "Spectra",
    "Task",
    "adapted",
    "as_columns",
    "best_paths",
    "count_splines",
    "denoise_mean",
    "follow_path",
    "hats",
    "invert",
    "make_level",
    "newton_step",
    "own_rows",
    "path_is_compiled",
    "power_of",
    "ratio",
    "refinement",
    "row_counts",
    "solve",
    "still_moving",
    "total",
    "trusted",
    "typical_scale",
]
