"""`register` beside DTW, on real curves against warped, noisy copies of themselves. Needs the `bench` extra.

python experiments/pairs.py DIR... [--seed 0]

Each DIR holds UCR sets, as for `analysis.py`. A pair's error is the mean distance in samples from the true warp,
weighed by the template's squared slope. The pair is lost if that exceeds 1.5 % of the window.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from _problems import positions_from_speeds
from dtaidistance import dtw
from scipy.interpolate import CubicSpline
from ucr import read_sets

from torchfrechet import AlignmentWarning, register

# The half waves of a warp's speed, its fastest over its slowest, and the noise in standard deviations of the curve
CONDITIONS = {"mild": (2, 1.5, 0.05), "strong": (2, 3, 0.05), "winding": (6, 4, 0.05), "noisy": (3, 2, 0.3)}
PAIRS, LOST = 10, 0.015


def by_dtw(curve: np.ndarray, template: np.ndarray) -> np.ndarray:
    """The middle of the curve's samples that the path pairs with each of the template's."""
    rows, columns = np.array(dtw.warping_path_fast(template, curve)).T
    return np.bincount(rows, columns) / np.bincount(rows) / (len(curve) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", AlignmentWarning)
    rng, rows = np.random.default_rng(options.seed), defaultdict(list)
    for _, (real, _), _ in (one for folder in options.folders for one in read_sets(folder)):
        time = np.linspace(0, 1, real.shape[1])
        for name, (waves, speed, noise) in CONDITIONS.items():
            templates = real.double().numpy()[rng.choice(len(real), PAIRS)]
            templates = (templates - templates.mean(1, keepdims=True)) / templates.std(1, keepdims=True)
            cosines = np.cos(np.pi * np.arange(1, waves + 1)[:, None] * time[1:])
            true = positions_from_speeds(rng.standard_normal((PAIRS, waves)) @ cosines, speed)
            curves = [CubicSpline(time, y)(np.interp(time, at, time)) for y, at in zip(templates, true, strict=True)]
            curves = curves + noise * rng.standard_normal(templates.shape)
            result, weights = register(curves, templates), np.gradient(templates, axis=1) ** 2
            found = result.positions.numpy(), np.stack(list(map(by_dtw, curves, templates)))
            errors = np.stack([np.average(np.abs(one - true), 1, weights) for one in found])
            rows[name].append(np.vstack([errors * (len(time) - 1), errors > LOST]))
    print("| Condition | Pairs | Median error: ours, DTW's | Lost: ours, DTW's |")
    for name, parts in rows.items():
        ours, theirs, lost, their_lost = np.hstack(parts)
        errors, losses = f"{np.median(ours):.2f}, {np.median(theirs):.2f}", f"{lost.sum():.0f}, {their_lost.sum():.0f}"
        print(f"| {name} | {len(ours)} | {errors} | {losses} |")


if __name__ == "__main__":
    main()
