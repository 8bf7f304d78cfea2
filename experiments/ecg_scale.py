"""Time `torchfrechet average`, from start-up to the last file, on half an hour to a day of two leads.

python experiments/ecg_scale.py DATA [--hours 3 24] [--only "208 repeated"] [--baseline FOLDER]

DATA holds the MIT-BIH Arrhythmia Database in the folder mitdb. Needs Linux or macOS, to read a process's memory.
FOLDER holds another version's package `torchfrechet`, which is then timed beside this one.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import cycle, product
from pathlib import Path

import wfdb

FS = 360


def join(headers: list[Path], hours: float, target: Path) -> Path:
    """Write the records end to end, again and again, as one WFDB record of this length."""
    samples = missing = round(hours * 3600 * FS)
    with target.with_suffix(".dat").open("wb") as file:
        for header in cycle(headers):
            piece = wfdb.rdrecord(str(header.with_suffix("")), physical=False).d_signal[:missing]
            piece.astype("<i2").tofile(file)
            missing -= len(piece)
            if not missing:
                break
    leads = "".join(f"{target.name}.dat 16 200(1024)/mV 11 1024 0 0 0 ECG{lead}\n" for lead in (1, 2))
    target.with_suffix(".hea").write_text(f"{target.name} 2 {FS} {samples}\n{leads}")
    return target


def run(*arguments: str | Path, package: Path | None = None) -> tuple[float, float, float]:
    """The command's seconds on the clock, its seconds of CPU, and its peak memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "torchfrechet", "average", "--quiet", *arguments], cwd=package)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"torchfrechet average failed on {arguments[0]}")
    memory = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, memory / 1e9


def report(name: str, record: Path, out: Path, packages: list[Path | None]) -> None:
    """Print a row for each package. The last is the baseline, if there are several."""
    runs = [run(record, "--out", out / str(package is None), package=package) for package in packages]
    for package, (seconds, cpu, memory) in zip(packages, runs, strict=True):
        summary = json.loads((out / str(package is None) / record.stem / "summary.json").read_text())
        placed = f"{sum(group['beats'] for group in summary['groups']):,} of {summary['beats']:,}"
        times = [f"{seconds:.1f}", f"{cpu:.1f}"]
        if package is not packages[-1]:
            times = [f"{seconds:.1f} ({seconds / runs[-1][0]:.2f} ×)", f"{cpu:.1f} ({cpu / runs[-1][1]:.2f} ×)"]
        print(f"| {name}{', baseline' * bool(package)} | {placed} | {' | '.join(times)} | {memory:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--hours", type=float, nargs="*", default=[3, 24], help="the long records' lengths")
    parser.add_argument("--only", default="", help="time the rows whose name holds this text")
    parser.add_argument("--baseline", type=Path, help="a folder with another version of the package")
    options = parser.parse_args()
    folder, packages = options.data.resolve() / "mitdb", [None, *[options.baseline] * bool(options.baseline)]
    if options.baseline and not (options.baseline / "torchfrechet").is_dir():
        parser.error(f"{options.baseline} must hold the package torchfrechet")
    if not (folder / "208.hea").is_file():
        parser.error(f"{folder} must hold the MIT-BIH Arrhythmia Database (physionet.org/content/mitdb)")

    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        for package in packages:  # compiles the kernels, if need be
            run("--demo", "--stop", "20", "--out", scratch / "demo" / str(package is None), package=package)
        print("| Record | Beats averaged | Seconds | CPU seconds | Peak GB |\n|---|---|---|---|---|")
        for record in ("100", "208", "223"):  # few, several and many groups
            if options.only in (name := f"{record}, 30 min"):
                report(name, folder / f"{record}.hea", scratch, packages)
        # Many patients' beats do not fit twelve groups, so repeating one record gives the solver more to do.
        sources = {"All records joined": sorted(folder.glob("*.hea")), "208 repeated": [folder / "208.hea"]}
        for (label, headers), hours in product(sources.items(), options.hours):
            if options.only in (name := f"{label}, {hours:g} h"):
                report(name, join(headers, hours, scratch / "long"), scratch, packages)


if __name__ == "__main__":
    main()
