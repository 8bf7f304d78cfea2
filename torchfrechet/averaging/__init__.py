"""Means of curves, and the warps that align the curves to them."""

from .._core import path_is_compiled as solver_is_compiled  # noqa: F401
from ._api import find_warps as find_warps
from ._api import frechet_mean, procrustes_mean, register
from ._default import place_on as place_on
from ._finish import finish as finish
from ._input import make_problem as make_problem
from ._outliers import find_wild as find_wild
from ._outliers import warn_of_wild as warn_of_wild
from ._outliers import wild_curves as wild_curves
from ._problem import Problem as Problem
from ._problem import Solution as Solution
from ._processes import agree as agree
from ._processes import check_none_has_joined as check_none_has_joined
from ._processes import check_not_broadcast as check_not_broadcast
from ._processes import has_other_processes as has_other_processes
from ._processes import sum_over_processes as sum_over_processes
from ._result import Alignment, AlignmentWarning, ConvergenceWarning
from ._running import RunningMean
from ._stream import Stream as Stream
from ._stream import bridged as bridged
from ._stream import empty_summary as empty_summary

__all__ = [
    "Alignment",
    "AlignmentWarning",
    "ConvergenceWarning",
    "RunningMean",
    "frechet_mean",
    "procrustes_mean",
    "register",
]
