"""The average of a record."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._aligned import AlignedBeats
from ._labelling import Labelled, check_labels, commonest_labels, find_labels, with_given_labels
from ._measuring import (
    Measured,
    check_waves,
    in_window,
    mark_waves,
    measure_beats,
    measure_means,
    measure_variability,
    with_given,
)


@dataclass(frozen=True, eq=False, repr=False)
class BeatAverage(AlignedBeats):
    """A record's mean beats, one for each shape of QRS, in the units of its signal.

    `waves`, `intervals`, `beat_intervals` and `variability` are measured when they are first asked for. What is absent
    or cannot be measured is NaN, and `unmeasured` says why.

    Attributes:
        means: `(groups, leads, length)`, the largest group first. Where `support` is 0 a mean holds its nearest
            observed value; it is NaN on a lead that none of the group's beats shows, and 0 on a flat lead.
        lower, upper: Like `means`: the pointwise 95 % confidence band, NaN where `support` is under 2.
        euclidean: Like `means`: the plain mean of the same beats, without warping.
        support: Like `means`: how many beats are observed there, after masking gaps and neighbours.
        time: `(length,)` seconds from the peak.
        fs: The sampling rate in Hz.
        peaks: `(beats,)` the increasing sample index of every beat found or given.
        group: `(beats,)` each beat's group, or -1 where it was left out.
        reason: `(beats,)` why: `"edge"`, `"gap"`, `"noisy"`, `"rare shape"`, or `"left out"` by your `groups`;
            `""` for a beat in a group.
        origins: `(beats,)` the sample at time 0 of each beat: its peak, moved to match its group's.
        beats, aligned: `(beats, leads, length)`, float32: the beats without baseline wander, before and after
            alignment. NaN where masked, and for beats left out.
        theta: `(beats, n_params)` each beat's warp, which its leads share; NaN for beats left out.
        positions: `(beats, length)` where each beat is read to align it, in units of the window; NaN likewise.
        converged: Whether the solver converged.
        time_scale: How long this heart takes for what a human one does in a second: exactly 1 for any heart that could
            be human, about 0.35 for a rabbit and 0.15 for a mouse.
        doubt: Why the signal may be no ECG, as its `SignalWarning` said; else `""`.
        rr: `(beats,)` seconds since the beat before, NaN across a gap. If None, `origins` alone tell.
        timing_covariance: `(groups, K, K)` in s², or None: the posterior covariance of a beat's timing at K even steps
            through the window, averaged over the group.
        given_waves: The marks that `with_waves` was given, by group, or None.
        given_groups: `(groups,)` the label of each mean, if `average_beats` was given `groups`; else None. The means
            then come in the order of these labels, whatever their size.
        tracing: The signal at a low rate, from which `labels` are found. What it holds is private.
        given_labels: `(beats,)` the labels that `with_labels` was given, `""` where none was; or None.
    """

    @property
    def waves(self) -> dict[str, np.ndarray]:
        """`p_onset`, `p_end`, `qrs_onset`, `qrs_end`, `t_peak` and `t_end`: `(groups,)` seconds from the peak.

        They are marked on each mean, over all its leads together.
        """
        return _copied(self._waves.values)

    @property
    def intervals(self) -> dict[str, np.ndarray]:
        """`rr`, `pr`, `qrs`, `qt` and `qtc`: `(groups,)` seconds.

        RR is the median time from the beat before to a beat of the group. QTc is Fridericia's, QT / ∛RR.
        """
        return _copied(self._intervals.values)

    @property
    def beat_intervals(self) -> dict[str, np.ndarray]:
        """The same for every beat, `(beats,)` seconds: each beat's warp carries its group's marks to it.

        A beat that was left out has RR alone. An interval is NaN too where a gap or a neighbour hides one of its marks.
        """
        return _copied(self._beat_intervals)

    @property
    def variability(self) -> dict[str, np.ndarray]:
        """How QT varies, `(groups,)`: `sdqt` and the short-term variability `stv` in seconds, and Berger's `qtvi`.

        They leave out beats next to an ectopic one or a gap, and need twenty others.
        """
        return _copied(self._variability.values)

    @property
    def unmeasured(self) -> dict[str, np.ndarray]:
        """For each name in `waves`, `intervals` and `variability`, `(groups,)`: why it is NaN, or `""` if it is not."""
        return _copied(self._waves.reasons | self._intervals.reasons | self._variability.reasons)

    @property
    def labels(self) -> np.ndarray:
        """`(beats,)` the model's class for every beat, grouped or not, found when it is first asked for.

        `"N"` is a normal or bundle branch block beat, `"S"` a supraventricular and `"V"` a ventricular ectopic one.
        `"Q"` is a beat that cannot be labelled, and `unlabelled` says why.
        """
        return with_given_labels(self._labelled, self.given_labels).labels.copy()

    @property
    def unlabelled(self) -> np.ndarray:
        """`(beats,)` why a label is Q, as `"not a human heart"`, `"signal in doubt"` or `"artefact"`; else `""`."""
        return with_given_labels(self._labelled, self.given_labels).reasons.copy()

    @property
    def group_labels(self) -> np.ndarray:
        """`(groups,)` the commonest of the `labels` in each group."""
        return commonest_labels(self.labels, self.group, len(self.means))

    def with_labels(self, labels: ArrayLike) -> "BeatAverage":
        """The same average with your own `labels`, `(beats,)`. A beat whose entry is `""` keeps the label it has."""
        given = check_labels(labels, len(self.peaks))
        if self.given_labels is not None:
            given = np.where(given == "", self.given_labels, given)
        return self._replaced(given_labels=given)

    def with_waves(self, marks: Mapping[str, float], group: int = 0) -> "BeatAverage":
        """The same average, measured with your own marks on one group's mean.

        Args:
            marks: Seconds from the peak, under any of the names in `waves`. NaN says that there is no such mark.
                Those that are not named stay as they were.
            group: The group whose mean they belong to.
        """
        if not isinstance(group, Integral) or not 0 <= group < len(self.means):
            raise ValueError(f"group must be from 0 to {len(self.means) - 1}, got {group!r}")
        given = dict(self.given_waves or {})
        given[int(group)] = check_waves(given.get(group, {}) | in_window(check_waves(marks), self.time))
        return self._replaced(given_waves=given)

    def _replaced(self, **edits: Any) -> "BeatAverage":
        """A copy that need not find the model's labels again."""
        copy = replace(self, **edits)
        if "_labelled" in vars(self):
            vars(copy)["_labelled"] = self._labelled
        return copy

    @cached_property
    def _labelled(self) -> Labelled:
        return find_labels(self)

    @cached_property
    def _waves(self) -> Measured:
        return with_given(mark_waves(self), self.given_waves or {})

    @cached_property
    def _intervals(self) -> Measured:
        return measure_means(self, self._waves)

    @cached_property
    def _beat_intervals(self) -> dict[str, np.ndarray]:
        return measure_beats(self, self._waves.values)

    @cached_property
    def _variability(self) -> Measured:
        return measure_variability(self, self._waves.values, self._intervals, self._beat_intervals)

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the fields alone, so that it names no private class of the measurements."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        return (
            f"BeatAverage(groups of {self.counts.tolist()} beats, {(self.group < 0).sum()} left out, "
            f"means of shape {self.means.shape})"
        )


def _copied(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A caller who scales seconds to ms in place must not spoil what is measured from them later."""
    return {name: values.copy() for name, values in arrays.items()}
