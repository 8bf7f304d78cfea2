"""EDF and EDF+ files, through edfio."""

from pathlib import Path
from typing import Any

import numpy as np

from .channels import Channel
from .paths import parsing
from .source import BLOCK, Source


def open_edf(path: Path) -> Source:
    """Open an EDF file, without loading its samples."""
    import edfio

    with parsing("EDF file"), path.open("rb") as file:
        edf = edfio.read_edf(path, header_encoding="latin-1")
        claimed = int(file.read(244)[236:])  # edfio replaces a wrong count of data records, with only a warning
        signals = edf.signals
        channels = [Channel(s.label, _unit(s.physical_dimension), s.sampling_frequency) for s in signals]
        interrupted = edf.reserved.startswith("EDF+D") and not edf.is_continuous
    if claimed > edf.num_data_records:
        raise ValueError(f"the header claims {claimed:,} data records, but the file holds {edf.num_data_records:,}")
    if interrupted:
        raise ValueError("the recording is discontinuous (EDF+D); convert it to continuous EDF+C files")

    def fill(out: np.ndarray, chosen: list[int], first: int) -> None:
        for lead, i in zip(out, chosen, strict=True):
            _check_calibration(signals[i])
            for begin in range(0, len(lead), BLOCK):
                block = lead[begin : begin + BLOCK]
                span = (first + begin + np.array([0, len(block)])) / channels[i].fs
                block[:] = signals[i].get_data_slice(*span)

    return Source(channels, edf.duration, fill)


def _unit(text: str) -> str:
    """The standard asks for ASCII, but writers spell µ in Latin-1 or UTF-8."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def _check_calibration(signal: Any) -> None:
    """Refuse a signal for which edfio would return raw counts."""
    with parsing("EDF file"):
        if signal.physical_min == signal.physical_max or signal.digital_min == signal.digital_max:
            raise ValueError(f"the range of {signal.label} is empty")
