"""What a few dozen records of half an hour on two leads lack, made from their own beats.

The shipped classifier also meets other leads and rates, ten-second strips, pauses, noise, bundle branch block or
fibrillation that comes and goes, and records in which the ectopic beats outnumber the normal ones.
"""

import os
import zlib
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ...ecg._internal import labelling
from .detected import DetectedRecord, N, S, V
from .disturbances import disturb
from .rhythms import compose

_MIXTURES, _STRIPS = 2, 8  # of each stretch
_COMPOSED = (150, 150, 100, 60, 30, 20, 16, 12, 8, 4)  # beats in each composed rhythm
_DISTURBED = (False, False, False, True)  # whether each disturbed excerpt has flutter in place of artefact
_FEWEST_ECTOPIC = 15  # beats, from which a crowded record can be made


class Example(NamedTuple):
    """Consecutive beats, as the network sees them, and what it should say of each."""

    features: labelling.Features
    labels: np.ndarray
    fibrillation: np.ndarray


class _Variant(NamedTuple):
    rows: np.ndarray  # which of the stretch's beats, in which order
    curves: np.ndarray
    rr: np.ndarray


@lru_cache(maxsize=128)
def examples(record: DetectedRecord, registration: bool) -> list[Example]:
    """The record and its variants, which depend on its name alone."""
    rng, found = np.random.default_rng(zlib.crc32(os.fsencode(record.name))), []
    for rows in labelling.stretches(len(record.labels)):
        labels, fibrillation = record.labels[rows], record.fibrillation[rows]
        stretch = labelling.cut_stretch(record.tracing, rows)
        for variant in _variants(rng, stretch, labels, fibrillation == 1):
            features = labelling.describe(
                labelling.Stretch(variant.curves.astype(np.float32), variant.rr), registration
            )
            found.append(Example(features, labels[variant.rows], fibrillation[variant.rows]))
        onset = labelling.TIME[stretch.qrs_onset]
        made = [compose(rng, record, onset, count) for count in _COMPOSED]
        for tracing, *truth in filter(None, [*made, *(disturb(rng, record, flutter) for flutter in _DISTURBED)]):
            cut = labelling.cut_stretch(tracing, slice(None))
            if cut.curves.shape[1] > 1 and rng.random() < 0.3:
                cut = labelling.Stretch(cut.curves[:, [rng.integers(cut.curves.shape[1])]], cut.rr)
            found.append(Example(labelling.describe(cut, registration), *truth))
    return found


def _variants(
    rng: np.random.Generator, stretch: labelling.Stretch, labels: np.ndarray, fibrillating: np.ndarray
) -> Iterator[_Variant]:
    sizes = np.ptp(stretch.curves, axis=2).mean(0)[:, None]
    curves, rr, everything = stretch.curves / np.where(sizes > 0, sizes, 1), stretch.rr, np.arange(len(labels))

    def mixed(rows: np.ndarray, intervals: np.ndarray, changed: np.ndarray | None = None) -> _Variant:
        """On other leads, and at another heart rate."""
        leads = _mixture(rng, len(sizes)) @ (curves[rows] if changed is None else changed)
        return _Variant(rows, leads, intervals * np.exp(rng.uniform(-0.15, 0.3)))

    yield _Variant(everything, curves, rr)
    for lead in rng.permutation(len(sizes))[:2]:
        rows = _part(rng, everything, 350)
        yield _Variant(rows, curves[rows][:, [lead]], rr[rows])
    for _ in range(_MIXTURES):
        rows = _part(rng, everything, 150)
        yield mixed(rows, rr[rows])

    for _ in range(2):
        rows = _part(rng, everything, 200)
        yield mixed(rows, rr[rows], _with_block(rng, stretch, curves, labels, rows))

    for ectopic in (S, S, S, V, V):
        if np.sum(labels == ectopic) >= _FEWEST_ECTOPIC:
            rows = _crowded(rng, labels == ectopic)
            rows, intervals = _in_runs(rng, rows, rr, labels == S) if ectopic == S else (rows, rr[rows])
            # A sinus node that ectopic runs have suppressed is slow to recover.
            delays = 1 + rng.choice([0, rng.uniform(0, 1.2)]) * rng.uniform(0.4, 1, len(rows))
            yield mixed(rows, intervals * np.where(labels[rows] == N, delays, 1))

    # A blocked beat doubles an interval, and an arrest leaves a long one. Neither makes the beats around it early.
    for length in (120, 60, 20):
        rows = _part(rng, everything, length)
        fewest = int(rng.integers(1, 4))
        blocked = np.cumsum(rng.integers(fewest, rng.choice([fewest + 1, 6, 20]), len(rows)))
        doubled = np.isin(np.arange(len(rows)), blocked) & (labels[rows] == N)
        yield mixed(rows, rr[rows] * np.where(doubled, rng.normal(1.98, 0.04, len(rows)), 1))
    for length in (80, 30):
        rows = _part(rng, everything, length)
        arrests = np.isin(np.arange(len(rows)), rng.integers(len(rows), size=2)) & (labels[rows] == N)
        yield mixed(rows, np.where(arrests, rng.uniform(2, 5), rr[rows]))

    if fibrillating.any():  # which in many patients is steadier than in these few
        for _ in range(2 * _MIXTURES):
            rows = _part(rng, everything[fibrillating], 300)
            usual = median_filter(np.nan_to_num(rr[rows], nan=1), 15)
            yield mixed(rows, usual * (rr[rows] / usual) ** rng.uniform(0.35, 0.8))

    if fibrillating.any() and not fibrillating.all():  # and in some it comes and goes every few seconds
        for _ in range(2 * _MIXTURES):
            spells = [_part(rng, everything[fibrillating == (k % 2)], int(rng.integers(8, 40))) for k in range(20)]
            rows = np.concatenate(spells)
            yield mixed(rows, rr[rows])

    ectopic_beats = everything[(labels == S) | (labels == V)]
    for strip in range(_STRIPS):
        length = int(rng.integers(8, 25))
        centre = rng.choice(ectopic_beats if strip % 2 and len(ectopic_beats) else everything)
        rows = _part(rng, everything[max(centre - length + 1, 0) : centre + length], length)
        yield mixed(rows, np.r_[np.nan, rr[rows[1:]]], _cut_short(rng, curves[rows]))


def _part(rng: np.random.Generator, rows: np.ndarray, length: int) -> np.ndarray:
    """At most `length` consecutive entries of `rows`."""
    return rows[rng.integers(max(len(rows) - length, 0) + 1) :][:length]


def _mixture(rng: np.random.Generator, leads: int) -> np.ndarray:
    """One lead, all of them, or new ones: any lead is close to a weighted sum of others."""
    choices = np.eye(leads)[[rng.integers(leads)]], np.eye(leads), rng.standard_normal((rng.integers(1, 4), leads))
    return choices[rng.integers(len(choices))]


def _crowded(rng: np.random.Generator, ectopic: np.ndarray) -> np.ndarray:
    """The rows of the ectopic beats, each with the beat after it, and without most of the normal rhythm between."""
    before = np.r_[ectopic[1:], False] & (rng.random(len(ectopic)) < rng.uniform(0, 0.4))
    return _part(rng, np.flatnonzero(ectopic | np.r_[False, ectopic[:-1]] | before), 120)


def _in_runs(
    rng: np.random.Generator, rows: np.ndarray, rr: np.ndarray, ectopic: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and intervals if the `ectopic` beats start runs, which their neighbours of that kind make up."""
    lengths = rng.geometric(1 / rng.uniform(1, 6), len(rows))
    rows, others = np.repeat(rows, np.where(ectopic[rows], lengths, 1)), np.flatnonzero(ectopic)
    intervals = rr[rows]
    if rng.random() < 0.6:  # one focus keeps its own time
        usual = np.nanmedian(rr[others])
        intervals[ectopic[rows]] = usual * rng.normal(1, rng.uniform(0.01, 0.06), ectopic[rows].sum())
    added = np.flatnonzero(np.diff(rows) == 0) + 1
    rows[added] = others[(np.searchsorted(others, rows[added]) + rng.integers(-8, 9, len(added))) % len(others)]
    return rows, intervals


def _with_block(
    rng: np.random.Generator, stretch: labelling.Stretch, curves: np.ndarray, labels: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The beats in `rows` with a bundle branch block that comes and goes: runs with the same P, and a wider QRS."""
    normal, samples = stretch.mean(curves, stretch.normal), np.arange(curves.shape[2])
    since = (samples - stretch.qrs_onset).clip(0)
    late = np.stack([np.interp(samples - np.minimum(rng.uniform(0.3, 0.5) * since, 8), samples, x) for x in normal])
    wide = (np.eye(len(normal)) / 2 + 0.6 * rng.standard_normal((len(normal), len(normal)))) @ late
    if np.any(labels == V) and rng.random() < 0.5:
        wide = np.roll(curves[rng.choice(np.flatnonzero(labels == V))], 2, axis=1)
    runs = np.repeat(np.arange(len(rows)), rng.integers(4, 30, len(rows)))[: len(rows)]
    blocked = (rng.random(len(rows)) < rng.uniform(0.2, 1))[runs] & (labels[rows] <= S)
    change = rng.uniform(0.6, 1) * (since / 3).clip(max=1) * (wide - normal)
    peak_delay = rng.integers(4)
    changed = curves[rows]
    changed[blocked] = (changed[blocked] + change)[..., (samples + peak_delay).clip(max=samples[-1])]
    return changed


def _cut_short(rng: np.random.Generator, curves: np.ndarray) -> np.ndarray:
    """The record's ends may take the first beat's P wave and the last one's T wave."""
    samples, reach = np.arange(curves.shape[2]), curves.shape[2] // 2 - 8
    curves[0] = curves[0][:, samples.clip(min=rng.integers(-reach, reach))]
    curves[-1] = curves[-1][:, samples.clip(max=samples[-1] - rng.integers(-reach, reach))]
    return curves
