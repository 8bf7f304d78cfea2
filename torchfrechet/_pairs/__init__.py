"""The pair search: which smooth warp brings two curves closest? One kernel answers, behind one torch operator.

Read `solver.py` for the way in, and `steps.py` and `search.py` for the method. `curves.py`, `steps.py`, `path.py`,
`search.py` and `gradient.py` are portable code, which numba compiles for the CPU and for CUDA: see `warps/_devices.py`.
"""

from .cost import half_moves
from .path import best_move, relax
from .problem import GENTLE, Effort, Found, Options, Stiffness
from .search import PATH_ONLY
from .solver import delays_in_torch, effort_for, make_options, solve_pairs, spline_options

__all__ = [
    "GENTLE",
    "PATH_ONLY",
    "Effort",
    "Found",
    "Options",
    "Stiffness",
    "best_move",
    "delays_in_torch",
    "effort_for",
    "half_moves",
    "make_options",
    "relax",
    "solve_pairs",
    "spline_options",
]
