"""Count the leads that are lost, and the other signals that are kept, when a file's channels have no names.

python experiments/ecg_channels.py DATA

DATA holds WFDB records in a folder for each database, and the noise of the MIT-BIH Noise Stress Test in nstdb. Any of
mitdb, svdb, qtdb, ludb, chapman and ptbxl500 are used, and awkward for bedside records with pressure and breathing.
"""

import argparse
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import wfdb

from torchfrechet import ecg

SECONDS = 120
BEDSIDE = ("ABP", "PAP", "PLETH", "RESP")


def kept(signal: np.ndarray, fs: float) -> np.ndarray:
    """Which rows are read from a file that holds `signal` and no names."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "unnamed.npy"), signal)
        leads = ecg.read_record(Path(folder, "unnamed.npy"), fs=fs).leads
    return np.isin([f"ch{row + 1}" for row in range(len(signal))], leads)


def report_leads(folder: Path) -> None:
    records = [ecg.read_record(path, stop=SECONDS) for path in sorted(folder.rglob("*.hea"))]
    with warnings.catch_warnings(record=True, action="always") as caught:
        # A constant column is passed over before any signal is judged.
        found = np.concatenate([kept(one.signal, one.fs)[np.nanstd(one.signal, axis=1) > 0] for one in records])
    print(f"{folder.name}: lost {np.sum(~found)} of {len(found):,} leads, with {len(caught)} warnings")


def report_noise(data: Path) -> None:
    """The second lead of MIT-BIH under noise, whose level is set as in the stress test; and the noise as a third."""
    rng = np.random.default_rng(0)
    records = [ecg.read_record(path, stop=SECONDS).signal for path in sorted((data / "mitdb").glob("*.hea"))]
    for name in ("em", "ma"):
        noises = ecg.read_record(data / "nstdb" / name).signal
        for decibels in (0, -6):
            found = []
            for clean, noisy in records:
                start = rng.integers(noises.shape[1] - len(noisy))
                added, alone = noises[:, start : start + len(noisy)]
                size = np.median(np.ptp(noisy.reshape(SECONDS // 2, -1), axis=1)) / np.sqrt(8) / 10 ** (decibels / 20)
                found.append(kept(np.stack([clean, noisy + size * added / added.std(), alone]), 360))
            lost, noise = np.sum(~np.array(found)[:, :2]), np.array(found)[:, 2].sum()
            print(
                f"{name} at {decibels} dB: lost {lost} of {2 * len(found)} leads, kept {noise} of {len(found)} noises"
            )


def report_bedside(folder: Path) -> None:
    for name in ("041s", "03700181", "v102s"):
        record = wfdb.rdrecord(str(folder / name))
        found = kept(record.p_signal.T, record.fs)
        kinds = Counter((signal in BEDSIDE, bool(one)) for signal, one in zip(record.sig_name, found, strict=True))
        others = kinds[True, True] + kinds[True, False]
        print(f"{name}: lost {kinds[False, False]} leads, kept {kinds[True, True]} of {others} other signals")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    for name in ("mitdb", "svdb", "qtdb", "ludb", "chapman", "ptbxl500"):
        if (data / name).is_dir():
            report_leads(data / name)
    warnings.simplefilter("ignore", UserWarning)  # from here on, something is to be left out
    if (data / "mitdb").is_dir() and (data / "nstdb").is_dir():
        report_noise(data)
    if (data / "awkward").is_dir():
        report_bedside(data / "awkward")


if __name__ == "__main__":
    main()
