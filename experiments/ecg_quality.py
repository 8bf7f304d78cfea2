"""Count the flags that PTB-XL's records get as they are, and after a fault is put into them.

python experiments/ecg_quality.py FOLDER

FOLDER holds PTB-XL from PhysioNet, whole or in part, with its records at 100 Hz. A record is clean if the database
notes no drift, noise or electrode problem in it.
"""

import argparse
import csv
from collections import Counter
from pathlib import Path

import numpy as np

from torchfrechet import ecg

FS = 100
LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
NOTES = ("baseline_drift", "static_noise", "burst_noise", "electrodes_problems")
DAMAGED = 100  # clean records that each fault is put into


def damaged(signal: np.ndarray, fault: str, lead: int, rng: np.random.Generator) -> np.ndarray:
    signal = signal.copy()
    if fault == "noisy":
        signal[lead] = 0.1 * rng.standard_normal(signal.shape[1])
    elif fault == "clipped":  # at half its height
        level = np.median(signal[lead])
        reach = np.abs(signal[lead] - level).max() / 2
        signal[lead] = signal[lead].clip(level - reach, level + reach)
    elif fault == "detached":
        signal[lead, : 4 * FS] = 0.002 * rng.standard_normal(4 * FS)
    else:  # I is inverted, II and III change places, and so do aVR and aVL
        signal[:5] = -signal[0], signal[2], signal[1], signal[4], signal[3]
    return signal


def flags(signals: list[np.ndarray]) -> list[set[str]]:
    """The names of each record's flags."""
    found = []
    for average in ecg.average_records(signals, FS):
        if isinstance(average, ValueError):
            found.append({"refused"})
        else:
            raised = average.lead_flags | {"swapped": average.arms_swapped(LEADS)}
            found.append({name for name, where in raised.items() if np.any(where)})
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not (folder / "ptbxl_database.csv").is_file():
        parser.error(f"{folder} must hold ptbxl_database.csv, from physionet.org/content/ptb-xl")
    signals: dict[str, list[np.ndarray]] = {"clean": [], "noted": []}
    with (folder / "ptbxl_database.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if (folder / f"{row['filename_lr']}.hea").is_file():
                kind = "noted" if any(row[note].strip() for note in NOTES) else "clean"
                signals[kind].append(ecg.read_record(folder / row["filename_lr"]).signal)
    for kind, some in signals.items():
        found = flags(some)
        counts = Counter(name for names in found for name in names)
        print(f"{kind}: {sum(map(bool, found))} of {len(found)} flagged, {dict(counts)}")
    rng = np.random.default_rng(0)
    for fault in ("noisy", "clipped", "detached", "swapped"):
        found = flags([damaged(signal, fault, rng.integers(12), rng) for signal in signals["clean"][:DAMAGED]])
        print(f"made {fault}: {sum(fault in names for names in found)} of {len(found)} flagged so")


if __name__ == "__main__":
    main()
