"""Beats from WFDB annotation files."""

import os
import re

import numpy as np

from .paths import local_path, naming, parsing
from .wfdb_format import import_wfdb, record_name

_BEATS = list("NLRBAaJSVrFejnE/fQ?")


def read_peaks(path: str | os.PathLike[str], annotator: str, fs: float) -> np.ndarray:
    """The beats that an annotator marked in the record `path`, as increasing sample indices at `fs` Hz.

    `annotator` is the annotation file's suffix, such as `"atr"`. Indices count from the start of the whole record.
    """
    record = local_path(path)
    annotator = annotator.removeprefix(".")
    if not re.fullmatch(r"[\w-]+", annotator):
        raise ValueError(f"annotator must be a file suffix such as 'atr', got {annotator!r}")
    names = [record.name, record.stem] if not record.is_file() else [record.stem, record.name]
    files = [record.with_name(f"{name}.{annotator}") for name in names]
    file = next((file for file in files if file.is_file()), None)
    if file is None:
        raise FileNotFoundError(f"{files[0]}: no such annotation file")

    with naming(file):
        name = record_name(file)
        with parsing("WFDB annotation file"):
            annotation = import_wfdb().rdann(name, annotator)
        samples = annotation.sample[np.isin(annotation.symbol, _BEATS)]
        if not len(samples):
            raise ValueError("the file marks no beats")
    # annotation.fs is the file's own rate, or else the header's frame rate, or else None.
    return np.unique(np.rint(samples * (fs / (annotation.fs or fs))).astype(np.int64))
