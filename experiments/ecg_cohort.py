"""Time the mean beats of twelve-lead, ten-second records beside Rlign's median beats, on one thread.

python experiments/ecg_cohort.py DATA [--folder ludb] [--records 100] [--rounds 3]

The folder, within DATA, holds WFDB records of one length and rate, such as those of LUDB or PTB-XL.
Rlign needs `pip install --no-deps rlign`, and neurokit2 and scikit-learn.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from rlign import Rlign
from threadpoolctl import threadpool_limits

from torchfrechet import ecg

PEER = "Rlign, median beats"


def contestants(fs: int) -> dict[str, Callable[[np.ndarray], object]]:
    def rlign(**options: str) -> Callable[[np.ndarray], object]:
        return Rlign(sampling_rate=fs, num_workers=1, agg_beat="median", **options).transform

    def with_intervals(signals: np.ndarray) -> object:
        return [one.intervals for one in ecg.average_records(signals, fs) if isinstance(one, ecg.BeatAverage)]

    return {
        PEER: rlign(),
        "Rlign, beats stretched evenly": rlign(scale_method="linear"),
        "Rlign, beats not aligned": rlign(scale_method="identity"),
        "average_records": lambda signals: list(ecg.average_records(signals, fs)),
        "average_records, with intervals": with_intervals,
        "average_beats": lambda signals: [ecg.average_beats(signal, fs) for signal in signals],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--folder", default="ludb")
    parser.add_argument("--records", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=3, help="each contestant's best round counts")
    options = parser.parse_args()
    headers = sorted((options.data / options.folder).rglob("*.hea"))[: options.records]
    if not headers:
        parser.error(f"{options.data / options.folder} must hold WFDB records, as from physionet.org/content/ludb")
    records = [ecg.read_record(header) for header in headers]
    signals, fs = np.stack([record.signal for record in records]), round(records[0].fs)

    torch.set_num_threads(1)
    runs, best = contestants(fs), dict[str, float]()
    with threadpool_limits(1):
        for name, run in [*runs.items()] * options.rounds:
            run(signals[:2])  # imports and compiles
            start = time.process_time()
            run(signals)
            best[name] = min(best.get(name, np.inf), (time.process_time() - start) / len(signals))
    print(f"| {len(signals)} records at {fs} Hz | Processor ms a record | Over Rlign's |\n|---|---|---|")
    for name, seconds in best.items():
        print(f"| {name} | {1000 * seconds:.1f} | {seconds / best[PEER]:.2f} |")


if __name__ == "__main__":
    main()
