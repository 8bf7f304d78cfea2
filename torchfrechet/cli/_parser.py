"""The command line's options."""

import argparse
import re
from pathlib import Path

from .._version import VERSION

EXPERIMENTS = {
    "fit": "run a Lightning experiment: fit --config FILE",
    "validate": "validate an experiment's model",
    "test": "test an experiment's model",
    "predict": "predict with an experiment's model",
}


def parse(argv: list[str]) -> argparse.Namespace:
    """The options of `torchfrechet average`. Bad usage exits with status 2."""
    parser = argparse.ArgumentParser(prog="torchfrechet", description="Align heartbeats in time and average them.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    average = commands.add_parser(
        "average",
        help="find an ECG's beats and write their means and intervals",
        description="Find an ECG's beats, label them with a model, group them by shape, and align, average and measure "
        "each group. Writes tables, a summary, WFDB annotations and figures into DIR/<record>/, and for "
        "a folder or several records DIR/intervals.csv. Not a medical device.",
        epilog="example: torchfrechet average --demo --out out",
        allow_abbrev=False,
    )
    _add_average_options(average)
    for name, summary in EXPERIMENTS.items():
        commands.add_parser(name, help=summary)

    options = parser.parse_args(argv)
    if options.demo == bool(options.inputs):
        average.error("give either INPUT or --demo")
    if options.demo and (options.annotator or options.fs is not None):
        average.error("--annotator and --fs do not apply to --demo")
    options.method = options.method or ("descent" if options.smoothing not in (None, "none") else "gauss-newton")
    options.smoothing = options.smoothing or ("wavelet" if options.method == "descent" else "none")
    if options.smoothing != "none" and options.method != "descent":
        average.error(f"--smoothing {options.smoothing} needs --method descent")
    options.smoothing = None if options.smoothing == "none" else options.smoothing
    options.warp = options.warp or ("spline" if options.method == "gauss-newton" else "diffeomorphic")
    options.leads = options.leads and [lead.strip() for names in options.leads for lead in names.split(",")]
    options.waves = options.waves and _by_group(options.waves, average)
    if options.every and len(dict(options.every)) < len(options.every):
        average.error("--every takes at most one time and one band of heart rate")
    options.every = options.every and dict(sorted(options.every, reverse=True))
    return options


def _add_average_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="*", metavar="INPUT", help="a WFDB record, an ECG file, or a folder of them")
    add("--demo", action="store_true", help="use five minutes of MIT-BIH record 208, which need no download")
    add("--out", type=_path, default=Path("out"), metavar="DIR", help="where to write (default: out)")
    add("--quiet", action="store_true", help="print only warnings and errors")

    add = parser.add_argument_group("many records").add_argument
    add("--jobs", type=_processes, default=1, metavar="N", help="work on N records at once (default: 1)")
    add("--no-figures", action="store_false", dest="figures", help="write only the tables, which is much faster")
    add("--resume", action="store_true", help="skip results already made from the same files with the same options")

    add = parser.add_argument_group("reading").add_argument
    add("--leads", nargs="+", metavar="NAME", help="leads to use, in any letter case (default: every ECG lead)")
    add("--start", type=float, metavar="SECONDS", help="where to begin in the record")
    add("--stop", type=float, metavar="SECONDS", help="where to end")
    add("--fs", type=float, metavar="HZ", help="the sampling rate, for a file that gives none")
    add("--encoding", metavar="NAME", help="of text files and your tables, such as gbk (default: UTF or Western)")

    beats = parser.add_argument_group("beats")
    beats.add_argument(
        "--window",
        nargs=2,
        type=float,
        metavar=("BEFORE", "AFTER"),
        help="seconds on either side of the R peak (default: from the heart rate, to hold the P and T waves)",
    )
    add = beats.add_mutually_exclusive_group().add_argument
    add("--annotator", metavar="SUFFIX", help="take the beats, classes and rhythms from WFDB annotations, such as atr")
    add(
        "--peaks",
        type=_path,
        metavar="FILE",
        help="take them from samples in text or .npy, or with groups, labels and rhythms from an edited beats.csv",
    )
    beats.add_argument("--weights", type=_path, metavar="FILE", help="label with the weights.npz that you have trained")

    add = parser.add_argument_group("alignment").add_argument
    add(
        "--warp",
        choices=["spline", "diffeomorphic", "translation"],
        help="(default: spline, or diffeomorphic for descent and procrustes)",
    )
    add("--method", choices=["gauss-newton", "descent", "procrustes"], help="(default: gauss-newton)")
    add("--smoothing", choices=["wavelet", "fourier", "none"], help="for descent, which it implies (default: wavelet)")

    parser.add_argument_group("trends").add_argument(
        "--every",
        action="append",
        type=_width,
        metavar="WIDTH",
        help="also write trend.csv, with group 0's mean, intervals and amplitudes for each stretch of time, such as "
        "30s, 5min or 1h, or for each band of heart rate, such as 10bpm. Give it twice for both",
    )

    add = parser.add_argument_group("your corrections, which stay with a result until you drop them").add_argument
    add(
        "--waves",
        nargs="+",
        action="extend",
        type=_mark,
        metavar="[GROUP:]NAME=TIME",
        help="your own marks on a group's mean (default: group 0), which are carried to every beat in place of ours. "
        "NAME is p_onset, p_end, qrs_onset, qrs_end, t_peak or t_end. TIME is from the R peak, in seconds or with ms; "
        "none says that there is no such mark, and auto leaves it to us again. "
        "Example: --waves qrs_onset=-0.04 t_end=360ms 1:p_onset=none",
    )
    add(
        "--corrections",
        type=_path,
        metavar="FILE",
        help="the same for many records: a table with the columns record, group, and marks such as t_end_ms",
    )
    add("--drop-corrections", action="store_true", help="forget what you corrected in earlier runs")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _processes(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1, got {text!r}")
    return int(text)


def _width(text: str) -> tuple[str, float]:
    """The argument of `mean_trend` that it means, and its value."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(s|min|h|bpm)", text.lower())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"must be like 30s, 5min, 1h or 10bpm, got {text!r}")
    number, unit = float(match[1]), match[2]
    return ("bpm", number) if unit == "bpm" else ("minutes", number * {"s": 1, "min": 60, "h": 3600}[unit] / 60)


def _mark(text: str) -> tuple[int, str, float | None]:
    """The group, the mark's name, and its time in seconds: NaN for none, and None for auto."""
    match = re.fullmatch(r"(?:(\d+):)?(\w+)=(?:none|nan|auto|([-+]?(?:\d+\.?\d*|\.\d+))(ms|s)?)", text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f"must be like t_end=0.36, t_end=360ms or 1:p_onset=none, got {text!r}")
    group, name, time, unit = match.groups()
    seconds = float(time or "nan") / (1000 if unit == "ms" else 1)
    return int(group or 0), name, None if match[0].endswith("=auto") else seconds


def _by_group(
    marks: list[tuple[int, str, float | None]], parser: argparse.ArgumentParser
) -> dict[int, dict[str, float | None]]:
    groups: dict[int, dict[str, float | None]] = {}
    for group, name, time in marks:
        if name in groups.setdefault(group, {}):
            parser.error(f"--waves gives {name} of group {group} twice")
        groups[group][name] = time
    return groups
