"""What a few dozen records of half an hour on two leads lack, made from their own beats.

The shipped classifier also meets other leads and rates, ten-second strips, pauses, and records in which the ectopic
beats outnumber the normal ones.
"""

import os
import zlib
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ...ecg import labelling
from .detected import DetectedRecord, N, S, V

_MIXTURES, _STRIPS = 3, 6  # of each stretch
_FEWEST_ECTOPIC = 15  # beats, from which a crowded record can be made


class Example(NamedTuple):
    """Consecutive beats, as the network sees them, and what it should say of each."""

    features: labelling.Features
    labels: np.ndarray
    fibrillation: np.ndarray


class _Variant(NamedTuple):
    rows: np.ndarray  # which of the stretch's beats, in which order
    leads: np.ndarray  # (new leads, leads): how the leads are mixed
    rr: np.ndarray


@lru_cache(maxsize=128)
def examples(record: DetectedRecord, registration: bool) -> list[Example]:
    """The record and its variants, which depend on its name alone."""
    rng, found = np.random.default_rng(zlib.crc32(os.fsencode(record.name))), []
    for rows in labelling.stretches(len(record.labels)):
        stretch = labelling.cut_stretch(record.tracing, rows)
        labels, fibrillation = record.labels[rows], record.fibrillation[rows]
        sizes = np.ptp(stretch.curves, axis=2).mean(0)[:, None]
        curves = stretch.curves / np.where(sizes > 0, sizes, 1)
        for variant in _variants(rng, stretch.rr, labels, fibrillation == 1, len(sizes)):
            made = labelling.Stretch(variant.leads.astype(np.float32) @ curves[variant.rows], variant.rr)
            features = labelling.describe(made, registration)
            found.append(Example(features, labels[variant.rows], fibrillation[variant.rows]))
    return found


def _variants(
    rng: np.random.Generator, rr: np.ndarray, labels: np.ndarray, fibrillating: np.ndarray, leads: int
) -> Iterator[_Variant]:
    everything = np.arange(len(rr))

    def mixed(rows: np.ndarray, intervals: np.ndarray) -> _Variant:
        return _Variant(rows, _mixture(rng, leads), intervals * np.exp(rng.uniform(-0.15, 0.3)))

    yield _Variant(everything, np.eye(leads), rr)
    for lead in rng.permutation(leads)[:2]:
        rows = _part(rng, everything, 350)
        yield _Variant(rows, np.eye(leads)[[lead]], rr[rows])
    for _ in range(_MIXTURES):
        rows = _part(rng, everything, 150)
        yield mixed(rows, rr[rows])

    for ectopic in (S, V):
        if np.sum(labels == ectopic) >= _FEWEST_ECTOPIC:
            rows = _crowded(rng, labels == ectopic, in_runs=ectopic == S)
            # A sinus node that ectopic runs have suppressed is slow to recover.
            delays = 1 + rng.choice([0, rng.uniform(0, 1.2)]) * rng.uniform(0.4, 1, len(rows))
            yield mixed(rows, rr[rows] * np.where(labels[rows] == N, delays, 1))

    # A blocked beat doubles an interval, and makes no beat around it early.
    rows = _part(rng, everything, 80)
    blocked = (labels[rows] == N) & (rng.random(len(rows)) < rng.uniform(0.02, 0.3))
    yield mixed(rows, rr[rows] * np.where(blocked, rng.uniform(1.7, 2.2, len(rows)), 1))

    if fibrillating.any():  # which in many patients is steadier than in these few
        for _ in range(2 * _MIXTURES):
            rows = _part(rng, everything[fibrillating], 300)
            usual = median_filter(np.nan_to_num(rr[rows], nan=1), 15)
            yield mixed(rows, usual * (rr[rows] / usual) ** rng.uniform(0.35, 0.8))

    ectopic_beats = everything[(labels == S) | (labels == V)]
    for strip in range(_STRIPS):
        length = rng.integers(8, 25)
        centre = rng.choice(ectopic_beats if strip % 2 and len(ectopic_beats) else everything)
        rows = _part(rng, everything[max(centre - length + 1, 0) : centre + length], length)
        yield mixed(rows, np.r_[np.nan, rr[rows[1:]]])


def _part(rng: np.random.Generator, rows: np.ndarray, length: int) -> np.ndarray:
    """At most `length` consecutive entries of `rows`."""
    return rows[rng.integers(max(len(rows) - length, 0) + 1) :][:length]


def _mixture(rng: np.random.Generator, leads: int) -> np.ndarray:
    """One lead, all of them, or new ones: any lead is close to a weighted sum of others."""
    choices = np.eye(leads)[[rng.integers(leads)]], np.eye(leads), rng.standard_normal((rng.integers(1, 4), leads))
    return choices[rng.integers(len(choices))]


def _crowded(rng: np.random.Generator, ectopic: np.ndarray, in_runs: bool) -> np.ndarray:
    """The rows of the ectopic beats, each with the beat after it, and without most of the normal rhythm between."""
    kept = ectopic | np.r_[False, ectopic[:-1]] | (np.r_[ectopic[1:], False] & (rng.random(len(ectopic)) < 0.25))
    rows, others = _part(rng, np.flatnonzero(kept), 120), np.flatnonzero(ectopic)
    if not in_runs:
        return rows
    lengthened = ectopic[rows] & (rng.random(len(rows)) < rng.random())
    rows = np.repeat(rows, np.where(lengthened, rng.integers(1, 5, len(rows)), 1))
    added = np.flatnonzero(np.diff(rows) == 0) + 1
    rows[added] = others[(np.searchsorted(others, rows[added]) + rng.integers(-8, 9, len(added))) % len(others)]
    return rows
