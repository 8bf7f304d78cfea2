"""Families of warps φ_θ of the unit window. Names outside `__all__` serve the other packages only."""

from ._base import Warp
from ._base import as_theta as as_theta
from ._base import check_warp as check_warp
from ._base import needs_autograd as needs_autograd
from ._base import sample_positions as sample_positions
from ._base import warp_curves as warp_curves
from ._compiling import Floats as Floats
from ._compiling import kernel as kernel
from ._compiling import portable as portable
from ._compiling import portable_inline as portable_inline
from ._compiling import portable_kernel as portable_kernel
from ._devices import Scratch as Scratch
from ._devices import on_any_device as on_any_device
from ._devices import run_portable as run_portable
from ._diffeomorphic import DiffeomorphicWarp
from ._fast import flow_is_compiled as flow_is_compiled
from ._field import check_solvable as check_solvable
from ._field import evaluate as evaluate
from ._field import evaluate_slope as evaluate_slope
from ._field import field_pieces as field_pieces
from ._field import locate as locate
from ._sampling import Sampling as Sampling
from ._sampling import fill_gaps as fill_gaps
from ._sampling import hold as hold
from ._sampling import interpolate as interpolate
from ._sampling import keys_cubic as keys_cubic
from ._sampling import take as take
from ._sampling import within as within
from ._spline import MOST_STRAIN as MOST_STRAIN
from ._spline import SplineWarp
from ._threads import launch as launch
from ._threads import share_out as share_out
from ._translation import TranslationWarp

__all__ = ["DiffeomorphicWarp", "SplineWarp", "TranslationWarp", "Warp"]
