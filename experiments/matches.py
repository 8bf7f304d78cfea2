"""`find_matches` on planted shapes beside dtaidistance, on noise, on pulses and at length. Needs the `bench` extra.

python experiments/matches.py planted SET... [--seed 0]
python experiments/matches.py noise SET... [--seed 0]
python experiments/matches.py pulses RECORD...
python experiments/matches.py long SAMPLES...

A SET of the UCR archive is a folder with NAME_TRAIN.tsv, or a NAME.npz with `train` and `train_labels`. A RECORD is a
WFDB record without its suffix.
"""

import argparse
import resource
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import wfdb
from dtaidistance.subsequence.dtw import subsequence_alignment
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.stats import zscore

from torchfrechet import ecg, find_matches

COPIES = 12
PULSES = ("ABP", "PAP", "PLETH")
COLOURS = ("white", "pink", "random walk", "smooth", "smooth and white")

# The name; the background; whether gain and offset vary; whether other curves of the template's class are planted
CONDITIONS = [
    ("Copies in a random walk", "random walk", False, False),
    ("Copies, any gain and offset", "random walk", True, False),
    ("The same in smooth noise", "smooth", True, False),
    ("Other curves of the class", "random walk", False, True),
    ("The same, any gain and offset", "random walk", True, True),
]


def read_class(path: str, rng: np.random.Generator) -> np.ndarray:
    """The standardised training curves of one class of a set, shuffled. The first is the template."""
    if path.endswith(".npz"):
        curves, labels = (np.load(path)[name] for name in ("train", "train_labels"))
    else:
        table = np.loadtxt(Path(path) / f"{Path(path).name}_TRAIN.tsv")
        curves, labels = table[:, 1:], table[:, 0]
    classes, counts = np.unique(labels, return_counts=True)
    return zscore(rng.permutation(curves[labels == rng.choice(classes[counts > 1])]).astype(float), axis=1)


def make_noise(colour: str, samples: int, length: int, rng: np.random.Generator) -> np.ndarray:
    """Of about unit size over a template's `length`. Smooth noise has two or three waves in that time."""
    white = rng.normal(size=samples + length)
    if colour == "pink":
        spectrum = np.fft.rfft(white)
        return zscore(np.fft.irfft(spectrum / np.arange(1, len(spectrum) + 1) ** 0.5))[:samples]
    if colour == "random walk":
        return white[:samples].cumsum() / length**0.5
    if colour.startswith("smooth"):
        smooth = zscore(gaussian_filter1d(white, length / 15, mode="wrap"))[:samples]
        return smooth + 0.1 * rng.normal(size=samples) * colour.endswith("white")
    return white[:samples]


def plant(shapes: np.ndarray, colour: str, rng: np.random.Generator, *, rescaled: bool):
    """Bent copies at half to twice the speed, in noise that joins their ends; and each one's start and stop."""
    length = shapes.shape[1]
    parts, spans = [], []
    level = 0.0
    for index in range(COPIES):
        gap = make_noise(colour, int(length * rng.uniform(0.5, 2)), length, rng)
        gap = gap - gap[0] + level
        times = np.linspace(0, 1, round(length * 2 ** rng.uniform(-1, 1)))
        times = times + sum(rng.uniform(-0.25, 0.25) * np.sin(np.pi * k * times) / (np.pi * k) for k in (1, 2))
        copy = np.interp(times * (length - 1), np.arange(length), shapes[index % len(shapes)])
        if rescaled:
            copy = (copy - copy[0]) * 2 ** rng.uniform(-1, 1) + gap[-1]
        else:
            gap += np.linspace(0, copy[0] - gap[-1], len(gap))
        start = sum(map(len, parts)) + len(gap)
        spans.append((start, start + len(copy)))
        parts += [gap, copy]
        level = copy[-1]
    signal = np.concatenate([*parts, np.full(length // 2, level)])
    return signal + 0.1 * rng.normal(size=len(signal)), np.array(spans)


def ours(signal: np.ndarray, template: np.ndarray) -> np.ndarray:
    matches = find_matches(signal, template)
    return np.stack([matches.start.numpy(), matches.stop.numpy()], 1)


def dtaidistance(signal: np.ndarray, template: np.ndarray, *, rescaled: bool) -> np.ndarray:
    """It is told the copies' number and least length. If gain and offset vary, a moving window standardises them."""
    if rescaled:
        signal = signal - uniform_filter1d(signal, 2 * len(template))
        signal = signal / uniform_filter1d(signal**2, 2 * len(template)) ** 0.5
    found = subsequence_alignment(template, signal, use_c=True).kbest_matches(COPIES, minlength=0.4 * len(template))
    return np.array([(match.segment[0], match.segment[1] + 1) for match in found]).reshape(-1, 2)


def end_errors(found: np.ndarray, spans: np.ndarray) -> list[float]:
    """For each copy that shares over half of their union with a match: its ends' error, as a share of its length."""
    errors = []
    for start, stop in spans:
        shared = np.minimum(found[:, 1], stop) - np.maximum(found[:, 0], start)
        union = np.maximum(found[:, 1], stop) - np.minimum(found[:, 0], start)
        errors += [np.abs(match - (start, stop)).mean() / (stop - start) for match in found[shared > union / 2][:1]]
    return errors


def planted(paths: list[str], rng: np.random.Generator) -> None:
    classes = [read_class(path, rng) for path in paths]
    print(f"| {COPIES * len(paths)} planted | Search | Found | False | Error of the ends: median, mean |")
    for name, colour, rescaled, others in CONDITIONS:
        results = {"ours": [], "dtaidistance": []}
        for curves in classes:
            signal, spans = plant(curves[1:] if others else curves[:1], colour, rng, rescaled=rescaled)
            results["ours"].append((ours(signal, curves[0]), spans))
            results["dtaidistance"].append((dtaidistance(signal, curves[0], rescaled=rescaled), spans))
        for search, pairs in results.items():
            errors = [error for pair in pairs for error in end_errors(*pair)]
            false = sum(len(found) for found, _ in pairs) - len(errors)
            print(f"| {name} | {search} | {len(errors)} | {false} | {np.median(errors):.1%}, {np.mean(errors):.1%} |")


def noise(paths: list[str], rng: np.random.Generator) -> None:
    templates = [read_class(path, rng)[0] for path in paths]
    print(f"| Noise, 100 templates long | Signals with a match, of {len(paths)} | Matches |")
    for colour in COLOURS:
        counts = [len(find_matches(make_noise(colour, 100 * len(one), len(one), rng), one)) for one in templates]
        print(f"| {colour} | {np.count_nonzero(counts)} | {sum(counts)} |")


def read_pulses(path: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each pulsing channel's name and samples, and the ECG's beats on those samples.

    A channel that overflowed its 12 bits comes a second time, unwrapped.
    """
    heart = ecg.read_record(path)
    record = wfdb.rdrecord(path)
    beats = (np.asarray(ecg.average_beats(heart.signal, heart.fs).peaks) * record.fs / heart.fs).round().astype(int)
    for name, signal, gain in zip(record.sig_name, record.p_signal.T, record.adc_gain, strict=True):
        if name in PULSES:
            yield name, signal, beats
            seen = np.isfinite(signal)
            unwrapped = signal.copy()
            unwrapped[seen] = np.unwrap(signal[seen], period=2**12 / gain)
            if not np.allclose(unwrapped, signal, equal_nan=True):
                yield f"{name}, unwrapped", unwrapped, beats


def typical_cycle(signal: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Of the first twenty cycles, the one most like the others."""
    cycles = np.stack([signal[start : start + length] for start in starts[:20]])
    cycles = cycles[np.isfinite(cycles).all(1)]
    return cycles[np.corrcoef(cycles).sum(1).argmax()]


def pulses(paths: list[str], _: np.random.Generator) -> None:
    """A cycle runs from one beat to the next, and is found if it holds the middle of exactly one match."""
    print("| Record | Channel | Cycles | Found, with a template cut 0, 1/3 and 2/3 of a cycle after the beat |")
    for path in paths:
        for name, signal, beats in read_pulses(path):
            length = int(np.median(np.diff(beats)))
            whole = beats[beats + 2 * length // 3 < len(signal)]
            steady = np.abs(np.diff(whole) / length - 1) < 0.25  # a false or a missed beat gives no cycle to judge by
            shares = []
            for delay in (0, length // 3, 2 * length // 3):
                starts = whole + delay
                middles = ours(signal, typical_cycle(signal, starts, length)).mean(1)
                shares.append(np.mean(np.histogram(middles, starts)[0][steady] == 1))
            print(f"| {Path(path).name} | {name} | {steady.sum()} | {', '.join(f'{s:.1%}' for s in shares)} |")


def long(sizes: list[str], rng: np.random.Generator) -> None:
    """Give the sizes in rising order, since the peak of memory is that of the process."""
    times = np.linspace(0, 1, 200)
    template = zscore(np.sin(5 * np.pi * times**2) * np.sin(np.pi * times))
    find_matches(plant(template[None], "random walk", rng, rescaled=True)[0], template)  # compiles
    print("| Samples | Planted | Found | False | Seconds of CPU | Peak memory (kB on Linux) |")
    for samples in (int(float(size)) for size in sizes):
        signal = make_noise("random walk", samples, len(template), rng).astype(np.float32)
        spans = []
        for start in range(0, samples - 10_000 + 1, 50_000):
            part, inside = plant(template[None], "random walk", rng, rescaled=True)
            signal[start : start + len(part)] = part + signal[start]
            spans += list(start + inside)
        began = time.process_time()
        found = ours(signal, template)
        seconds = time.process_time() - began
        hits = len(end_errors(found, np.array(spans)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"| {samples} | {len(spans)} | {hits} | {len(found) - hits} | {seconds:.1f} | {peak} |")


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (planted, noise, pulses, long)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("inputs", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    tasks[arguments.task](arguments.inputs, np.random.default_rng(arguments.seed))
