"""Keep beats of different classes out of each other's means, and hand an average's beats to the solver again."""

from dataclasses import fields, replace

import numpy as np

from ._aligned import AlignedBeats
from ._arrays import take_rows
from ._beats import Beats, observed_mean, spread_over
from ._labelling import LABELS
from ._signal import MIN_BEATS

_SAMPLE = 200  # beats from which each lead's scatter is estimated


def split_by_label(group: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Split each group into one for each of its beats' `labels`. The arrays are `(beats,)`, with -1 for no group.

    The largest part of a group keeps the group's place, and on a tie that is the normal beats. The other parts follow
    the last group, the largest first. A part that is too small to average is left out.
    """
    first, later = [], []
    for number in range(group.max() + 1):
        parts = (np.flatnonzero((group == number) & (labels == label)) for label in LABELS)
        large = sorted((part for part in parts if len(part) >= MIN_BEATS), key=len, reverse=True)
        first += large[:1]
        later += large[1:]
    split = np.full(len(group), -1)
    for number, members in enumerate(first + sorted(later, key=len, reverse=True)):
        split[members] = number
    return split


def main_sources(group: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`(groups,)`: for each group of `group`, the group of `other` that holds most of its beats, or -1 for none."""
    return np.array([np.bincount(other[group == number] + 1).argmax() - 1 for number in range(group.max() + 1)])


def regrouped(average: AlignedBeats, group: np.ndarray, reason: str) -> Beats:
    """The average's beats as they were before alignment, in other groups. Those that lose theirs get `reason`."""
    largest = np.flatnonzero(group == np.bincount(group[group >= 0]).argmax())
    sample = take_rows(average.beats, spread_over(largest, _SAMPLE)).astype(float)
    scatter, size = (
        np.sqrt(observed_mean(observed_mean(x**2), axis=1)) for x in (sample - observed_mean(sample), sample)
    )
    shared = {field.name: getattr(average, field.name) for field in fields(Beats) if hasattr(average, field.name)}
    shared["curves"] = average.beats
    shared["scales"] = np.maximum(scatter, 0.01 * size)  # 0 would say that a lead without noise is flat
    reasons = np.select([group >= 0, average.group >= 0], ["", reason], average.reason)
    return replace(Beats(**shared), group=group, reason=reasons, given_groups=None)
