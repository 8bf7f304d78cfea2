"""Weights that keep artefacts out of a mean."""

from dataclasses import replace

from ._problem import Problem

INLIER, OUTLIER = 2.5, 4.0
"""A curve's weight falls from full to none between these multiples of the median distance from the mean."""

LEAST_DISTANCE = 0.25
"""That median counts as at least this share of the mean's own spread. Clean curves differ in height by about so much,
and unequal weights on them would only move the mean."""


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
