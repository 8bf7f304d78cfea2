"""What the solver is given of a record's beats, and how its warps become the record's means.

A warp needs far less than every sample of every lead. So the solver sees a few combinations of the leads at a modest
rate, and its warps then carry all the leads at the full rate.
"""

import math

import numpy as np
from scipy.special import stdtrit

from ._aligned import AlignedBeats
from ._arrays import empty_rows, put_rows, read_at, take_rows
from ._beats import Tracing, observed_mean, observed_sum
from ._cutting import Beats
from ._labelling import without_fibrillating_p
from ._signal import MIN_BEATS, bridge

_COMPONENTS = 3  # the heart's dipole has three, and they hold nearly all of twelve leads
_RATE = 160.0  # samples in a second of the heart's time, at the least
_LONG, _LONG_RATE = 10_000, 115.0  # past so many beats, a little accuracy is given up for a quarter of the time
_LENGTH_STEP = 32  # lengths are its multiples, so that records of like heart rate can share a batch
# The seconds that a T wave takes after its peak, and a P wave before, but leaving this share of a short interval
_NEIGHBOURS = ((0.4, 0.3), (0.2, 0.6))
_LEVEL = 0.95  # of the confidence band


def reduced_shape(beats: Beats) -> tuple[int, int]:
    """The channels and length of the curves on which this record's warps are found."""
    count, leads, length = beats.curves.shape
    wanted = (_LONG_RATE if count > _LONG else _RATE) * length / (beats.fs * beats.time_scale)
    # A record of low sampling rate gives up under a seventh of its samples, so that it can share a batch too.
    step = next((step for step in (16, 8) if length >= 6 * step), 1)
    return min(leads, _COMPONENTS), min(length // step * step, _LENGTH_STEP * math.ceil(wanted / _LENGTH_STEP))


def reduced(curves: np.ndarray, channels: int, length: int) -> np.ndarray:
    """One group's `curves` as `(beats, channels, length)`: the principal components of their mean, over one window."""
    if channels < curves.shape[1]:
        mean, observed = np.nan_to_num(observed_mean(curves)), ~np.isnan(curves)
        centred = mean - mean.mean(1, keepdims=True)
        axes = np.linalg.eigh(centred @ centred.T)[1][:, -channels:].T.astype(np.float32)
        # The mean stands in for a masked lead, as long as the observed ones make up most of a component.
        curves = axes @ np.where(observed, curves, mean.astype(np.float32))
        curves[axes**2 @ observed.astype(np.float32) < 0.5] = np.nan
    if length < curves.shape[2]:
        step = (curves.shape[2] - 1) / (length - 1)
        parts = math.ceil(step)
        places = step * (np.arange(length) + (np.arange(parts)[:, None] + 0.5) / parts - 0.5)
        values = read_at(curves.reshape(1, -1, curves.shape[2]), places.reshape(1, -1))
        curves = values.reshape(len(curves), channels, parts, length).mean(2)
    return curves


def without_neighbours(curves: np.ndarray, beats: Beats, members: np.ndarray) -> np.ndarray:
    """`curves` with NaN over the last beat's T wave and the next one's P wave, which would pull on this one's."""
    second = beats.fs * beats.time_scale
    intervals = np.diff(np.r_[-np.inf, beats.origins, np.inf]) / second
    before, after = (
        np.maximum(intervals[members + side, None, None] - taken, least * intervals[members + side, None, None])
        for side, (taken, least) in enumerate(_NEIGHBOURS)
    )
    time = np.linspace(beats.time[0], beats.time[-1], curves.shape[-1]) / beats.time_scale
    return np.where((time >= -before) & (time <= after), curves, np.nan)


class Pool:
    """Gathers the solved parts of one record."""

    def __init__(self, beats: Beats) -> None:
        self.beats = beats
        # In units of each lead's scatter, neither a loud lead nor the choice of units steers the warps.
        self.scales = np.where(beats.scales > 0, beats.scales, 1).astype(np.float32)[:, None]
        sums = np.zeros((5, beats.group.max() + 1, *beats.curves.shape[1:]))
        self.total, self.support, self.scatter, self.plain_total, self.plain_support = sums
        self.aligned, self.positions = empty_rows(*beats.curves.shape), empty_rows(len(beats.curves), len(beats.time))
        for array in (self.aligned, self.positions):
            put_rows(array, np.flatnonzero(beats.group < 0), np.nan)
        self.theta = np.empty((0, 0), np.float32)
        self.converged = True
        self.timing_covariance: np.ndarray | None = None
        self.lacks_p = _beside_sinus_beats(beats.tracing, beats.group)

    def curves(self, members: np.ndarray) -> np.ndarray:
        """These beats, in units of each lead's scatter."""
        return take_rows(self.beats.curves, members) / self.scales

    def add(
        self, members: np.ndarray, theta: np.ndarray, positions: np.ndarray, aligned: np.ndarray | None, converged: bool
    ) -> None:
        """Take in some beats of one group. Unless they come `aligned`, `positions` may have any length."""
        label, curves, grid = (
            self.beats.group[members[0]],
            self.curves(members),
            np.linspace(0, 1, len(self.beats.time)),
        )
        if aligned is None:
            known = positions.shape[1]
            moves = (positions - np.linspace(0, 1, known))[None]
            positions = grid + read_at(moves, (known - 1) * grid[None])[0]
            aligned = read_at(curves, (len(grid) - 1) * positions)
        if not self.theta.size:
            self.theta = np.full((len(self.aligned), theta.shape[1]), np.nan, np.float32)
        self.theta[members] = theta
        put_rows(self.aligned, members, aligned * self.scales)
        put_rows(self.positions, members, positions)
        self.converged &= converged

        aligned, curves = (without_fibrillating_p(x, self.beats.time, self.lacks_p[members]) for x in (aligned, curves))
        total, support = observed_sum(aligned)
        mean = (total / np.where(support > 0, support, np.nan)).astype(np.float32)
        # The warps are a sample too, so the mean's timing is uncertain, as in `Alignment.confidence_band`.
        slope = np.nan_to_num(np.gradient(mean, axis=1)) * (len(grid) - 1)
        influence = aligned - mean - slope * (positions - grid).astype(np.float32)[:, None]
        self.scatter[label] += observed_sum(influence**2)[0]
        self.total[label] += total
        self.support[label] += support
        total, support = observed_sum(curves)
        self.plain_total[label] += total
        self.plain_support[label] += support

    def add_errors(self, members: np.ndarray, covariance: np.ndarray, effects: np.ndarray) -> None:
        """Take in the covariance of these beats' θ, `(beats, p, p)`, and what θ does at even times, `(p, times)`."""
        group, time = self.beats.group, self.beats.time
        if self.timing_covariance is None:
            self.timing_covariance = np.zeros((group.max() + 1, effects.shape[1], effects.shape[1]))
        moves = effects * (time[-1] - time[0])
        share = np.nansum(covariance, 0) / np.count_nonzero(group == group[members[0]])
        self.timing_covariance[group[members[0]]] += moves.T @ share @ moves

    def average(self) -> AlignedBeats:
        # One beat's warp may reach into a stretch that is masked in all the beats, but one beat makes no mean.
        stray = (self.support == 1) & (self.plain_support == 0)
        beats, support = self.beats, np.where(stray, 0, self.support).astype(np.int64)
        means = self.scales * self.total / np.where(support > 0, support, np.nan)
        euclidean = self.scales * self.plain_total / np.where(self.plain_support > 0, self.plain_support, np.nan)
        counts, index = np.unique(support, return_inverse=True)
        freedom = np.where(counts > 1, counts - 1, np.nan)
        factors = stdtrit(freedom, (1 + _LEVEL) / 2) / np.sqrt(counts * freedom)
        half_band = self.scales * np.sqrt(self.scatter) * factors[index].reshape(support.shape)
        return AlignedBeats(
            means=self._filled(means),
            lower=means - half_band,
            upper=means + half_band,
            euclidean=self._filled(euclidean),
            support=support,
            time=beats.time,
            fs=beats.fs,
            peaks=beats.peaks,
            group=beats.group,
            reason=beats.reason,
            origins=beats.origins,
            beats=beats.curves,
            aligned=self.aligned,
            theta=self.theta,
            positions=self.positions,
            converged=self.converged,
            time_scale=beats.time_scale,
            rr=beats.rr,
            doubt=beats.doubt,
            tracing=beats.tracing,
            given_groups=beats.given_groups,
            faults=beats.faults,
            shape_group=beats.shape_group,
            timing_covariance=self.timing_covariance,
        )

    def _filled(self, means: np.ndarray) -> np.ndarray:
        """The means with their unobserved parts bridged. In bigeminy a neighbour hides the end of every beat."""
        filled = means.copy()
        filled[:, self.beats.scales == 0] = 0
        rows = filled.reshape(-1, filled.shape[-1])
        known = ~np.isnan(rows)
        bridge(rows, known | ~known.any(1, keepdims=True))
        return filled


def _beside_sinus_beats(tracing: Tracing | None, group: np.ndarray) -> np.ndarray:
    """`(beats,)`: the fibrillating beats of the groups that have enough others to make a P wave."""
    fibrillating = np.zeros(len(group), bool) if tracing is None else tracing.fibrillation[tracing.chosen]
    others = np.bincount(group[(group >= 0) & ~fibrillating], minlength=group.max() + 1)
    return fibrillating & (others[group] >= MIN_BEATS)
