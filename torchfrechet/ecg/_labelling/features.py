"""What the network is shown of each beat: its warp onto the normal mean, what is left after that, and the rhythm.

Every feature is a ratio or a correlation, so that it means the same on any lead of any patient.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from ...averaging import place_on
from ...warps import SplineWarp
from .._arrays import read_at
from .._signal import divide
from .rhythm import signs
from .stretch import (
    QRS,
    RATE,
    TIME,
    Stretch,
    centred,
    dot,
    during,
    kinship,
    masked_median,
    running_mean,
    running_quantile,
    shifted,
    size,
    slopes,
    unit,
)

# New features go last: a network that was trained with fewer reads only the first.
N_LEAD_FEATURES, N_BEAT_FEATURES = 44, 80
FLUTTER_FEATURE = 78  # of a beat: positive where its leads show the waves of atrial flutter

_CHANNELS = 2  # combinations of the leads on which the warps are found
_SPLINES, _STEPS = 6, 2  # enough to move P, QRS and T apart
_BEATS_A_WARP, _FEWEST_WARPS = 8, 100  # one beat in eight gets its own warp, but at least a hundred do
_NEARBY = 61  # beats: about a minute, over which posture and noise hold
_LEAP, _MEMORY = 0.15, 0.995  # a step in log RR too large for the sinus node; the factor by which it fades each beat
_P_SAMPLES = 22  # before the QRS
_PARTS = (during(-0.26, -0.1), during(-0.1, 0), during(0, 0.1), during(0.1, 0.2), during(0.2, 0.36))
_LAGS = (7, 4)  # samples by which a wave may come earlier, and later, than in the normal beat
_T_WAVE = during(0.1, 0.34)
_FELLOWS = (1, 2, 3, 4)  # beats after which a shape recurs in the commonest ectopic patterns
_PATTERN_LAGS = np.r_[-16:0, 1:17]  # beats among which an interval, or a pattern of three, is sought again
_SAME_INTERVAL = 0.04  # of the logarithm of RR, by which a steady pacemaker's intervals differ
_HALF_CYCLES = range(9, 15)  # samples in half a cycle of atrial flutter, at 215 to 330 a minute
_LANDMARKS = [during(time, time).start for time in (-0.17, -0.05, 0, 0.06, 0.26)]  # P, Q, R, S and T, roughly


class Features(NamedTuple):
    """Each array has a row for each beat."""

    leads: np.ndarray  # (beats, leads, features)
    seen: np.ndarray  # (beats, leads)
    beats: np.ndarray  # (beats, features): those of all leads together. The signs of fibrillation come first


def describe(stretch: Stretch, registration: bool = True) -> Features:
    """Without `registration` every warp is the identity."""
    mean = stretch.mean(stretch.curves, stretch.normal)
    scales = size(centred(mean[:, QRS]))[:, None]
    curves, mean = divide(stretch.curves, scales), divide(mean, scales)
    own = _own_samples(stretch)
    moves = _register(stretch, curves, mean, own) if registration else np.zeros(own.shape)
    aligned = read_at(curves, np.arange(len(TIME)) + moves)
    p_waves = centred(slopes(curves[..., max(stretch.qrs_onset - _P_SAMPLES, 0) : stretch.qrs_onset]))
    conduction, fibrillation = _conduction(stretch, curves, mean), signs(stretch)
    flutter = _flutter_waves(stretch, curves)
    clearest = np.sort(flutter)[:, -1 - flutter.shape[1] // 5]  # the best of twelve leads would flatter noise
    leads = [
        *_shape(stretch, curves, mean),
        *_remainder(stretch, aligned, own),
        *_atrium(stretch, p_waves),
        *_recurrence(stretch, curves, p_waves),
        flutter,
    ]
    beats = [
        *fibrillation.T,
        *_rhythm(stretch),
        *_warp(stretch, moves),
        *conduction,
        *_kin(stretch, curves, p_waves, conduction),
        *_patterns(stretch, fibrillation),
        clearest,
        np.tanh(2 * clearest),
    ]
    return Features(_stacked(leads) * stretch.seen[..., None], stretch.seen, _stacked(beats))


def _stacked(columns: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns), -1, dtype=np.float32).clip(-5, 5)


def _own_samples(stretch: Stretch) -> np.ndarray:
    """`(beats, len(TIME))`: clear of the last beat's QRS and the next one's."""
    rr = np.exp(stretch.log_rr)[:, None]
    return (-rr * 0.6 <= TIME) & (shifted(rr, 1) * 0.7 >= TIME)


def _register(stretch: Stretch, curves: np.ndarray, mean: np.ndarray, own: np.ndarray) -> np.ndarray:
    """`(beats, len(TIME))`: by how many samples each time of the normal `mean` comes later in each beat."""
    axes = np.diag(np.sqrt(stretch.lead_weights))
    if len(axes) > _CHANNELS:
        weighted = centred(axes @ mean)
        axes = np.linalg.eigh(weighted @ weighted.T)[1][:, -_CHANNELS:].T @ axes
    channels, template = axes @ np.where(stretch.seen[..., None], curves, mean), axes @ mean
    solved, nearest = _representatives(((channels - template) * own[:, None]).reshape(len(own), -1))
    mask, samples = own[solved, None], np.arange(len(TIME))
    first = mask.argmax(2)
    held = read_at(channels[solved], samples.clip(first, first + mask.sum(2) - 1))
    chosen, target, seen = map(torch.from_numpy, (held, template[None], mask))
    return place_on(chosen, target, SplineWarp(_SPLINES), _STEPS, seen).numpy()[nearest] * samples[-1] - samples


def _representatives(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The beats whose warps are solved for, and for every beat which of those is most like it.

    A long record repeats itself, and solving for all its beats would take as long again as averaging them. The further
    a beat lies from the mean, the likelier it is to be drawn.
    """
    count = max(len(differences) // _BEATS_A_WARP, _FEWEST_WARPS)
    sizes = size(differences)
    priority = sizes / np.random.default_rng(0).exponential(size=len(sizes))
    solved = np.sort(np.argsort(-priority)[:count])
    known = differences[solved]
    return solved, (dot(known, known) - 2 * differences @ known.T).argmin(1)


def _distance(correlations: np.ndarray) -> np.ndarray:
    """From -2 for the same shape to 1 for an unrelated one: most of what matters lies between 0.9 and 1."""
    return 1 + np.log(1.01 - correlations.clip(max=1)) / 1.5


def _log_ratio(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return np.log(divide(values, usual).clip(0.02, 50))


def _nearby_mean(stretch: Stretch, waves: np.ndarray, weights: np.ndarray, beats: int = _NEARBY) -> np.ndarray:
    return running_mean(waves, (weights[:, None] * stretch.seen)[..., None].astype(np.float32), beats)


def _shape(stretch: Stretch, curves: np.ndarray, mean: np.ndarray) -> list[np.ndarray]:
    """Each `(beats, leads)`: the beat as it was cut, against the normal mean and against the normal beats nearby."""
    typical = (stretch.normal > 0.3)[:, None] & stretch.seen
    qrs, t_wave = centred(curves[..., QRS]), curves[..., _T_WAVE]
    shapes, nearby = unit(qrs), _nearby_mean(stretch, qrs, stretch.normal)
    distance = _distance(dot(shapes, unit(mean[:, QRS])))
    usual_width = masked_median(stretch.widths, typical)
    bends = np.diff(curves, 2)
    noise = np.minimum(size(bends[..., during(-0.26, -0.1)]), size(bends[..., during(0.1, 0.26)]))
    return [
        distance,
        masked_median(distance, typical),
        _distance(dot(shapes, unit(nearby))),
        2 * _log_ratio(size(qrs), size(nearby)),
        2 * _log_ratio(size(np.diff(qrs[..., :9])), size(np.diff(nearby[..., :9]))),
        4 * (stretch.widths - usual_width),
        3 * (stretch.widths - 1),
        3 * (usual_width - 1),
        dot(unit(t_wave), unit(mean[:, _T_WAVE])),
        _log_ratio(size(t_wave), size(mean[:, _T_WAVE]) + 0.05),
        # A ventricular beat's T wave points away from its QRS.
        np.tanh(3 * divide((qrs.max(-1) + qrs.min(-1)) * t_wave.mean(-1), size(qrs) ** 2)),
        _log_ratio(noise, masked_median(noise, typical)),
        np.log(noise + 0.005) + 3,
        _distance(np.maximum(dot(shapes, shifted(shapes, -1)), dot(shapes, shifted(shapes, 1)))),
    ]


def _remainder(stretch: Stretch, aligned: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
    """Each `(beats, leads)`: what the warp and a gain leave of the difference from the normal beats nearby."""
    nearby = _nearby_mean(stretch, aligned, stretch.normal)
    qrs, normal_qrs = aligned[..., QRS], centred(nearby[..., QRS])
    gains = divide(dot(qrs, normal_qrs), dot(normal_qrs, normal_qrs)).clip(0.7, 1.4)
    left = aligned - gains[..., None] * nearby
    left = (left - left[..., stretch.qrs_onset, None]) * own[:, None]
    sizes = np.log(np.stack([size(left[..., part]) for part in _PARTS], -1) + 0.01)
    excess = sizes - _nearby_mean(stretch, sizes, stretch.normal)
    columns = np.concatenate([sizes + 1.5, excess], -1)
    return [_distance(dot(unit(qrs), unit(normal_qrs))), *np.moveaxis(columns, -1, 0)]


def _atrium(stretch: Stretch, p_waves: np.ndarray) -> list[np.ndarray]:
    """Each `(beats, leads)`: the P wave against that of the beats that are most likely the sinus node's.

    Those are the ones that come late for their time, and, for long ectopic runs, the slowest of the stretch.
    """
    log_rr, shapes = stretch.log_rr, unit(p_waves)
    on_time = stretch.normal * (log_rr > running_quantile(log_rr, 0.8, 21) - 0.1)
    slow = stretch.normal * (log_rr > np.quantile(log_rr, 0.85) - 0.1)
    columns = []
    for weights, mean in (
        (on_time, _nearby_mean(stretch, shapes, on_time)),
        (slow, stretch.mean(shapes, slow + 1e-4)[None]),
    ):
        match = dot(shapes, unit(mean))
        usual = stretch.mean(match[..., None], weights + 1e-4)[:, 0]
        columns += [
            2 * match - 1,
            2 * usual - 1,
            2 * (usual - match) * usual,
            running_mean(match, np.ones((len(match), 1)), 5),
        ]
    sizes = np.log(size(p_waves) + 0.001)[..., None]
    columns += [sizes[..., 0] + 3.5, 2 * (sizes - _nearby_mean(stretch, sizes, on_time))[..., 0]]
    return [*columns, dot(shapes, shifted(shapes, -1))]


def _rhythm(stretch: Stretch) -> list[np.ndarray]:
    """Each `(beats,)`: the intervals before and after the beat, against what is usual over several spans."""
    before = stretch.log_rr
    after, earlier = shifted(before, 1), shifted(before, -1)
    between = stretch.normal * shifted(stretch.normal, -1)
    usual = running_mean(before, between, 15)
    rate = np.log(running_mean(np.exp(before), np.ones(len(before)), 31))
    spans = [
        usual,
        rate,
        running_quantile(before, 0.5, 9),
        running_quantile(before, 0.8, 21),
        running_quantile(before, 0.5, 201),
        np.quantile(before, 0.85),
        np.log(np.exp(before).mean()),
        earlier,
        after,
    ]
    unrest = running_quantile(np.abs(before - earlier), 0.4, 31) + 0.01
    pair = np.logaddexp(before, after) - np.log(2)
    ratios = [*(before - span for span in spans), after - usual, pair - usual]
    unknown = np.isnan(stretch.rr)
    return [
        *(np.arcsinh(10 * ratio) / 1.5 for ratio in ratios),
        *(np.arcsinh((before - span) / unrest) / 2 for span in (spans[2], earlier, after)),
        *_leaps(before),
        np.log(unrest) + 3.5,
        2 * before + 0.5,
        unknown,
        np.r_[unknown[1:], True],
    ]


def _leaps(log_rr: np.ndarray) -> list[np.ndarray]:
    """Each `(beats,)`: how much of the present rate was reached by leaps, will be left by leaps, and both.

    An ectopic run starts and stops at once, where a sinus tachycardia comes and goes by degrees.
    """
    steps = np.diff(running_quantile(log_rr, 0.5, 5))
    steps = steps * (np.abs(np.convolve(steps, np.ones(3))[1:-1]) > _LEAP)
    since, until = (lfilter([1], [1, -_MEMORY], np.r_[0, one]) for one in (steps, -steps[::-1]))
    return [4 * one.clip(-0.7, 0.7) for one in (since, until[::-1], np.maximum(since, until[::-1]))]


def _warp(stretch: Stretch, moves: np.ndarray) -> list[np.ndarray]:
    """Each `(beats,)`: how far the R peak has moved, and how much longer each part of the beat has become."""
    at = moves[:, _LANDMARKS] / RATE
    columns = np.c_[at[:, 2], np.diff(at), moves.std(1) / RATE]
    return list(np.arcsinh((columns - running_mean(columns, stretch.normal[:, None], _NEARBY)) / 0.01).T / 2)


def _conduction(stretch: Stretch, curves: np.ndarray, mean: np.ndarray) -> list[np.ndarray]:
    """Each `(beats,)`: how well the normal P wave, and the normal QRS's first stroke, match at their best lag.

    A wide beat that the atria have set off keeps both, though its peak comes later. A ventricular one has neither.
    """
    onset, waves, normal = stretch.qrs_onset, slopes(curves), slopes(mean)
    columns = []
    for start, stop in ((max(onset - 18, _LAGS[0]), onset - 1), (onset - 5, onset + 4)):
        template = stretch.joined(normal[None, :, start:stop])[0]
        lags = np.arange(-_LAGS[0], _LAGS[1] + 1)
        matches = np.stack([stretch.joined(waves[..., start + lag : stop + lag]) @ template for lag in lags], 1)
        best = matches.max(1)
        usual = np.average(best, weights=stretch.normal)
        columns += [_distance(best), 4 * (best - usual), lags[matches.argmax(1)] / 4]
    return columns


def _kin(stretch: Stretch, curves: np.ndarray, p_waves: np.ndarray, conduction: list[np.ndarray]) -> list[np.ndarray]:
    """Each `(beats,)`: how many beats have this one's QRS, or its P wave, and how those behave.

    A focus that fires early elsewhere in the stretch is ectopic also where it comes on time. An artefact has no kin.
    """
    log_rr, atrial = stretch.log_rr, stretch.joined(p_waves)
    habits = np.c_[
        4 * (log_rr - shifted(log_rr, 1)).clip(-0.5, 0.5),
        4 * (log_rr - running_quantile(log_rr, 0.8, 21)).clip(-0.7, 0.5),
        2 * (atrial @ unit(stretch.normal @ atrial)),
        conduction[1],
        conduction[4],
        4 * np.abs(log_rr - running_quantile(log_rr, 0.5, 9)).clip(max=0.5),
    ].astype(np.float32)
    # Odd beats are few, so they are drawn more often.
    odd = np.argsort(stretch.likeness + habits[:, 1] / 8 + np.random.default_rng(0).uniform(0, 0.3, len(log_rr)))
    anchors = np.unique(np.r_[stretch.anchors, odd[: len(stretch.anchors)]])
    columns = [_distance(stretch.likeness), stretch.normal, stretch.normal.mean()]
    for shapes, tolerance in ((stretch.joined(curves[..., QRS]), 1), (atrial, 3)):
        correlations = shapes @ shapes[anchors].T
        alike = kinship(1 - (1 - correlations) / tolerance)
        counts = alike.sum(0)
        shares = np.c_[divide(alike.T @ habits, counts[:, None]), np.log(counts / len(alike) + 1e-3) / 2 + 1]
        correlations[anchors, np.arange(len(anchors))] = 0
        # A beat counts as its own kin, in case it has no other.
        alone = np.c_[habits, np.full(len(alike), np.log(1 / len(alike) + 1e-3) / 2 + 1)]
        pooled = (alike @ shares + 0.1 * alone) / (alike.sum(1, keepdims=True) + 0.1)
        columns += [*pooled.T, _distance(correlations.max(1))]
    return columns


def _recurrence(stretch: Stretch, curves: np.ndarray, p_waves: np.ndarray) -> list[np.ndarray]:
    """Each `(beats, leads)`: how closely a neighbour repeats the whole beat, and whether the late beats share a P wave.

    A heart repeats itself and artefact does not. Late beats show their P wave clear of the last T wave, so they have
    one among frequent early beats, and none in fibrillation.
    """
    whole = centred(curves[..., during(-0.2, 0.3)][..., ::2])
    ahead = [size(whole - shifted(whole, lag)) for lag in _FELLOWS]
    nearest = np.min([*ahead, *(shifted(one, -lag) for one, lag in zip(ahead, _FELLOWS, strict=True))], axis=0)
    novelty, seen = np.log(nearest + 0.02) + 1.5, stretch.seen.astype(np.float32)
    late = stretch.normal * (stretch.log_rr > running_quantile(stretch.log_rr, 0.5, 9) - _SAME_INTERVAL)
    shapes = unit(p_waves)
    return [
        novelty,
        np.log(divide(nearest, size(whole)) + 0.02) + 1.5,
        *(running_mean(novelty, seen, beats) for beats in (7, 31)),
        running_mean(np.log(size(whole) + 0.02), seen, 7),
        *(4 * np.sqrt(dot(mean, mean)) - 2.5 for mean in (_nearby_mean(stretch, shapes, late, n) for n in (21, 101))),
    ]


def _flutter_waves(stretch: Stretch, curves: np.ndarray) -> np.ndarray:
    """`(beats, leads)`: positive where what lies between the QRS complexes swings at the rate of atrial flutter.

    It comes from the autocorrelation of the slope over eleven beats: that at a whole cycle, less that at half of one.
    """
    rr, time = np.exp(stretch.log_rr)[:, None], TIME[1:]
    free = (time > 0.11 - rr) & (time < shifted(rr, 1) - 0.07) & ((time < -0.07) | (time > 0.1))
    mask, waves = free.astype(np.float32)[:, None], slopes(curves)
    waves = (waves - divide(dot(waves, mask), mask.sum(-1))[..., None]) * mask

    def covariance(lag: int) -> np.ndarray:
        sums = (dot(one[..., lag:], one[..., : len(time) - lag]) for one in (waves, mask))
        products, pairs = (uniform_filter1d(one, 11, axis=0, mode="mirror") for one in sums)
        return np.asarray(products / (pairs + 2))

    swing = np.max([covariance(2 * half) - covariance(half) for half in _HALF_CYCLES], axis=0)
    return 5 * (divide(swing, covariance(0)) - 0.7)


def _patterns(stretch: Stretch, fibrillation: np.ndarray) -> list[np.ndarray]:
    """Each `(beats,)`: how far the rhythm repeats itself, and the signs of `fibrillation` over some minutes.

    However frequent early beats are, their intervals recur, singly and in threes. Those of fibrillation do not.
    """
    log_rr, everyone = stretch.log_rr, np.ones(len(stretch.rr))
    reach = _PATTERN_LAGS.max()
    changes = (
        np.pad(log_rr, reach, "reflect")[np.arange(len(log_rr))[:, None] + reach + _PATTERN_LAGS] - log_rr[:, None]
    )
    squares = changes**2
    threes = np.sqrt((shifted(squares, -1) + squares + shifted(squares, 1)) / 3) + 0.005
    repeated, typical = np.log(threes.min(1)) + 3.5, np.log(threes.mean(1)) + 2.5
    same = np.exp(-squares / _SAME_INTERVAL**2).mean(1)
    step = np.abs(log_rr - shifted(log_rr, -1))
    return [
        repeated,
        *(running_mean(one, everyone, beats) for one in (repeated, typical, 4 * same - 1) for beats in (15, _NEARBY)),
        4 * same - 1,
        *(np.log(running_quantile(threes[:, reach + lag - 1], 0.5, 9)) + 3 for lag in (1, 2, 3)),
        np.log(running_quantile(step, 0.25, _NEARBY) + 0.005) + 3.5,
        2 * np.exp(-(((step - np.log(2)) / 0.1) ** 2)),  # a blocked beat doubles an interval
        2 * running_mean(np.exp(-(((step - np.log(2)) / 0.1) ** 2)), everyone, 15),
        *(4 * running_mean(fibrillation - 0.5, everyone[:, None], 2 * _NEARBY + 1).T),
    ]
