"""Fit the weights by which a signal is judged to be noise and no ECG, and test them on other records.

python experiments/fit_noise_weights.py DATA

DATA holds PhysioNet's databases in the folders mitdb, svdb, qtdb, ludb, chapman and nstdb. Every other record, and the
first half of each noise, is for fitting. Copy the printed constants to torchfrechet/ecg/_beats/plausibility.py.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression

from torchfrechet import ecg
from torchfrechet.ecg._internal import noise_signs

PIECES = {"mitdb": 12, "svdb": 4, "qtdb": 3, "ludb": 4, "chapman": 2}  # from each record
NOISES = ("bw", "em", "ma")
# The shares of the ECG that are not warned of, and not refused. A fifth of it lies under heavy noise.
UNDOUBTED, UNREFUSED = 0.98, 0.996
Example = tuple[str, np.ndarray, float]  # a kind, a signal and its sampling rate


def piece(signal: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """A random stretch of one lead or, one time in four, of all."""
    start = rng.integers(max(signal.shape[1] - length, 0) + 1)
    return signal[slice(None) if rng.random() < 0.25 else [rng.integers(len(signal))], start : start + length]


def examples(data: Path, half: int) -> Iterator[Example]:
    rng = np.random.default_rng(half)
    noises = {name: np.array_split(ecg.read_record(data / "nstdb" / name).signal, 2, axis=1)[half] for name in NOISES}
    for name, noise in noises.items():
        for seconds in rng.choice([10, 30], 200):
            yield name, piece(noise, 360 * seconds, rng), 360
    for fs in rng.choice([100, 360, 1000], 200):
        white = piece(rng.standard_normal((2, 30 * fs)), fs * rng.choice([10, 30]), rng)
        yield "random", white.cumsum(1) if rng.random() < 0.5 else white, fs
    for database, pieces in PIECES.items():
        for header in sorted((data / database).glob("*.hea"))[half::2]:
            record = ecg.read_record(header)
            for seconds in rng.choice([10, 30], pieces):
                signal = piece(record.signal, round(record.fs * seconds), rng)
                if np.ptp(signal) > 0:
                    yield "ECG", signal, record.fs
                if database == "mitdb":  # at 6 dB, by the stress test's measure
                    noise = piece(noises[rng.choice(NOISES)], signal.shape[1], rng)[:1]
                    size = np.median(np.ptp(signal[:1].reshape(seconds // 2, -1), axis=1)) / np.sqrt(8) / 2
                    yield "noisy ECG", signal[:1] + size * noise / noise.std(), 360


def measure(data: Path, half: int) -> tuple[np.ndarray, np.ndarray]:
    """The kinds and signs of the examples. Those without beats are refused before any weighing."""
    found = [(kind, noise_signs(signal, float(fs))) for kind, signal, fs in examples(data, half)]
    kinds, signs = zip(*(pair for pair in found if pair[1] is not None), strict=True)
    return np.array(kinds), np.array(signs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    kinds, signs = measure(data, 0)
    is_ecg = np.char.endswith(kinds, "ECG")
    model = LogisticRegression(C=100, class_weight="balanced", max_iter=2000).fit(signs, ~is_ecg)
    weights, intercept = model.coef_[0].round(2), model.intercept_[0].round(2)
    doubted, refused = np.quantile(signs[is_ecg] @ weights + intercept, [UNDOUBTED, UNREFUSED]).round(1)
    print(f"_WEIGHTS = {tuple(weights.tolist())}\n_INTERCEPT = {intercept}\n_DOUBTED = {doubted}\n_REFUSED = {refused}")

    kinds, signs = measure(data, 1)
    for kind in dict.fromkeys(kinds):
        odds = signs[kinds == kind] @ weights + intercept
        warned = np.sum((odds > doubted) & (odds <= refused))
        print(f"{kind}: {np.sum(odds > refused)} refused and {warned} warned of, of {len(odds)} with beats")


if __name__ == "__main__":
    main()
