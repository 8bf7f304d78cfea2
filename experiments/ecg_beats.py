"""Measure beat detection, grouping, the default window and the refusal of noise against cardiologists' labels.

python experiments/ecg_beats.py DATA

DATA holds PhysioNet's databases in the folders mitdb, ludb, qtdb and nstdb. All but the first may be missing.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import wfdb
from tqdm import tqdm
from wfdb.processing import compare_annotations

from torchfrechet import ecg
from torchfrechet.ecg._internal import cut_beats

BEATS, VENTRICULAR, SUPRAVENTRICULAR = list("NLRBAaJSVrFejnE/fQ?"), list("VE"), list("NLRejAaJS")
TOLERANCE = 0.15  # s


def label_of(peaks: np.ndarray, samples: np.ndarray, symbols: np.ndarray, fs: float) -> np.ndarray:
    """The symbol of the labelled beat that each peak matches, one to one, or ""."""
    matches = compare_annotations(samples, peaks, round(TOLERANCE * fs)).matching_sample_nums
    labels = np.full(len(peaks), "")
    labels[matches[matches >= 0]] = symbols[matches >= 0]
    return labels


def count_record(header: Path) -> Counter[str]:
    record, marks = ecg.read_record(header), wfdb.rdann(str(header.with_suffix("")), "atr")
    symbols = np.array(marks.symbol)
    flutter = np.sort(marks.sample[np.isin(symbols, ["[", "]"])])
    samples, symbols = marks.sample[np.isin(symbols, BEATS)], symbols[np.isin(symbols, BEATS)]
    beats = cut_beats(record.signal, record.fs)

    counts = Counter(labelled=len(samples), groups=int(beats.group.max() + 1), placed=int((beats.group >= 0).sum()))
    for leads, peaks in {
        "first lead": ecg.detect_beats(record.signal[0], record.fs),
        "both leads": beats.peaks,
    }.items():
        labels = label_of(peaks, samples, symbols, record.fs)
        counts[f"{leads} found"] = len(peaks)
        counts[f"{leads} true"] = int((labels != "").sum())
        counts[f"{leads} flutter"] = int(((labels == "") & (np.searchsorted(flutter, peaks) % 2 == 1)).sum())
    for group in range(counts["groups"]):
        members = labels[beats.group == group]
        counts["mixed"] += int(min(np.isin(members, kind).sum() for kind in (VENTRICULAR, SUPRAVENTRICULAR)))
    return counts


def report_mitdb(folder: Path) -> None:
    records = {header.stem: count_record(header) for header in tqdm(sorted(folder.glob("*.hea")), disable=None)}
    total = sum(records.values(), Counter[str]())
    print(f"MIT-BIH: {len(records)} records, {total['labelled']:,} labelled beats")
    for leads in ("both leads", "first lead"):
        true, found = total[f"{leads} true"], total[f"{leads} found"]
        print(
            f"  {leads}: sensitivity {true / total['labelled']:.2%}, positive predictivity "
            f"{true / (found - total[f'{leads} flutter']):.2%} ({true / found:.2%} counting flutter)"
        )
    placed = {name: counts["placed"] / counts["both leads found"] for name, counts in records.items()}
    mixed = {name: counts["mixed"] / counts["placed"] for name, counts in records.items()}
    groups = [counts["groups"] for counts in records.values()]
    least, most = min(placed, key=placed.__getitem__), max(mixed, key=mixed.__getitem__)
    print(f"  placed: {total['placed'] / total['both leads found']:.2%} (least: {placed[least]:.1%} in {least})")
    print(f"  mixed: {total['mixed'] / total['placed']:.3%} of placed beats (most: {mixed[most]:.1%} in {most})")
    print(f"  groups: median {np.median(groups):g}, at most {max(groups)}")


def report_window(folder: Path, annotator: str) -> None:
    counts = Counter[str]()
    for header in sorted(folder.glob("*.hea")):
        record, marks = ecg.read_record(header), wfdb.rdann(str(header.with_suffix("")), annotator)
        beats, symbols = cut_beats(record.signal, record.fs), ["", *marks.symbol, ""]
        limits = {"p": (beats.time[0], 0), "N": (-TOLERANCE, TOLERANCE), "t": (0, beats.time[-1])}
        for index, symbol in enumerate(marks.symbol):
            # A P wave's onset belongs to the next peak, and a T wave's end to the last.
            side, bracket = {"p": (-1, "("), "t": (1, ")")}.get(symbol, (0, "N"))
            if symbols[1 + index + side] == bracket:
                times, (low, high) = (marks.sample[index + side] - beats.origins) / record.fs, limits[symbol]
                counts[symbol] += 1
                counts[f"{symbol} held"] += int(((low <= times) & (times <= high)).any())
    for symbol, what in {"N": "beats found", "p": "P onsets in the window", "t": "T ends in the window"}.items():
        print(f"{folder.name}: {counts[f'{symbol} held']} of {counts[symbol]} {what}")


def verdicts(signals: list[np.ndarray], seconds: int, pieces: int) -> str:
    """How many of `pieces` evenly spaced stretches of each signal at 360 Hz are refused, and how many warned of."""
    counts, length = Counter[type](), 360 * seconds
    for signal in signals:
        for start in np.linspace(0, len(signal) - length, pieces).astype(int):
            try:
                with warnings.catch_warnings(action="error", category=ecg.SignalWarning):
                    ecg.detect_beats(signal[start : start + length], 360)
            except (ValueError, ecg.SignalWarning) as verdict:
                counts[type(verdict)] += 1
    return f"{counts[ValueError]} + {counts[ecg.SignalWarning]} of {pieces * len(signals)}"


def report_noise(data: Path) -> None:
    noises = {name: ecg.read_record(data / "nstdb" / name).signal[0] for name in ("bw", "ma", "em")}
    noises["white"] = np.random.default_rng(0).standard_normal(650_000)
    real = [ecg.read_record(header).signal[0] for header in sorted((data / "mitdb").glob("*.hea"))]
    for seconds in (10, 60):
        counts = ", ".join(f"{name} {verdicts([noise], seconds, 30)}" for name, noise in noises.items())
        print(f"Refused + warned of, in stretches of {seconds} s: {counts}; MIT-BIH {verdicts(real, seconds, 5)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    if not any((data / "mitdb").glob("*.atr")):
        parser.error(f"{data / 'mitdb'} must hold the MIT-BIH Arrhythmia Database (physionet.org/content/mitdb)")
    report_mitdb(data / "mitdb")
    for name, annotator in {"ludb": "ii", "qtdb": "q1c"}.items():
        if (data / name).is_dir():
            report_window(data / name, annotator)
    if (data / "nstdb").is_dir():
        report_noise(data)


if __name__ == "__main__":
    main()
