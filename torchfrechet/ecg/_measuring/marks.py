"""The names of the marks, the values with their reasons, and the marks that a user gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

import numpy as np

WAVES = ("p_onset", "p_end", "qrs_onset", "qrs_end", "t_peak", "t_end")  # in the order in which they come


@dataclass(frozen=True)
class Measured:
    """For each name, `(groups,)` values, and why a value is NaN: `""` where it is not."""

    values: dict[str, np.ndarray]
    reasons: dict[str, np.ndarray]

    @classmethod
    def from_groups(cls, groups: Sequence[Mapping[str, float | str]]) -> "Measured":
        """From each group's value for each name, or the reason that stands in its place."""
        columns = {name: [group[name] for group in groups] for name in groups[0]}
        return cls(
            {name: np.array([np.nan if isinstance(x, str) else x for x in xs]) for name, xs in columns.items()},
            {name: np.array([x if isinstance(x, str) else "" for x in xs]) for name, xs in columns.items()},
        )

    def of_group(self, group: int) -> dict[str, float | str]:
        """The inverse of `from_groups`."""
        return {name: str(self.reasons[name][group]) or float(values[group]) for name, values in self.values.items()}


@dataclass(frozen=True)
class Marks(Measured):
    """Also the standard deviation of each mark, `(groups,)` seconds: NaN where it is absent or was given."""

    spreads: dict[str, np.ndarray]


def check_waves(marks: Mapping[str, float]) -> dict[str, float]:
    """A user's marks as floats in the order of `WAVES`, once their names, values and order have passed."""
    if not isinstance(marks, Mapping):
        raise TypeError(f"marks must map names such as 't_end' to seconds from the R peak, got {marks!r}")
    for name, value in marks.items():
        if name not in WAVES:
            raise ValueError(f"a mark must be one of {', '.join(WAVES)}, got {name!r}")
        if isinstance(value, bool) or not isinstance(value, Real) or math.isinf(value):
            raise ValueError(f"{name} must be a number of seconds from the R peak, or NaN for none, got {value!r}")
    checked = {name: float(marks[name]) for name in WAVES if name in marks}
    for first, second in pairwise(name for name, value in checked.items() if not math.isnan(value)):
        if not in_order({first: checked[first], second: checked[second]}):
            raise ValueError(f"{first} must come before {second}, got {checked[first]:g} and {checked[second]:g} s")
    return checked


def in_order(marks: Mapping[str, float]) -> bool:
    """Whether marks can belong to one beat. Only a P wave may end at the very time that the next wave starts."""
    names = [name for name in WAVES if not math.isnan(marks.get(name, math.nan))]
    return all(marks[a] < marks[b] or (marks[a] == marks[b] and a == "p_end") for a, b in pairwise(names))


def in_window(marks: dict[str, float], time: np.ndarray) -> dict[str, float]:
    """`marks`, if none lies outside `time`."""
    for name, value in marks.items():
        if value < time[0] or value > time[-1]:
            raise ValueError(
                f"{name} must lie in the window, from {time[0]:g} to {time[-1]:g} seconds from the R peak, "
                f"got {value:g}"
            )
    return marks


def without_p(marks: Marks, ventricular: np.ndarray) -> Marks:
    """The marks with no P wave in the `ventricular` groups, where the T wave of the beat before passes for one."""
    values, reasons = dict(marks.values), dict(marks.reasons)
    for name in WAVES[:2]:
        values[name] = np.where(ventricular, np.nan, values[name])
        reasons[name] = np.where(ventricular, "no P wave", reasons[name])
    return Marks(values, reasons, marks.spreads)


def with_given(ours: Marks, given: Mapping[int, Mapping[str, float]]) -> Marks:
    """The user's marks in place of ours. Those of ours that contradict them are dropped."""
    groups = [ours.of_group(group) for group in range(len(ours.values[WAVES[0]]))]
    for group, marks in given.items():
        for name, value in groups[group].items():
            if name in marks:
                groups[group][name] = "given as absent" if math.isnan(marks[name]) else marks[name]
            elif not isinstance(value, str) and not in_order({**marks, name: value}):
                groups[group][name] = "contradicts the given marks"
    found = Measured.from_groups(groups)
    spreads = {name: np.where(found.reasons[name] == "", ours.spreads[name], np.nan) for name in WAVES}
    for group, marks in given.items():
        for name in marks:
            spreads[name][group] = np.nan
    return Marks(found.values, found.reasons, spreads)
