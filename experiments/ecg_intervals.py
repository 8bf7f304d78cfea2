"""Measure PR, QRS and QT against cardiologists' marks, beside NeuroKit, and each beat's QT against a known one.

python experiments/ecg_intervals.py DATA

DATA is as for `train_marker.py`. With the folder chapman, intervals and axes are also held against a machine's. A
patient that the shipped networks were trained on is measured by the one network that never saw them; any other by all
five, as a user's would be.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from _marked import LEAD_II, Marked, Printed, marked_records, over_beats, over_leads, printed_records
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter
from tqdm import tqdm

from torchfrechet import ecg
from torchfrechet.ecg._internal import WAVES, mark_waves, wave_network

SPANS = {"PR": ("p_onset", "qrs_onset"), "QRS": ("qrs_onset", "qrs_end"), "QT": ("qrs_onset", "t_end")}
NEUROKIT_METHODS = ("dwt", "prominence")  # its default, and a far more accurate one
NEUROKIT_MARKS = {"p_onset": "P_Onsets", "qrs_onset": "R_Onsets", "qrs_end": "R_Offsets", "t_end": "T_Offsets"}
SHAPES, BEATS, NOISE = 6, 150, 0.02  # of the records with a known QT; the noise is a fraction of each lead's range
SPREADS = (0.0, 0.003, 0.012)  # s: their standard deviations of QT


def intervals(marks: dict[str, np.ndarray]) -> np.ndarray:
    """`(3,)` in ms, from each beat's marks in seconds."""
    return 1000 * over_beats(np.stack([marks[end] - marks[start] for start, end in SPANS.values()], axis=1))


def cardiologists(record: Marked) -> np.ndarray:
    return intervals(dict(zip(WAVES, over_leads(record.marks).T / record.fs, strict=True)))


def held_out(record: Marked | Printed) -> tuple[ecg.BeatAverage, dict[str, float]]:
    """The average, with the marks of networks that never saw the patient on its largest group; and their spreads."""
    with np.load(wave_network.WEIGHTS_FILE) as file:
        unseen = [wave_network.load()[fold] for fold in file["unseen_by"][file["patients"] == record.patient]]
    average = ecg.average_beats(record.signal, record.fs)
    marks = mark_waves(average, unseen)
    average = average.with_waves({name: times[0] for name, times in marks.values.items()})
    return average, {name: spreads[0] for name, spreads in marks.spreads.items()}


def mark_errors(record: Marked, average: ecg.BeatAverage) -> np.ndarray:
    """`(waves,)` in seconds: each mark of the largest group's mean, less the median of the cardiologists'."""
    nearest = np.abs(record.peaks[:, None] - average.origins).argmin(1)
    marks = (over_leads(record.marks) - average.origins[nearest, None]) / record.fs
    return np.array([times[0] for times in average.waves.values()]) - over_beats(marks)


def neurokit(record: Marked, method: str) -> np.ndarray:
    """The median over the single beats of the first lead."""
    import neurokit2

    with warnings.catch_warnings(action="ignore"):
        try:
            lead = neurokit2.ecg_clean(record.signal[0], record.fs)
            peaks = neurokit2.ecg_peaks(lead, record.fs)[1]["ECG_R_Peaks"]
            found = neurokit2.ecg_delineate(lead, peaks, record.fs, method)[1]
            marks = {name: np.array(found[f"ECG_{key}"], float) / record.fs for name, key in NEUROKIT_MARKS.items()}
            return intervals(marks)
        except (ValueError, IndexError, ZeroDivisionError):
            return np.full(len(SPANS), np.nan)


def report_marks(records: list[Marked], methods: tuple[str, ...]) -> None:
    pairs, doubts = defaultdict(list), []
    for record in tqdm(records, disable=None):
        views = {"QT Database": record}
        if record.patient.startswith("ludb"):
            views = {"LUDB, twelve leads": record, "LUDB, lead II": record.lead(LEAD_II)}
        for kind, view in views.items():
            average, spreads = held_out(view)
            ours = intervals({name: times[:1] for name, times in average.waves.items()})
            pairs[kind, "torchfrechet"].append((cardiologists(view), ours))
            doubts.append((np.abs(mark_errors(view, average)), list(spreads.values())))
            for method in methods if len(view.signal) <= 2 else ():
                pairs[kind, f"NeuroKit, {method}"].append((cardiologists(view), neurokit(view, method)))
    print("In ms: mean absolute error (mean error ± standard deviation); then, of the marked, how many got a value")
    for (kind, tool), rows in pairs.items():
        true, found = np.array(rows).T.swapaxes(0, 1)
        cells = []
        for name, errors, marked in zip(SPANS, found - true, np.isfinite(true), strict=True):
            errors = errors[np.isfinite(errors)]
            spread = f"({errors.mean():+5.1f} ± {errors.std():4.1f})"
            cells.append(f"{name} {np.abs(errors).mean():4.1f} {spread} {len(errors):3}/{marked.sum():<3}")
        invented = np.isfinite(found[0, np.isnan(true[0])])
        print(f"{kind:19}{tool:21}", *cells, f"PR without a marked P {invented.sum()}/{len(invented)}", sep="  ")
    report_uncertainty(*1000 * np.transpose(doubts, (1, 2, 0)))


def report_uncertainty(errors: np.ndarray, spreads: np.ndarray) -> None:
    """From each mark's absolute errors and stated standard deviations, `(waves, records)` in ms."""
    print("\nUncertainty: its median; errors within one and two; mean error of the surest and least sure quarters")
    for name, error, spread in zip(WAVES, errors, spreads, strict=True):
        error, spread = error[np.isfinite(error)], spread[np.isfinite(error)]
        surest, _, _, vaguest = np.array_split(error[spread.argsort()], 4)
        within = f"{np.mean(error <= spread):.0%} {np.mean(error <= 2 * spread):.0%}"
        print(f"{name:10} {np.median(spread):4.1f}  {within}  {surest.mean():4.1f} {vaguest.mean():4.1f}")


def report_machine(records: list[Printed]) -> None:
    averages = [held_out(record)[0] for record in tqdm(records, disable=None)]
    ours = {name: 1000 * np.array([one.intervals[name][0] for one in averages]) for name in ("pr", "qrs", "qt")}
    theirs = {name: 1000 * np.array([one.intervals[name] for one in records]) for name in ("qrs", "qt")}
    print(f"\nAgainst the machine, {len(records)} records")
    for name, printed in theirs.items():
        errors = ours[name] - printed
        print(f"{name}: {np.nanmean(errors):+.1f} ± {np.nanstd(errors):.1f} ms, given {np.isfinite(errors).mean():.1%}")
    narrow, wide = ours["qrs"][theirs["qrs"] < 110], ours["qrs"][theirs["qrs"] >= 130]
    print(f"Narrow (under 110 ms) called wide (from 120): {np.sum(narrow >= 120)} of {len(narrow)}")
    print(f"Wide (from 130 ms) called narrow: {np.sum(wide < 120)} of {len(wide)}")
    for name in ("qrs", "t"):
        errors = np.array([a.axes(r.leads)[name][0] - r.axes[name] for a, r in zip(averages, records, strict=True)])
        print(f"{name} axis within 15 degrees: {np.mean(np.abs((errors + 180) % 360 - 180) <= 15):.1%}")
    rhythms = np.array([record.rhythm for record in records])
    for rhythm in np.unique(rhythms):
        print(f"PR in {rhythm}: {np.isfinite(ours['pr'][rhythms == rhythm]).sum()} of {np.sum(rhythms == rhythm)}")


def with_known_qt(average: ecg.BeatAverage, spread: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A record made of the mean beat, with coloured noise, and the seconds by which each beat's T wave was moved."""
    time, waves = average.time, {name: times[0] for name, times in average.waves.items()}
    fade = np.clip(np.minimum(time - time[0], time[-1] - time) / 0.04, 0, 1)
    beat, delays = CubicSpline(time, average.means[0] * fade, axis=1), spread * rng.standard_normal(BEATS)
    reach = np.interp(time, (waves["qrs_end"], waves["t_peak"]), (0, 1))
    beats = [beat(np.interp(time, time + delay * reach, time)) for delay in delays]
    signal = np.hstack([np.pad(one, ((0, 0), (rng.integers(round(0.06 * average.fs)), 0))) for one in beats])
    noise = lfilter([1], [1, -0.7], rng.standard_normal(signal.shape))
    return signal + NOISE * np.ptp(signal, axis=1, keepdims=True) * noise / noise.std(), delays


def report_beats(records: list[Marked]) -> None:
    rng, rows = np.random.default_rng(0), defaultdict(list)
    for record in records[:SHAPES]:
        shape = ecg.average_beats(record.signal[[LEAD_II, -2]], record.fs)
        for spread in SPREADS:
            signal, delays = with_known_qt(shape, spread, rng)
            average = ecg.average_beats(signal, record.fs)
            qt = average.beat_intervals["qt"]
            rows[spread].append((np.nanstd(qt - delays), delays.std(), np.nanstd(qt), average.variability["sdqt"][0]))
    print(f"\nKnown QT, leads II and V5 of {SHAPES} patients, medians in ms")
    for found in rows.values():
        error, true, plain, sdqt = 1000 * np.median(found, axis=0)
        print(
            f"true SDQT {true:5.2f}: SDQT {sdqt:5.2f}, spread of beat_intervals {plain:5.2f}, error of one {error:.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--no-neurokit", action="store_true", help="leave out the peer")
    arguments = parser.parse_args()
    records = list(marked_records(arguments.data))
    if not records or not records[0].patient.startswith("ludb"):
        parser.error(f"{arguments.data} must hold the folders ludb and qtdb, from physionet.org")
    report_marks(records, () if arguments.no_neurokit else NEUROKIT_METHODS)
    if (arguments.data / "chapman").is_dir():
        report_machine(list(printed_records(arguments.data)))
    report_beats(records)


if __name__ == "__main__":
    main()
