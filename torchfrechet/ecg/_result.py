"""The average of a record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._aligned import AlignedBeats
from ._beats import main_sources, split_by_label
from ._cutting import regrouped
from ._labelling import (
    LABELS,
    RHYTHMS,
    Labelled,
    check_given,
    commonest_labels,
    find_labels,
    mean_classes,
    told_intervals,
    with_given_labels,
    with_given_rhythms,
)
from ._measuring import (
    Marks,
    Measured,
    Rate,
    arms_swapped,
    beat_variance,
    check_waves,
    corrected_qt,
    coupling_intervals,
    flag_leads,
    in_window,
    mark_waves,
    measure_amplitudes,
    measure_axes,
    measure_beats,
    measure_means,
    measure_rate,
    measure_variability,
    residual_noise,
    timing_weights,
    with_given,
    without_p,
)
from ._signal import MIN_BEATS
from ._solving import align_beats


@dataclass(frozen=True, eq=False, repr=False)
class BeatAverage(AlignedBeats):
    """A record's mean beats, one for each shape of QRS and class of beat, in the units of its signal.

    Waves, intervals, amplitudes and quality are measured when they are first asked for. What is absent or cannot be
    measured is NaN, and `unmeasured` and `beat_unmeasured` say why.

    Attributes:
        means: `(groups, leads, length)`, the largest group first, and on a near tie the normal one. Where `support`
            is 0 a mean holds its nearest observed value; it is NaN on a lead that none of the group's beats shows, and
            0 on a flat lead.
        lower, upper: Like `means`: the pointwise 95 % confidence band, NaN where `support` is under 2.
        euclidean: Like `means`: the plain mean of the same beats, without warping.
        support: Like `means`: how many beats are observed there, after masking gaps and neighbours.
        time: `(length,)` seconds from the peak.
        fs: The sampling rate in Hz.
        peaks: `(beats,)` the increasing sample index of every beat found or given.
        group: `(beats,)` each beat's group, or -1 where it was left out.
        reason: `(beats,)` why: `"edge"`, `"gap"`, `"noisy"`, `"rare shape"`, `"ectopic"` with under two like it,
            `"unclear label"`, `"left out"` by your `groups`, or `"relabelled"` by `with_labels`; else `""`.
        origins: `(beats,)` the sample at time 0 of each beat: its peak, moved to match its group's.
        beats, aligned: `(beats, leads, length)`, float32: the beats without baseline wander, before and after
            alignment. NaN where masked, and for beats left out, but one that its label keeps out stays in `beats`.
        theta: `(beats, n_params)` each beat's warp, which its leads share; NaN for beats left out.
        positions: `(beats, length)` where each beat is read to align it, in units of the window; NaN likewise.
        converged: Whether the solver converged.
        time_scale: How long this heart takes for what a human one does in a second: exactly 1 for any heart that could
            be human, about 0.35 for a rabbit and 0.15 for a mouse.
        doubt: Why the signal may be no ECG, as its `SignalWarning` said; else `""`.
        rr: `(beats,)` seconds since the beat before, NaN where it is `unanalysed`. If None, `origins` alone tell.
        timing_covariance: `(groups, K, K)` in s², or None: the posterior covariance of a beat's timing at K even steps
            through the window, averaged over the group.
        given_waves: The marks that `with_waves` was given, by group, or None.
        given_groups: `(groups,)` the label of each mean, if `average_beats` was given `groups`; else None. The means
            then come in the order of these labels, whatever their size.
        tracing: The signal at a low rate, from which `labels` are found. What it holds is private.
        given_labels: `(beats,)` the labels that `with_labels` was given, `""` where none was; or None.
        faults: The `lead_flags` that only the signal can show, or None in a result from before they were sought.
        given_rhythms: `(beats,)` the rhythms that `with_labels` was given, `""` where none was; or None.
        shape_group: `(beats,)` each beat's group before labels split the groups, or None if you gave the groups.
        solver: The `warp`, `method` and `smoothing` with which corrected groups are averaged again.
    """

    given_rhythms: np.ndarray | None = None
    solver: dict[str, Any] | None = None

    @property
    def heart_rate(self) -> float:
        """Beats a minute: all beats, of any group or none, over the time that is not `unanalysed`."""
        return self._rate.mean

    @property
    def heart_rate_range(self) -> tuple[float, float]:
        """The least and the greatest `heart_rate` over ten seconds on end; NaN if no ten were analysed."""
        return self._rate.least, self._rate.greatest

    @property
    def pauses(self) -> np.ndarray:
        """`(n, 2)` seconds from the signal's start: the beats on either side of over 2 s of clean signal with none.

        A pause that the signal starts or ends in has that start or end in place of a beat.
        """
        return self._rate.pauses.copy()

    @property
    def unanalysed(self) -> np.ndarray:
        """`(n, 2)` seconds from the signal's start: stretches in which beats cannot be told, from one beat to another.

        They hold a gap, artefact, or waves without distinct beats, **such as ventricular flutter and fibrillation**.
        """
        return self._rate.unanalysed.copy()

    @property
    def paced(self) -> np.ndarray:
        """`(groups,)` bool: whether most of a group's beats follow a pacemaker's spike."""
        if self.tracing is None or self.tracing.paced is None:
            return np.zeros(len(self.means), bool)
        grouped = self.group >= 0
        return np.asarray(
            2 * np.bincount(self.group[grouped], self.tracing.paced[self.tracing.chosen][grouped]) > self.counts
        )

    @property
    def waves(self) -> dict[str, np.ndarray]:
        """`p_onset`, `p_end`, `qrs_onset`, `qrs_end`, `t_peak` and `t_end`: `(groups,)` seconds from the peak.

        They are marked on each mean, over all its leads together.
        """
        return _copied(self._waves.values)

    @property
    def wave_uncertainty(self) -> dict[str, np.ndarray]:
        """The standard deviation of each of `waves`, `(groups,)` seconds; NaN for a mark that is absent or your own.

        It is the marker's own doubt about where a cardiologist would put the mark.
        """
        return _copied(self._waves.spreads)

    @property
    def intervals(self) -> dict[str, np.ndarray]:
        """`rr`, `pr`, `qrs`, `qt` and `qtc`: `(groups,)` seconds.

        RR is the median time from the beat before to a beat of the group, and in fibrillation the mean.
        QTc is Fridericia's; `qtc` has others.
        """
        return _copied(self._intervals.values)

    @property
    def qtc(self) -> dict[str, np.ndarray]:
        """QTc, `(groups,)` seconds: `fridericia` QT / ∛RR, `bazett` QT / √RR and `framingham` QT + 0.154 (1 - RR)."""
        return corrected_qt(self._intervals.values["qt"], self._intervals.values["rr"])

    @property
    def coupling_interval(self) -> np.ndarray:
        """`(groups,)` seconds from the beat before, for a group of early beats; NaN for any other.

        Such a group has no heart rate of its own: most of its beats follow one of another group, and come early.
        """
        return coupling_intervals(self)

    @property
    def beat_intervals(self) -> dict[str, np.ndarray]:
        """`intervals` for every beat, `(beats,)` seconds: each beat's warp carries its group's marks to it.

        A beat that was left out has RR alone. An interval is NaN too where a gap or a neighbour hides one of its marks,
        and where the beat has under a third of its group's P or T wave. If the heart rate varies, QT is corrected by
        what the plain mean of the beats at each rate shows.
        """
        return _copied(self._beat_intervals.values)

    @property
    def beat_unmeasured(self) -> dict[str, np.ndarray]:
        """For each name in `beat_intervals`, `(beats,)`: why it is NaN, or `""` if it is not."""
        return _copied(self._beat_intervals.reasons)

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
        """`(beats,)` the model's class for every beat, grouped or not.

        `"N"` is a normal, bundle branch block or paced beat, `"S"` a supraventricular and `"V"` a ventricular ectopic
        one. `"Q"` is a beat that cannot be labelled, and `unlabelled` says why.
        """
        return with_given_labels(self._labelled, self.given_labels).labels.copy()

    @property
    def model_labels(self) -> np.ndarray:
        """`(beats,)` the `labels` as the model has them, without your own."""
        return self._labelled.labels.copy()

    @property
    def unlabelled(self) -> np.ndarray:
        """`(beats,)` why a label is Q, as `"not a human heart"`, `"signal in doubt"` or `"artefact"`; else `""`."""
        return with_given_labels(self._labelled, self.given_labels).reasons.copy()

    @property
    def group_labels(self) -> np.ndarray:
        """`(groups,)` the commonest of the `labels` in each group."""
        return commonest_labels(self.labels, self.group, len(self.means))

    def with_labels(self, labels: ArrayLike | None = None, *, rhythms: ArrayLike | None = None) -> "BeatAverage":
        """This average with your own labels and rhythms. A beat whose entry is `""` keeps what it has.

        A beat that you label otherwise than its group leaves that group's mean and statistics, and the means are made
        again. Three or more that leave a group with one label get a mean of their own, after the others.

        Args:
            labels: `(beats,)` `"N"`, `"S"`, `"V"` or `"Q"`.
            rhythms: `(beats,)` `"fibrillation"` or `"other"`. `fibrillation` follows them, and so do the PR intervals,
                the P waves of the means and the model's S labels.

        Raises:
            ValueError: If no three beats of one shape and label remain.
        """
        edited, group = self, self.group
        if rhythms is not None:
            given = _over(check_given("rhythm", rhythms, RHYTHMS, len(group)), self.given_rhythms)
            if self.tracing is None:
                raise ValueError("this average is from a release that sought no fibrillation: average the record again")
            edited = replace(self, given_rhythms=given, tracing=with_given_rhythms(self.tracing, given))
        if same_rhythm := np.array_equal(edited.fibrillation, self.fibrillation):
            self._sharing_labels(edited)
        if labels is not None:
            given = _over(check_given("label", labels, LABELS, len(group)), self.given_labels)
            edited = edited._replaced(given_labels=given)
            if (tracing := self.tracing) and tracing.chances is not None:
                edited = edited._replaced(rr=self.time_scale * told_intervals(tracing, given)[tracing.chosen])
        if labels is not None or self.shape_group is not None:
            group = edited._split_groups()
        return edited if same_rhythm and np.array_equal(group, self.group) else edited._averaged_again(group)

    def _split_groups(self) -> np.ndarray:
        """`(beats,)`: the groups of one shape and label, in the order of the present ones."""
        shapes = self.group if self.shape_group is None else self.shape_group
        if self.given_groups is None and self.tracing and self.tracing.chances is not None:
            ours = mean_classes(self.tracing)
        else:  # a beat that the user leaves alone stays with its group, whatever the model calls that one beat
            classes = commonest_labels(self._labelled.labels, shapes, shapes.max() + 1)
            ours = np.where(classes == "Q", "N", classes)[shapes]
        return split_by_label(shapes, ours if self.given_labels is None else _over(self.given_labels, ours), self.group)

    def _averaged_again(self, group: np.ndarray) -> "BeatAverage":
        """The same beats aligned and averaged in these groups, with the user's corrections carried over."""
        if group.max() < 0:
            raise ValueError(f"too few beats: a mean needs {MIN_BEATS} of one shape and label, and these leave none")
        [aligned] = align_beats([regrouped(self, group, "relabelled")], **self.solver or {})
        # Marks and names belong to a mean, and so they go where most of its beats go.
        sources, heirs = main_sources(group, self.group), main_sources(self.group, group)
        marks = {int(heirs[old]): own for old, own in (self.given_waves or {}).items() if sources[heirs[old]] == old}
        carried = {
            "given_waves": {new: own for new, own in marks.items() if new >= 0} or None,
            "given_groups": None if self.given_groups is None else self.given_groups[sources],
            "given_labels": self.given_labels,
            "shape_group": self.group if self.shape_group is None else self.shape_group,
        }
        return self._replaced(**vars(aligned) | carried)

    @property
    def amplitudes(self) -> dict[str, np.ndarray]:
        """`p`, `q`, `r`, `s`, `t`, `st_j` and `st_60`: `(groups, leads)`, signed, from the level just before the QRS.

        P and T are their waves' largest deflections. Q is the lowest point before the first upward wave of the QRS, R
        its highest point, and S the lowest after that wave; one that the QRS lacks is 0. ST is the level at the end of
        the QRS, and 60 ms later. An amplitude is NaN where one of its marks is, or where the lead is not observed.
        """
        return measure_amplitudes(self, self._waves.values, self.noise)

    def axes(self, leads: Sequence[str]) -> dict[str, np.ndarray]:
        """The axes `p`, `qrs` and `t` in the frontal plane, `(groups,)` degrees: 0 is lead I, and 90 is aVF.

        They lie from -180 to 180, and are NaN without the wave's marks or without two limb leads.

        Args:
            leads: The name of each lead, as in `Record.leads`. The limb leads must share one unit.
        """
        return measure_axes(self, self._waves.values, leads)

    @property
    def noise(self) -> np.ndarray:
        """`(groups, leads)` the noise left in each mean: the root mean square of its standard error over the window."""
        return residual_noise(self, self._variance)

    @property
    def lead_flags(self) -> dict[str, np.ndarray]:
        """`noisy`, `clipped` and `detached`: `(leads,)` bool.

        A lead is noisy if its beats scatter by half as much again as the size of their mean, and clipped if it keeps
        dwelling on its highest or lowest value. It is detached if it is a gap, flat or silent at a tenth of the beats.
        """
        return _copied(flag_leads(self, self._variance))

    def arms_swapped(self, leads: Sequence[str]) -> bool:
        """Whether the arm electrodes seem swapped, which turns lead I upside down. A heart on the right can too.

        It is False where the leads cannot tell: that needs two limb leads, or lead I with V5 or V6.

        Args:
            leads: The name of each lead, as in `Record.leads`.
        """
        return arms_swapped(self, self._waves.values, leads)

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
        return self._sharing_labels(replace(self, **edits))

    def _sharing_labels(self, copy: "BeatAverage") -> "BeatAverage":
        if "_labelled" in vars(self):
            vars(copy)["_labelled"] = self._labelled
        return copy

    @cached_property
    def _labelled(self) -> Labelled:
        return find_labels(self)

    @cached_property
    def _rate(self) -> Rate:
        return measure_rate(self, told_intervals(self.tracing, self.given_labels) if self.tracing else None)

    @cached_property
    def _waves(self) -> Marks:
        return with_given(without_p(mark_waves(self), self.group_labels == "V"), self.given_waves or {})

    @cached_property
    def _intervals(self) -> Measured:
        return measure_means(self, self._waves)

    @cached_property
    def _beat_intervals(self) -> Measured:
        return measure_beats(self, self._waves, self._weights, self._intervals, self._variance)

    @cached_property
    def _weights(self) -> dict[str, np.ndarray]:
        return timing_weights(self, self._waves.values, self._variance)

    @cached_property
    def _variance(self) -> np.ndarray:
        return beat_variance(self)

    @cached_property
    def _variability(self) -> Measured:
        return measure_variability(self, self._weights, self._intervals, self._beat_intervals.values)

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


def _over(given: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    return given if earlier is None else np.where(given == "", earlier, given)
