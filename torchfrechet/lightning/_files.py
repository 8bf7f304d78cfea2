"""An experiment's files: where it finds its data, and the tables and figures that a run leaves."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from matplotlib.figure import Figure

from .._version import VERSION
from ..ecg._internal import write_table

FORMAT_VERSION = 1  # of the files that the experiments write

# Line styles that the figures share
BEATS: dict[str, Any] = {"color": "#6b7280", "linewidth": 0.5, "alpha": 0.35}
EUCLIDEAN: dict[str, Any] = {"color": "#f07f13", "linewidth": 1.8, "zorder": 2.2}
FRECHET: dict[str, Any] = {"color": "#08306b", "linewidth": 1.2, "zorder": 3}

_ADVICE = (
    "Download the MIT-BIH Arrhythmia Database (https://physionet.org/content/mitdb/) with\n"
    "  python -c \"import wfdb; wfdb.dl_database('mitdb', 'data/mitdb')\"\n"
    "and then set TORCHFRECHET_DATA=data or pass --data.folder=data/mitdb"
)


def named_folder(folder: str | None, advice: str) -> Path:
    """`folder`, or by default `TORCHFRECHET_DATA`. If neither is set, the error ends with `advice`."""
    if not (name := folder or os.environ.get("TORCHFRECHET_DATA")):
        raise FileNotFoundError(f"this experiment needs a data folder, and none is set. {advice}")
    return Path(name).expanduser()


def data_folder(folder: str | None) -> Path:
    """The folder of recordings. It defaults to `TORCHFRECHET_DATA`, or to its subfolder `mitdb` if it has one."""
    if not (path := named_folder(folder, _ADVICE)).is_dir():
        raise FileNotFoundError(f"{path}: no such data folder. {_ADVICE}")
    return path / "mitdb" if not folder and (path / "mitdb").is_dir() else path


def find_header(folder: str | None, record: str | int) -> Path:
    """Find a WFDB header in the data folder or its subfolder `mitdb`. A name like `svdb/800` may lie beside `mitdb`."""
    root = data_folder(folder)
    for place in (root, root / "mitdb", *[root.parent] * (root.name == "mitdb")):
        header = place / f"{record}.hea"
        if header.is_file():
            return header
    raise FileNotFoundError(f"{root} holds no record {record}. {_ADVICE}")


def run_folder(trainer: Trainer) -> Path:
    """The logger's folder, or the trainer's root when nothing is logged. Call it on rank 0 only."""
    logged = trainer.logger.log_dir if trainer.logger else None
    path = Path(logged or trainer.default_root_dir)
    path.mkdir(parents=True, exist_ok=True)
    return path


def write_run_table(trainer: Trainer, name: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    """Write a CSV file into the run's folder, and beside it the version of its format. Call it on rank 0 only."""
    folder = run_folder(trainer)
    versions = {"format_version": FORMAT_VERSION, "torchfrechet_version": VERSION}
    (folder / "format.json").write_text(json.dumps(versions, indent=2) + "\n", encoding="utf-8")
    write_table(folder / name, header, rows)


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure of `size` inches that does not depend on pyplot, and its panels, `(rows, columns)`."""
    figure = Figure(figsize=size, dpi=90, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels
