"""The default estimator: an empirical-Bayes fit of curve = gain · template ∘ φ_θ + offset + coloured noise.

It warps the template onto the curves, never the reverse, so squeezing a wave out of sight gains nothing.
"""

from ._solver import average, register

__all__ = ["average", "register"]
