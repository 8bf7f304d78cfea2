"""How often `misaligned` marks a wrong warp, and how often a right one.

python experiments/misaligned.py DIR... [--seed 0]

Each DIR holds UCR sets, as for `analysis.py`. Curves are made from a template by a known warp, and may differ from it
in content too. The error of the warp that `register` finds is weighed by the template's squared slope. The warp is
right if that is under 0.5 % of the window, and lost if it is over 1.5 %.
The thresholds of `misaligned` were chosen on the pairs of seed 1.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from _problems import positions_from_speeds
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from ucr import read_sets

from torchfrechet import AlignmentWarning, register

PAIRS, RIGHT, LOST = 10, 0.005, 0.015

# The half waves of a warp's speed, and its fastest speed over its slowest. The last is often beyond the search's reach
WARPS = (2, 2.0), (6, 4.0), (8, 12.0)


class Pairs(NamedTuple):
    kind: str
    curves: np.ndarray  # (PAIRS, channels, length)
    templates: np.ndarray
    positions: np.ndarray  # (PAIRS, length), the true ones


def standardized(curves: np.ndarray) -> np.ndarray:
    return (curves - curves.mean(-1, keepdims=True)) / curves.std(-1, keepdims=True)


def smooth_noise(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> np.ndarray:
    return standardized(gaussian_filter1d(rng.standard_normal(shape), width))


def contents(real: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """The kind of pair, its templates, the curves before they are warped, and the noise."""
    length = real.shape[1]
    one = standardized(real[rng.choice(len(real), (PAIRS, 1))])
    yield "Copies of a real curve", one, one, 0.05
    yield "Noisy copies", one, one, 0.3
    heights = np.exp(0.3 * smooth_noise(one.shape, length / 8, rng))
    yield "Waves of other heights", one, one * heights + 0.2 * smooth_noise(one.shape, length / 10, rng), 0.05
    shape, width = (PAIRS, rng.choice([1, 4, 12]), 400), rng.uniform(2, 6)
    shared, own = smooth_noise(shape, width, rng), smooth_noise((2, *shape), width, rng)
    share = 0.35 * shape[1] ** 0.4
    yield "Features, partly each curve's own", shared + share * own[0], shared + share * own[1], 0.1
    peaks = (rng.random(shape) < 0.03) * rng.lognormal(0, 0.7, (2, *shape)) * (rng.random((2, *shape)) > 0.15)
    yield "Peaks of other heights, some missing", *standardized(gaussian_filter1d(peaks, width / 2)), 0.1
    yield "Nothing in common", *own, 0.1


def problems(real: np.ndarray, rng: np.random.Generator) -> Iterator[Pairs]:
    for waves, speed in WARPS:
        for kind, templates, unwarped, noise in contents(real, rng):
            time = np.linspace(0, 1, templates.shape[-1])
            cosines = np.cos(np.pi * np.arange(1, waves + 1)[:, None] * time[1:])
            true = positions_from_speeds(rng.standard_normal((PAIRS, waves)) @ cosines, speed)
            curves = [CubicSpline(time, y, 1)(np.interp(time, at, time)) for y, at in zip(unwarped, true, strict=True)]
            yield Pairs(kind, curves + noise * rng.standard_normal(templates.shape), templates, true)


def errors(pairs: Pairs, positions: np.ndarray) -> np.ndarray:
    return np.average(np.abs(positions - pairs.positions), 1, (np.gradient(pairs.templates, axis=-1) ** 2).sum(1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", AlignmentWarning)
    rng, rows = np.random.default_rng(options.seed), defaultdict(list)
    for _, (real, _), _ in (one for folder in options.folders for one in read_sets(folder)):
        for pairs in problems(real.double().numpy(), rng):
            result = register(pairs.curves.astype(np.float32), pairs.templates.astype(np.float32))
            rows[pairs.kind].append(np.stack([errors(pairs, result.positions.numpy()), result.misaligned]))
    print("| Marked, of pairs whose warp is | Right | Nearly right | Lost |\n" + "|---" * 4 + "|")
    for kind, parts in rows.items():
        error, marked = np.hstack(parts)
        bands = (marked[np.digitize(error, [RIGHT, LOST]) == band] for band in range(3))
        print(f"| {kind} |", " | ".join(f"{one.mean():.1%} of {len(one)}" if len(one) else "" for one in bands), "|")


if __name__ == "__main__":
    main()
