"""What is reported from the labels: on Holter records, on ten seconds of twelve leads, and on a day.

python experiments/ecg_labels.py DATA holter [--runs runs]
python experiments/ecg_labels.py DATA strips
python experiments/ecg_labels.py DATA cost [--record 100] [--hours 24]

DATA holds the folders chapman, mitdb and svdb. experiments/classifier.py trains and scores the model itself, and
`holter` reads each record with the weights of its fold that did not learn from that record.
"""

import argparse
import csv
import resource
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from classifier import database, held_out_weights
from ecg_scale import join

from torchfrechet import ecg
from torchfrechet.ecg._internal import BEAT_SYMBOLS, CLASSES, cut_beats, labelling, read_annotations

PAUSE = 2.0  # s


def rows_of(times: np.ndarray, flags: np.ndarray, fewest: int) -> np.ndarray:
    """`(rows, 2)`: the times of the first and last beat of each row of at least so many flagged ones."""
    first, stop = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    return np.c_[times[first], times[stop - 1]][stop - first >= fewest]


def met(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How many of `spans` overlap one of `others`, and how many there are. Both are in the order of time."""
    begun, ended = np.searchsorted(others[:, 0], spans[:, 1]), np.searchsorted(others[:, 1], spans[:, 0], "right")
    return np.array([np.sum(begun > ended), len(spans)])


def count_events(header: Path, weights: Path) -> dict[str, np.ndarray]:
    """For each figure of the table, this record's part and whole."""
    record = ecg.read_record(header)
    average = ecg.average_beats(record.signal, record.fs, weights=weights)
    samples, symbols = read_annotations(header, "atr", record.fs)
    classes = np.select([np.isin(symbols, list(members)) for members in CLASSES.values()], list(CLASSES), "")
    beats = np.isin(symbols, BEAT_SYMBOLS)
    marks, classes, times = samples[beats] / record.fs, classes[beats], average.peaks / record.fs
    counts = {}
    for label in "VS":
        called = rows_of(times, average.labels == label, 3)
        counts[f"{label} runs found"] = met(rows_of(marks, classes == label, 3), called)
        counts[f"{label} runs right"] = met(called, rows_of(marks, classes == label, 2))
    if "[" not in symbols:  # ventricular flutter has no marked beats
        pauses = np.c_[marks[:-1] + 0.5, marks[1:] - 0.5]
        counts["pauses found"] = met(pauses[np.diff(marks) > PAUSE + 0.05], average.pauses)
        counts["pauses right"] = met(average.pauses, pauses[np.diff(marks) > PAUSE - 0.05])
        counts["rate within 2"] = np.array([abs(average.heart_rate - 60 / np.diff(marks).mean()) <= 2, 1])
    ventricular = classes[np.searchsorted((marks[1:] + marks[:-1]) / 2, times)] == "V"
    inside = np.bincount(average.group[ventricular & (average.group >= 0)], minlength=len(average.means))
    counts["V beats in other means"] = np.array([inside[2 * inside < average.counts].sum(), ventricular.sum()])
    counts["time unanalysed"] = np.array([np.diff(average.unanalysed).sum(), record.signal.shape[1] / record.fs])
    return counts


def score_holters(data: Path, runs: Path) -> None:
    totals: dict[str, Counter] = defaultdict(Counter)
    for name, weights in held_out_weights(runs).items():
        header = data / f"{name if '/' in name else f'mitdb/{name}'}.hea"
        for figure, counts in count_events(header, weights).items():
            totals[database(name)][figure] += counts
    for part, figures in totals.items():
        print(part, *(f"{name}: {some:.0f} of {whole:.0f}" for name, (some, whole) in figures.items()), sep="\n  ")


def score_strips(folder: Path) -> None:
    """For each rhythm that Chapman's physicians named, in how many records most beats are found to fibrillate."""
    found = defaultdict(list)
    with (folder / "machine.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            record = ecg.read_record(folder / row["record"])
            tracing = cut_beats(record.signal, record.fs).tracing
            found[row["Rhythm"]].append(tracing is not None and tracing.fibrillation.mean() > 0.5)
    for rhythm, called in sorted(found.items()):
        print(f"{rhythm}: fibrillation in {sum(called)} of {len(called)} records")


def measure_cost(header: Path, hours: float) -> None:
    """The processor time that the labels take of reading and averaging one record repeated."""
    demo = ecg.demo_record()
    ecg.average_beats(demo.signal[:, :10_000], demo.fs)  # compiles the kernels, if need be
    with tempfile.TemporaryDirectory() as folder:
        path = join([header], hours, Path(folder) / "long")
        clock = [time.process_time()]
        record = ecg.read_record(path)
        average = ecg.average_beats(record.signal, record.fs)
        clock.append(time.process_time())
        assert average.tracing is not None
        labelling.judge(average.tracing)
        clock.append(time.process_time())
    averaging, labels = np.diff(clock)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{len(average.peaks):,} beats: {averaging:.1f} s of CPU to read and average, {labels:.1f} s for labels")
    print(f"{peak / 1e9:.2f} GB at the peak")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("table", choices=["holter", "strips", "cost"])
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="as for experiments/classifier.py")
    parser.add_argument("--record", default="100", help="of MIT-BIH; this one is quick to average")
    parser.add_argument("--hours", type=float, default=24)
    options = parser.parse_args()
    if options.table == "holter":
        score_holters(options.data, options.runs)
    elif options.table == "strips":
        score_strips(options.data / "chapman")
    else:
        measure_cost(options.data / f"mitdb/{options.record}.hea", options.hours)


if __name__ == "__main__":
    main()
