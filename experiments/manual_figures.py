"""Draw the figures of the tutorials, by following them, and those of the ECG pages.

    python experiments/manual_figures.py DATA [--out docs/figures]

DATA holds PhysioNet's mitdb.
"""

import argparse
import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from torchfrechet import cli, ecg, plot

TUTORIALS = Path(__file__).resolve().parents[1] / "docs" / "tutorials"
DRAWN = {
    "averaging.png": "averaging.png",
    "network.png": "network.png",
    "ecg.png": "out/patient/figure.png",
    "demo.png": "out/demo/figure.png",
}


def follow(page: Path) -> None:
    names: dict[str, object] = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(block, names)
        elif block.startswith("torchfrechet "):
            cli.main(shlex.split(block)[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("docs/figures"))
    options = parser.parse_args()
    out = options.out.resolve()

    record = ecg.read_record(options.data / "mitdb" / "202")
    plot.plot_rhythm(record, ecg.average_beats(record.signal, record.fs)).savefig(out / "rhythm.png")
    with TemporaryDirectory() as folder, chdir(folder):
        for page in sorted(TUTORIALS.glob("*.md")):
            follow(page)
        cli.main(["average", "--demo", "--out", "out"])
        for name, path in DRAWN.items():
            shutil.copy(path, out / name)


if __name__ == "__main__":
    main()
