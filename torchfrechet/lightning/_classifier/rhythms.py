"""Rhythms that a patient did not have, composed from that patient's own beats.

Few of the training patients fibrillate or have atrial bigeminy, and a network would learn those patients in place of
their rhythms. So the beats of every patient are taken apart into P wave and QRS-T, and put together at new times.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...ecg._internal import Tracing
from .detected import UNSCORED, DetectedRecord, N, S, V

_BEFORE, _AFTER = 0.27, 0.6  # s around the peak, which hold a beat's P and T waves
_V_ONSET = -0.12  # s from the peak of a ventricular beat
_STRIP = 25  # beats, up to which there is one rhythm, as in most resting ECGs
_FEWEST = 30  # sinus beats, from which rhythms can be composed
_SPELLS = {  # and how often each is drawn
    "sinus": 0.14,
    "atrial": 0.18,
    "ventricular": 0.1,
    "mixed": 0.1,
    "tachycardia": 0.08,
    "block": 0.07,
    "fibrillation": 0.2,
    "flutter": 0.13,
}


class Composed(NamedTuple):
    """A made-up signal with its beats, and for each beat its label and whether it fibrillates."""

    tracing: Tracing
    labels: np.ndarray
    fibrillation: np.ndarray


class _Beat(NamedTuple):
    rr: float  # s since the beat before
    label: int
    spell: str
    cycles: float = 0.0  # flutter waves since the beat before


def compose(rng: np.random.Generator, record: DetectedRecord, onset: float, count: int) -> Composed | None:
    """About `count` beats in one to three rhythms; None if the record lacks sinus beats.

    `onset` is the seconds from the normal beat's peak to the start of its QRS.
    """
    source, labels = record.tracing, record.labels
    after = np.r_[source.rr[1:], np.nan]
    usable = (source.rr > 0.3) & (after > 0.45) & (np.roll(labels, -1) == N) & (source.times < source.times[-1] - 1)
    sinus = np.flatnonzero(usable & (labels == N) & (np.roll(labels, 1) == N) & np.isin(record.rhythms, ["", "(N"]))
    ventricular = np.flatnonzero(usable & (labels == V))
    if len(sinus) < _FEWEST:
        return None
    sinus = np.roll(sinus, rng.integers(len(sinus)))[: 2 * count]
    own_interval = float(np.median(source.rr[sinus]))
    interval = max(own_interval * np.exp(rng.uniform(-0.15, 0.3)), 0.5)
    spells = rng.choice(list(_SPELLS), rng.integers(1, 4) if count > _STRIP else 1, p=list(_SPELLS.values()))
    lengths = 6 + rng.multinomial(count, rng.dirichlet(np.ones(len(spells))))
    beats = [beat for spell, n in zip(spells, lengths, strict=True) for beat in _spell(rng, str(spell), interval, n)]
    rr, kinds, rhythm, cycles = (np.array(column) for column in zip(*beats, strict=True))

    rows = np.resize(sinus, len(rr))
    # Otherwise normal beats are widened and turned. In runs, those would be too like a supraventricular tachycardia.
    own_v = len(ventricular) > 0 and ("tachycardia" in spells or rng.random() < 0.6)
    kinds[(rhythm == "tachycardia") & (kinds == V) & (not own_v)] = S
    if own_v:
        rows[kinds == V] = np.resize(np.roll(ventricular, rng.integers(len(ventricular))), np.sum(kinds == V))
    fs, times = source.fs, 1 + np.cumsum(rr)
    index = np.rint(times * fs).astype(int)[:, None] + np.arange(-round(0.35 * fs), round(0.7 * fs))
    since, onsets = index / fs - times[:, None], np.where(own_v & (kinds == V), _V_ONSET, onset)[:, None]
    made_v = (kinds == V) & (not own_v)
    widths = np.where(made_v, rng.uniform(1.2, 1.9), 1)[:, None]
    since = since - since.clip(-0.08, 0.08) * (1 - 1 / widths)

    # The T wave comes sooner at a faster rate, and an ectopic P wave has another axis and another PR.
    pace = (gaussian_filter1d(rr, 3)[:, None] / own_interval) ** 0.4
    ends = np.minimum(after[rows, None] - _BEFORE + 0.03, _AFTER)
    waves = _piece(source, rows, np.where(since > 0.06, 0.06 + (since - 0.06) / pace, since), onsets, ends)
    delays = (kinds == S)[:, None] * rng.uniform(-0.04, 0.03)
    p_waves = _piece(source, rows, since - delays, np.full_like(onsets, -_BEFORE), onsets)
    p_height = np.ptp(p_waves.mean(1), axis=1, keepdims=True)
    gains = (len(waves), 1, 1)
    p_waves *= min(rng.uniform(0, 2.5), 1)  # on many leads the P wave is too faint to tell rhythms apart
    p_waves[:, kinds == S] *= rng.uniform(-1, 1.3, gains) if rng.random() < 0.7 else 1
    waves[:, kinds == S] *= rng.uniform(0.8, 1.15, gains)
    turn = np.eye(len(waves)) + rng.uniform(0.3, 0.9) * rng.standard_normal((len(waves), len(waves)))
    wide = np.tensordot(turn, waves[:, made_v], 1)
    # The T wave of a ventricular beat points away from its QRS.
    areas = (wide * (np.abs(since[made_v]) < 0.06)).mean(2, keepdims=True)
    waves[:, made_v] = wide - rng.uniform(0, 5) * areas * np.exp(-0.5 * ((since[made_v] - 0.21) / 0.06) ** 2)
    p_waves[:, (kinds == V) | np.isin(rhythm, ["fibrillation", "flutter"])] = 0

    clock = np.arange(index.max() + round(fs)) / fs
    signal = np.stack([np.bincount(index.ravel(), lead.ravel(), len(clock)) for lead in waves + p_waves])
    # Flutter waves keep step with the beats that they set off. The ripple of fibrillation drifts.
    hertz = rng.uniform(4.5, 8) + 6 * gaussian_filter1d(rng.standard_normal(len(clock)), 15)
    swell = 1 + 5 * gaussian_filter1d(rng.standard_normal(len(clock)), 30)
    for name, turns, heights in (
        ("flutter", np.interp(clock, times, cycles.cumsum()), rng.uniform(0.3, 2)),
        ("fibrillation", hertz.cumsum() / fs, rng.uniform(0, 0.5) * swell),
    ):
        phase = 2 * np.pi * (turns + rng.random((len(signal), 1)))
        ripple = (np.sin(phase) + 0.3 * np.sin(2 * phase)) * rng.uniform(0.2, 1, (len(signal), 1))
        signal += np.interp(clock, times, rhythm == name) * heights * p_height * ripple
    noise = gaussian_filter1d(rng.standard_normal(signal.shape), rng.uniform(0.5, 3))
    signal += p_height * np.exp(rng.uniform(-3.5, -0.7)) * noise
    tracing = Tracing(signal.astype(np.float32), fs, times, rr, np.zeros(len(rr), bool), np.arange(len(rr)))
    return Composed(tracing, kinds, np.where(rhythm == "flutter", UNSCORED, rhythm == "fibrillation"))


def _piece(source: Tracing, rows: np.ndarray, since: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """`(leads, beats, samples)`: the beats at these seconds from their peaks, falling to 0 at `start` and at `stop`."""
    since = np.c_[start, since.clip(start, stop), stop]
    places, samples = (source.times[rows, None] + since) * source.fs, np.arange(source.signal.shape[1])
    values = np.stack([np.interp(places, samples, lead) for lead in source.signal])
    line = values[..., :1] + (values[..., -1:] - values[..., :1]) * (since - start) / (stop - start)
    return np.nan_to_num(values - line)[..., 1:-1]


def _spell(rng: np.random.Generator, spell: str, interval: float, count: int) -> Iterator[_Beat]:
    """About `count` beats of one rhythm, in a heart whose sinus node beats every `interval` seconds."""
    if spell == "fibrillation":
        mean = max(interval * rng.uniform(0.5, 1.15), 0.38)
        skewed = 0.26 + (mean - 0.26) * np.exp(rng.uniform(0.13, 0.45) * rng.standard_normal(count))
        even = mean * (1 + rng.uniform(0.2, 0.45) * rng.uniform(-1, 1, count))
        return (_Beat(max(rr, 0.28), N, spell) for rr in (skewed if rng.random() < 0.7 else even))
    if spell == "flutter":  # every second, third or fourth wave is conducted, and sooner after a rest
        ratios = rng.choice([2, 3, 4], count, p=rng.dirichlet([3, 0.7, 0.7] if rng.random() < 0.6 else [1, 1, 2]))
        delays = rng.uniform(0.002, 0.015) * rng.standard_normal(count) - rng.uniform(0, 0.06) * (ratios > 2)
        intervals = rng.uniform(0.19, 0.26) * ratios + np.diff(delays, prepend=0)
        return (_Beat(rr, N, spell, ratio) for rr, ratio in zip(intervals, ratios, strict=True))
    breathing = np.sin(np.cumsum(rng.normal(rng.uniform(0.7, 1.7), 0.3, count)))
    wander = 3 * gaussian_filter1d(rng.standard_normal(count), 6) + 0.3 * rng.standard_normal(count)
    depth = rng.uniform(0, 0.13 if spell == "sinus" else 0.03)
    intervals = interval * np.exp(depth * breathing + rng.uniform(0.01, 0.05) * wander)
    if spell == "block":
        intervals *= np.where(np.arange(count) % rng.integers(2, 6) == 1, rng.normal(1.98, 0.03, count), 1)
    if spell == "sinus" and rng.random() < 0.5:
        intervals[rng.integers(count)] = rng.uniform(2, 4)
    if spell in ("sinus", "block"):
        return (_Beat(rr, N, spell) for rr in intervals)
    return _with_early_beats(rng, intervals, spell)


def _with_early_beats(rng: np.random.Generator, intervals: np.ndarray, spell: str) -> Iterator[_Beat]:
    """Sinus beats, among which early ones come at random or in a pattern such as bigeminy, singly or in runs."""
    every, chance = rng.choice([0, 0, 1, 1, 2, 3]), rng.uniform(0.05, 0.6)
    couplings, scatter = {S: rng.uniform(0.55, 0.83), V: rng.uniform(0.5, 0.85)}, rng.uniform(0.005, 0.1)
    v_share = {"atrial": 0, "mixed": rng.uniform(0.2, 0.6)}.get(spell, 1)
    run, quickening = rng.choice([1, 1, 1, 1.3, 1.3 if v_share else 3]), rng.uniform(0.75, 1.05)
    if spell == "tachycardia":
        every, chance, run = 0, chance / 2, rng.choice([4, 10])
        quickening = rng.uniform(0.27, 0.5) / (couplings[V] * intervals.mean())
    # A ventricular beat leaves the sinus node alone, and an atrial one resets it.
    pauses = {S: rng.uniform(1, min(1.35, 2 - couplings[S])), V: 2 - couplings[V]}
    delay, made = 1.0, 0
    for number, rr in enumerate(intervals):
        yield _Beat(rr * delay, N, spell)
        early = number % every == 0 and rng.random() < 0.95 if every else rng.random() < chance
        label, length = V if rng.random() < v_share else S, rng.geometric(1 / run) * early
        for place in range(length):
            share = couplings[label] * np.exp(scatter * rng.standard_normal()) * (quickening if place else 1)
            yield _Beat(max(rr * min(share, 0.86), 0.27), label, spell)
        delay, made = pauses[label] * rng.normal(1, scatter / 2) if early else 1.0, made + 1 + length
        if made >= len(intervals) and not early:
            return
