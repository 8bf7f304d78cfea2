"""A stretch of a record's beats, cut alike whatever its sampling rate, and which of them have the normal shape."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d, percentile_filter, uniform_filter1d

from .._arrays import read_at, release
from .._beats import Tracing, spread_over
from .._signal import blocks, divide

RATE = 100  # Hz
TIME = np.arange(-36, 41) / RATE  # s from the peak

_BAND = (0.7, 30.0)  # Hz
_MARGIN = 3.0  # s on either side of a stretch, in which the filter settles
_BEATS = 4000  # in a stretch, at most: long enough to hold some sinus rhythm, and posture changes little in it
_LEADS = 12  # that stand for more
_ANCHORS = 100  # beats that stand for the shapes of a stretch
_UNLIKE, _ALIKE = 0.7, 0.92  # correlations with the normal QRS, of a beat whose peak is misplaced and once it is moved
_REACH = 10  # samples by which it may be moved
_INTERVALS = (0.2, 3.0)  # s: anything shorter is no heart's, and anything longer is just a pause


def during(start: float, stop: float) -> slice:
    """The samples of `TIME` from `start` to `stop` seconds."""
    return slice(round((start - TIME[0]) * RATE), round((stop - TIME[0]) * RATE) + 1)


QRS = during(-0.08, 0.1)


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive beats. Nothing that is worked out from them depends on a lead's unit or polarity."""

    curves: np.ndarray  # (beats, leads, len(TIME)), float32; 0 on a lead that does not show the beat's QRS
    rr: np.ndarray  # (beats,) seconds since the beat before, NaN if unknown

    @cached_property
    def seen(self) -> np.ndarray:
        """`(beats, leads)`: whether the lead shows the beat."""
        return np.asarray(self.curves[..., QRS].any(-1))

    @cached_property
    def log_rr(self) -> np.ndarray:
        """`(beats,)`, with an unknown interval taken to be like those around it."""
        known = np.flatnonzero(np.isfinite(self.rr))
        if not len(known):
            return np.zeros(len(self.rr))
        logs = np.log(self.rr[known].clip(*_INTERVALS))
        usual = np.interp(np.arange(len(self.rr)), known, running_quantile(logs, 0.5, 9))
        usual[known] = logs
        return usual

    @cached_property
    def lead_weights(self) -> np.ndarray:
        """`(leads,)`, summing to 1: a lead counts for more the better its QRS recurs, one or two beats later."""
        qrs = unit(self.curves[..., QRS])
        recurrence = np.maximum(dot(qrs, shifted(qrs, 1)), dot(qrs, shifted(qrs, 2)))
        typical = masked_median(recurrence, self.seen).clip(0.05, 0.98)
        weights = self.seen.mean(0) * typical / np.sqrt(1 - typical)
        return divide(weights, weights.sum()).astype(np.float32)

    @cached_property
    def anchors(self) -> np.ndarray:
        """A sample of the beats. It is random, since evenly spaced beats could all be the ectopic ones of bigeminy."""
        return np.random.default_rng(0).permutation(len(self.rr))[:_ANCHORS]

    def joined(self, waves: np.ndarray) -> np.ndarray:
        """`(beats, leads, samples)` as unit vectors whose products are correlations over all leads."""
        rows = (unit(waves) * np.sqrt(self.lead_weights)[:, None]).reshape(len(waves), -1)
        return divide(rows, np.sqrt(dot(rows, rows))[:, None])

    @cached_property
    def widths(self) -> np.ndarray:
        """`(beats, leads)`: the logarithm of the QRS's size over its slope's, which grows with its width."""
        qrs = self.curves[..., QRS]
        slope = np.diff(qrs)
        return np.log(divide(size(centred(qrs)), size(slope)).clip(0.5))

    @cached_property
    def normal_qrs(self) -> np.ndarray:
        """The normal shape, as a row of `joined`.

        Ectopic beats may outnumber normal ones, so a shape also loses for being wide, fast, or early with  and followed
        by a pause.
        """
        shapes = self.joined(self.curves[..., QRS])
        alike = kinship(shapes @ shapes[self.anchors].T)
        counts = alike.sum(0)
        earliness = (shifted(self.log_rr, 1) - self.log_rr).clip(-0.5, 0.5)
        faults = 2 * earliness - 2 * self.log_rr + 2 * (self.widths @ self.lead_weights)
        best = np.argmax(np.log(counts + 1e-6) - divide(faults @ alike, counts))
        normal = alike[:, best] @ shapes
        return divide(normal, np.sqrt(dot(normal, normal)))

    @cached_property
    def likeness(self) -> np.ndarray:
        """`(beats,)`: the correlation of each QRS with the normal one."""
        return self.joined(self.curves[..., QRS]) @ self.normal_qrs

    @cached_property
    def normal(self) -> np.ndarray:
        """`(beats,)` from 0 to 1: whether a beat has the normal shape, as closely as the noise lets any."""
        best = np.quantile(self.likeness, 0.9)
        return np.exp(-(((best - self.likeness).clip(0) / max(0.08, 3 * (1 - best))) ** 2)).astype(np.float32)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`(leads, samples)`: the mean of `(beats, leads, samples)`, over the beats that each lead shows."""
        shares = (weights[:, None] * self.seen).astype(np.float32)
        return divide(np.einsum("bl,blt->lt", shares, values), shares.sum(0)[:, None])

    @cached_property
    def qrs_onset(self) -> int:
        """The sample of the last quiet moment before the normal QRS."""
        steepness = np.abs(np.gradient(self.mean(self.curves, self.normal), axis=1))
        movement = self.lead_weights @ divide(steepness, steepness[:, QRS].max(1, keepdims=True))
        search = during(-0.16, -0.04)
        lasting = np.maximum(movement, shifted(movement, -1))[search]
        return int(search.start + np.flatnonzero(lasting <= lasting.min() + 0.06)[-1])


def stretches(count: int) -> list[slice]:
    """Stretches of about equal length that cover `count` beats."""
    edges = np.linspace(0, count, math.ceil(count / _BEATS) + 1).astype(int).tolist()
    return [slice(*ends) for ends in pairwise(edges)]


def cut_stretch(tracing: Tracing, rows: slice) -> Stretch:
    """These beats of a record."""
    fs, places = tracing.fs, tracing.times[rows] * tracing.fs
    leads = spread_over(np.arange(len(tracing.signal)), _LEADS)
    start = max(int(places[0] - _MARGIN * fs), 0)
    signal = tracing.signal[:, start : int(places[-1] + _MARGIN * fs)]
    centres = np.rint(places - start).astype(int).clip(0, signal.shape[1] - 1)
    steps = np.arange(-round(0.06 * fs), round(0.06 * fs) + 1)
    curves = np.zeros((len(places), len(leads), len(TIME)), np.float32)
    for block in blocks(signal, fs):
        own = block.owned(centres)
        seen = block.cut(block.samples, centres[own], steps)[1][:, leads].mean(-1) >= 0.9
        points = places[own, None] - start - block.offset + TIME * fs
        values = read_at(block.band(*_BAND)[None, leads], points.reshape(1, -1))
        curves[own] = values.reshape(len(leads), -1, len(TIME)).swapaxes(0, 1) * seen[..., None]
        release(tracing.signal)
    return _lined_up(Stretch(curves, tracing.rr[rows]))


def _lined_up(stretch: Stretch) -> Stretch:
    """In a wide QRS the peak may fall now on R and now on S. Move the beats that are normal but for that."""
    odd, lags = np.flatnonzero(stretch.likeness < _UNLIKE), np.arange(-_REACH, _REACH + 1)
    if not len(odd):
        return stretch
    windows = sliding_window_view(stretch.curves[odd], QRS.stop - QRS.start, axis=2)[:, :, QRS.start + lags]
    shapes = stretch.joined(windows.swapaxes(1, 2).reshape(-1, *windows.shape[1::2]))
    matches = (shapes @ stretch.normal_qrs).reshape(len(odd), -1)
    moves = np.zeros(len(stretch.rr), int)
    moves[odd] = lags[matches.argmax(1)] * (matches.max(1) > _ALIKE)
    if not moves.any():
        return stretch
    curves = read_at(stretch.curves, np.arange(len(TIME)) + moves[:, None])
    return Stretch(curves, stretch.rr + np.diff(moves, prepend=moves[0]) / RATE)


def kinship(correlations: np.ndarray) -> np.ndarray:
    """From 1 for the same shape to nearly 0 at a correlation of 0.8."""
    return np.exp(-(((1 - correlations) / 0.1) ** 2).clip(max=30))


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...t,...t->...", first, second)


def size(waves: np.ndarray) -> np.ndarray:
    """The root mean square along the last axis."""
    return np.sqrt(dot(waves, waves) / waves.shape[-1])


def centred(waves: np.ndarray) -> np.ndarray:
    return waves - np.einsum("...t->...", waves)[..., None] / waves.shape[-1]


def unit(waves: np.ndarray) -> np.ndarray:
    """Vectors whose products are correlations; 0 for a flat wave."""
    waves = centred(waves)
    return divide(waves, np.sqrt(dot(waves, waves))[..., None])


def slopes(waves: np.ndarray) -> np.ndarray:
    """The smoothed slope, one sample shorter, in which a P wave stands out from wander and from muscle noise."""
    smoothing = gaussian_filter1d(np.eye(waves.shape[-1], dtype=np.float32), 1.0, mode="nearest")
    return np.tensordot(waves, np.diff(smoothing), 1)


def shifted(values: np.ndarray, beats: int) -> np.ndarray:
    """For each beat, the value so many beats later. The ends are mirrored."""
    reach = abs(beats)
    return values[np.pad(np.arange(len(values)), reach, "reflect")[reach + beats :][: len(values)]]


def running_quantile(values: np.ndarray, level: float, beats: int) -> np.ndarray:
    """The quantile over so many beats around each, or over all if there are no more."""
    if len(values) <= beats:
        return np.full(len(values), np.quantile(values, level))
    return percentile_filter(values, 100 * level, beats, mode="mirror")


def running_mean(values: np.ndarray, weights: np.ndarray, beats: int) -> np.ndarray:
    """The weighted mean along the first axis, over so many beats around each."""
    weights = weights + np.float32(1e-4)  # where nothing has weight, everything has
    total, count = (uniform_filter1d(one, beats, axis=0, mode="constant") for one in (values * weights, weights))
    return total / count


def masked_median(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The median of each column of `(beats, leads)` over the beats that are `counted`; 0 if none is."""
    ordered = np.sort(np.where(counted, values, np.inf), axis=0)
    return np.nan_to_num(ordered[counted.sum(0) // 2, np.arange(values.shape[1])], posinf=0)
