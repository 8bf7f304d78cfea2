"""Where an experiment finds its records and leaves its files."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from .._version import VERSION
from ..ecg._internal import write_table

FORMAT_VERSION = 1  # of the files that the experiments write

_ADVICE = (
    "Download the MIT-BIH Arrhythmia Database (https://physionet.org/content/mitdb/) with\n"
    "  python -c \"import wfdb; wfdb.dl_database('mitdb', 'data/mitdb')\"\n"
    "and then set TORCHFRECHET_DATA=data or pass --data.folder=data/mitdb"
)


def data_folder(folder: str | None) -> Path:
    """`folder`; by default `TORCHFRECHET_DATA`, or its subfolder `mitdb` if it has one."""
    name = folder or os.environ.get("TORCHFRECHET_DATA")
    if not name:
        raise FileNotFoundError(f"this experiment needs a data folder, and none is set. {_ADVICE}")
    path = Path(name).expanduser()
    if not path.is_dir():
        raise FileNotFoundError(f"{path}: no such data folder. {_ADVICE}")
    return path / "mitdb" if not folder and (path / "mitdb").is_dir() else path


def find_header(folder: str | None, record: str | int) -> Path:
    """The header of a WFDB record in the data folder, in its subfolder `mitdb`, or as `svdb/800` beside that."""
    root = data_folder(folder)
    for place in (root, root / "mitdb", *[root.parent] * (root.name == "mitdb")):
        header = place / f"{record}.hea"
        if header.is_file():
            return header
    raise FileNotFoundError(f"{root} holds no record {record}. {_ADVICE}")


def run_folder(trainer: Trainer) -> Path:
    """The logger's folder, or the trainer's root when nothing is logged. Only the first process may ask."""
    logged = trainer.logger.log_dir if trainer.logger else None
    path = Path(logged or trainer.default_root_dir)
    path.mkdir(parents=True, exist_ok=True)
    return path


def write_run_table(trainer: Trainer, name: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    """Write a CSV file into the run's folder, and beside it the version of its format. Only the first process may."""
    folder = run_folder(trainer)
    versions = {"format_version": FORMAT_VERSION, "torchfrechet_version": VERSION}
    (folder / "format.json").write_text(json.dumps(versions, indent=2) + "\n", encoding="utf-8")
    write_table(folder / name, header, rows)
