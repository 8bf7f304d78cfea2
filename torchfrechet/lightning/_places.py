"""Where an experiment finds its records and leaves its files."""

import os
from pathlib import Path

from lightning.pytorch import Trainer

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
    """The header of a WFDB record in the data folder or in its subfolder `mitdb`."""
    root = data_folder(folder)
    for header in (root / f"{record}.hea", root / "mitdb" / f"{record}.hea"):
        if header.is_file():
            return header
    raise FileNotFoundError(f"{root} holds no record {record}. {_ADVICE}")


def run_folder(trainer: Trainer) -> Path:
    """The logger's folder, or the trainer's root when nothing is logged. Only the first process may ask."""
    logged = trainer.logger.log_dir if trainer.logger else None
    path = Path(logged or trainer.default_root_dir)
    path.mkdir(parents=True, exist_ok=True)
    return path
