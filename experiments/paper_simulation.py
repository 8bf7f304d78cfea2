"""Tabulate the errors of the paper's simulation.

torchfrechet test --config configs/simulation.yaml
python experiments/paper_simulation.py runs/simulation/version_0/errors.csv
"""

import argparse
from pathlib import Path

import numpy as np

ESTIMATORS = ("euclidean", "procrustes", "smoothed", "default")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("errors", type=Path)
    rows = np.genfromtxt(parser.parse_args().errors, delimiter=",", names=True, dtype=None, encoding="utf-8")
    for measure in ("mse", "shape_mse"):
        print(f"\nMedian {measure}, in thousandths")
        print("| σ / sd(f) | Euclidean | Procrustes | Smoothed | Default | Smoothed / Procrustes | Smoothed wins |")
        print("|---" * 7 + "|")
        for sigma in np.unique(rows["sigma"]):
            errors = {
                name: rows[measure][(rows["sigma"] == sigma) & (rows["estimator"] == name)] for name in ESTIMATORS
            }
            cells = [f"{1000 * np.median(values):.2f}" for values in errors.values()]
            ratio = np.median(errors["smoothed"]) / np.median(errors["procrustes"])
            wins = errors["smoothed"] < errors["procrustes"]
            print(f"| {sigma:g} | {' | '.join(cells)} | {ratio:.2f} | {wins.sum()} of {len(wins)} |")


if __name__ == "__main__":
    main()
