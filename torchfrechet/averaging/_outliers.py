"""Curves that would spoil a mean: artefacts get less weight, and those with a fill value are named in a warning."""

import warnings
from dataclasses import replace

from torch import Tensor

from ._problem import Problem

INLIER, OUTLIER = 2.5, 4.0
"""A curve's weight falls from full to none between these multiples of the median distance from the mean."""

LEAST_DISTANCE = 0.25
"""That median counts as at least this share of the mean's own spread. Clean curves differ in height by about so much,
and unequal weights on them would only move the mean."""

WILD = 1e3
"""A sample so many times larger than most curves' largest is no measurement, but a fill value or a fault."""

FEWEST = 3
"""Fewer curves than this cannot tell what is usual."""


def reweight(problem: Problem) -> Problem:
    """The problem with less weight on the curves that are far from their group's mean.

    Gentle weights come first: they walk the mean back to the majority, however far artefacts had dragged it.
    """
    given, current = problem.groups, problem
    for settled in [False] * 8 + [True] * 2:
        means = current.means()[0]
        distances, spread = current.distances(means), (means - means.mean(-1, keepdim=True)).abs().mean(-1)
        typical = given.spread(given.median(distances).maximum(LEAST_DISTANCE * spread))
        # Where most curves are identical the median distance is zero, and every other curve is infinitely far
        relative = (distances / typical).nan_to_num(1).clamp(max=1e12).amax(-1)
        if settled:
            # The tail leaves a group some weight, and no fill value any say
            tail = 1e-12 / relative.clamp(min=1)
            factors = ((OUTLIER - relative) / (OUTLIER - INLIER)).clamp(max=1).maximum(tail) ** 2
        else:
            factors = 1 / relative.clamp(min=1) ** 2
        current = replace(problem, groups=given.reweighted(factors))
    return current


def find_wild(curves: Tensor, consequence: str, mean: Tensor | None = None) -> Tensor:
    """Which of `curves`, `(batch, channels, length)`, are wild. It warns of them. See `wild_curves` for `mean`."""
    peaks = curves.amax((1, 2)).maximum(-curves.amin((1, 2)))
    wild = wild_curves(peaks, mean)
    if wild.any():
        warn_of_wild(wild, peaks, consequence)
    return wild


def wild_curves(peaks: Tensor, mean: Tensor | None = None) -> Tensor:
    """From each curve's largest magnitude. Very few curves are judged by the `mean` of earlier ones, if given."""
    if mean is not None and len(peaks) < FEWEST:
        usual = mean.abs().max()
    else:
        # The upper quartile of those that are not zero
        usual = peaks.sort(descending=True).values.gather(0, (peaks.count_nonzero()[None] + 2) // 4 % len(peaks))
    return (peaks / WILD > usual) & (usual > 0)


def warn_of_wild(wild: Tensor, peaks: Tensor, consequence: str) -> None:
    first = int(wild.nonzero()[0])
    warnings.warn(
        f"{int(wild.sum())} curve(s) reach over {WILD:g} times as far as most, as curve {first} does with "
        f"{peaks[first]:.3g}: {consequence}. If such samples are fill values, hide them with mask=",
        stacklevel=5,
    )
