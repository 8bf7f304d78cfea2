"""Time `torchfrechet average`, from start-up to the last file, on half an hour to a day of two leads.

python experiments/ecg_scale.py DATA [--hours 3 24]

DATA holds the MIT-BIH Arrhythmia Database in the folder mitdb. Needs Linux or macOS, to read a process's memory.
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


def run(*arguments: str | Path) -> tuple[float, float, float]:
    """The command's seconds on the clock, its seconds of CPU, and its peak memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "torchfrechet", "average", "--quiet", *arguments])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"torchfrechet average failed on {arguments[0]}")
    memory = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, memory / 1e9


def report(name: str, record: Path, out: Path) -> None:
    seconds, cpu, memory = run(record, "--out", out)
    summary = json.loads((out / record.stem / "summary.json").read_text())
    placed = sum(group["beats"] for group in summary["groups"])
    print(f"| {name} | {placed:,} of {summary['beats']:,} | {seconds:.1f} | {cpu:.1f} | {memory:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--hours", type=float, nargs="*", default=[3, 24], help="the long records' lengths")
    options = parser.parse_args()
    folder = options.data / "mitdb"
    if not (folder / "208.hea").is_file():
        parser.error(f"{folder} must hold the MIT-BIH Arrhythmia Database (physionet.org/content/mitdb)")

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run("--demo", "--stop", "20", "--out", scratch / "out")  # compiles the kernel, if need be
        print("| Record | Beats averaged | Seconds | CPU seconds | Peak GB |\n|---|---|---|---|---|")
        for record in ("100", "208", "223"):  # few, several and many groups
            report(f"{record}, 30 min", folder / f"{record}.hea", scratch / "out")
        # Many patients' beats do not fit twelve groups, so repeating one record gives the solver more to do.
        sources = {"All records joined": sorted(folder.glob("*.hea")), "208 repeated": [folder / "208.hea"]}
        for (label, headers), hours in product(sources.items(), options.hours):
            report(f"{label}, {hours:g} h", join(headers, hours, scratch / "long"), scratch / "out")


if __name__ == "__main__":
    main()
