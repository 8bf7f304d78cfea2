"""The estimator behind the mean and `register`: a statistical model of warped, noisy curves, and its solver.

Read `objectives.py` for what is minimised, and `solver.py` for the loop that minimises it. An objective is made of the
`model`, its `noise` and its `prior`, whose normal `equations` give a `step`. The `start` follows the best `path`.
"""

from .family import refinement, splines_for_means, splines_for_templates
from .gradient import solve_smoothly
from .groups import Groups, Singletons, ratio, total
from .noise import denoise_mean
from .objectives import GivenTemplates, GroupMeans, KnownMean, Objective, own_templates
from .path import COLUMNS, FORBIDDEN, PathColumns, PathRows, best_paths, path_is_compiled
from .pyramid import BLUR, make_level, row_counts
from .scale import typical_scale
from .solver import Progress, Solved, solve
from .spectra import Spectra, hats, power_of, spectra_of, upsampled

__all__ = [
    "BLUR",
    "COLUMNS",
    "FORBIDDEN",
    "GivenTemplates",
    "GroupMeans",
    "Groups",
    "KnownMean",
    "Objective",
    "PathColumns",
    "PathRows",
    "Progress",
    "Singletons",
    "Solved",
    "Spectra",
    "best_paths",
    "denoise_mean",
    "hats",
    "make_level",
    "own_templates",
    "path_is_compiled",
    "power_of",
    "ratio",
    "refinement",
    "row_counts",
    "solve",
    "solve_smoothly",
    "spectra_of",
    "splines_for_means",
    "splines_for_templates",
    "total",
    "typical_scale",
    "upsampled",
]
