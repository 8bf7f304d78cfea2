"""The shipped labels away from half-hour Holter records: on ten seconds of twelve leads, and on a day.

python experiments/ecg_labels.py DATA strips
python experiments/ecg_labels.py DATA cost [--record 100] [--hours 24]

DATA holds the folders chapman and mitdb. experiments/classifier.py trains and scores the model itself.
"""

import argparse
import csv
import resource
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from ecg_scale import join

from torchfrechet import ecg
from torchfrechet.ecg._internal import cut_beats, labelling


def score_strips(folder: Path) -> None:
    """For each rhythm that Chapman's physicians named, in how many records most beats are found to fibrillate."""
    found = defaultdict(list)
    with (folder / "machine.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            record = ecg.read_record(folder / row["record"])
            tracing = labelling.with_fibrillation(cut_beats(record.signal, record.fs))
            found[row["Rhythm"]].append(tracing is not None and tracing.fibrillation.mean() > 0.5)
    for rhythm, called in sorted(found.items()):
        print(f"{rhythm}: fibrillation in {sum(called)} of {len(called)} records")


def measure_cost(header: Path, hours: float) -> None:
    """The processor time that the labels add to reading and averaging one record repeated."""
    demo = ecg.demo_record()
    _ = ecg.average_beats(demo.signal[:, :10_000], demo.fs).labels  # compiles the kernels, if need be
    with tempfile.TemporaryDirectory() as folder:
        path = join([header], hours, Path(folder) / "long")
        clock = [time.process_time()]
        record = ecg.read_record(path)
        average = ecg.average_beats(record.signal, record.fs)
        clock.append(time.process_time())
        beats = len(average.labels)
        clock.append(time.process_time())
        assert average.tracing is not None
        labelling.find_fibrillation(average.tracing)
        clock.append(time.process_time())
    averaging, labels, fibrillation = np.diff(clock)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{beats:,} beats: {averaging:.1f} s of CPU to read and average, {fibrillation:.1f} s of it for fibrillation")
    print(f"labels: {labels:.1f} s, or {100 * labels / averaging:.0f} % more; {peak / 1e9:.2f} GB at the peak")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("table", choices=["strips", "cost"])
    parser.add_argument("--record", default="100", help="of MIT-BIH; this one is quick to average")
    parser.add_argument("--hours", type=float, default=24)
    options = parser.parse_args()
    if options.table == "strips":
        score_strips(options.data / "chapman")
    else:
        measure_cost(options.data / f"mitdb/{options.record}.hea", options.hours)


if __name__ == "__main__":
    main()
