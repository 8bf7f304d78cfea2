"""One lead's beats, cut and smoothed as in the paper."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from scipy.signal import correlate
from torch import Tensor
from torch.utils.data import DataLoader

from ... import ecg
from ..._checks import check_choice, check_integer, check_number
from ...ecg._internal import MIN_BEATS, blocks, check_window, cut_beats
from ...smoothing import fourier_smooth, wavelet_smooth
from .._places import find_header
from .._sharing import share

_SMOOTHERS: dict[str, Callable[[Tensor], Tensor]] = {"wavelet": wavelet_smooth, "fourier": fourier_smooth}
_BASELINE = 0.5  # Hz
_ALIKE = 2e-3  # of the curves' height: versions of the filter differ by half that near a record's ends
_SHARED = 0.8  # of the beats. Two detectors agree on more; below it, the settings differ
_OTHER_BEATS = "theta was fitted to other beats than these: use the data settings of the earlier run"


class RecordBeats(LightningDataModule):
    """Windows of one length around the R peaks of one lead, smoothed, and all in one batch.

    The lead is high-passed at 0.5 Hz, and cut around the maximum of each QRS.

    Args:
        record: The name of a WFDB record in `folder`. Without one, the demo record.
        folder: The data folder; by default `TORCHFRECHET_DATA`.
        lead: The lead's name.
        seconds: How much of the record to use, from its start.
        window: The seconds before and after each peak.
        group: Keep only this group of like beats, where 0 is the largest. By default every beat is kept.
        smoothing: "wavelet", "fourier" or None.

    Attributes:
        beats, curves: `(batch, length)` after `setup`, without baseline wander: before and after smoothing.
        time: `(length,)` seconds from the peak.
    """

    def __init__(
        self,
        *,
        record: int | str | None = None,
        folder: str | None = None,
        lead: str = "MLII",
        seconds: float = 60.0,
        window: tuple[float, float] = (0.32, 0.32),
        group: int | None = None,
        smoothing: str | None = "wavelet",
    ) -> None:
        super().__init__()
        check_number("seconds", seconds, 0)
        check_window(window)
        check_choice("smoothing", smoothing, (*_SMOOTHERS, None))
        if group is not None:
            check_integer("group", group, 0)
        self.record, self.folder, self.lead, self.seconds = record, folder, lead, seconds
        self.window, self.group, self.smoothing = window, group, smoothing

    def read(self) -> ecg.Record:
        """The lead, with three seconds to spare so that the last beat is whole."""
        stop = self.seconds + 3
        if self.record is not None:
            return ecg.read_record(find_header(self.folder, self.record), leads=self.lead, stop=stop)
        record = ecg.demo_record()
        check_choice("lead", self.lead.upper(), record.leads)
        return replace(record, signal=record.signal[:, : round(stop * record.fs)])

    def setup(self, stage: str) -> None:
        record = self.read()
        found = cut_beats(record.signal, record.fs)
        chosen = True if self.group is None else found.group == self.group
        peaks = found.peaks[chosen & (found.peaks < self.seconds * record.fs)]
        steps = np.arange(-round(self.window[0] * record.fs), round(self.window[1] * record.fs) + 1)
        beats = _cut_at_maxima(record, peaks, steps)
        if len(beats) < MIN_BEATS:
            raise ValueError(
                f"too few beats: a mean needs {MIN_BEATS} whole ones, got {len(beats)} with seconds={self.seconds:g} "
                f"and group={self.group}, of the groups 0 to {found.group.max()}"
            )
        self.time, self.beats = steps / record.fs, torch.from_numpy(beats).float()
        self.curves = self._smoothed(self.beats)

    def adopt(self, curves: Tensor) -> None:
        """Hold the beats that a checkpoint's `curves` were smoothed from, or raise if these settings cannot give them.

        They may differ a little from those of `setup`, since each version detects and groups beats in its own way.
        """
        curves = curves.to(self.curves)
        tolerance, found = _ALIKE * curves.abs().max(), len(self.curves)
        if curves.shape[1] != self.curves.shape[1]:
            raise ValueError(_OTHER_BEATS)
        distances, rows = torch.cdist(curves, self.curves, torch.inf).min(1)
        beats, lost = self.beats[rows], distances > tolerance
        shared = len(curves) - int(lost.sum())
        if shared < _SHARED * max(found, len(curves)):
            raise ValueError(_OTHER_BEATS)
        if lost.any():
            beats[lost] = _best_matches(self.read(), curves[lost].numpy()).to(beats)
        # On average, since the least change can carry a wavelet across its threshold
        if (self._smoothed(beats) - curves).abs().mean(1).max() > tolerance:
            raise ValueError(_OTHER_BEATS)
        if not shared == found == len(curves):
            warnings.warn(f"using the checkpoint's {len(curves)} beats, not the {found} found now", stacklevel=1)
        self.beats, self.curves = beats, curves

    def _smoothed(self, beats: Tensor) -> Tensor:
        return _SMOOTHERS[self.smoothing](beats) if self.smoothing else beats

    def train_dataloader(self) -> DataLoader:
        return share([self.curves], lambda curves: curves, None)

    def test_dataloader(self) -> DataLoader:
        return self.train_dataloader()


def _cut_at_maxima(record: ecg.Record, peaks: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The whole beats, each centred on the maximum of its QRS, or on the minimum if most peaks point down.

    Where R and S are of a size the detector takes now one, now the other, and the descent then erases the QRS.
    """
    reach = round(0.1 * record.fs)
    wide = np.arange(steps[0] - reach, steps[-1] + reach + 1)
    cuts = [one.cut(one.above(_BASELINE), peaks[one.owned(peaks)], wide) for one in blocks(record.signal, record.fs)]
    values, observed = (np.concatenate(parts)[:, 0] for parts in zip(*cuts, strict=True))
    sign = 1 if np.sign(values[:, wide == 0]).sum() >= 0 else -1
    index = (sign * values[:, np.abs(wide) <= reach]).argmax(1)[:, None] + np.arange(len(steps))
    return np.take_along_axis(values, index, 1)[np.take_along_axis(observed, index, 1).all(1)]


def _best_matches(record: ecg.Record, curves: np.ndarray) -> Tensor:
    """For each curve, the stretch of the record that is nearest to it, without baseline wander."""
    pieces = blocks(record.signal, record.fs)
    signal = np.concatenate([one.above(_BASELINE)[0, one.start - one.offset : one.stop - one.offset] for one in pieces])
    energy = correlate(signal**2, np.ones(curves.shape[1]), "valid")
    starts = np.array([np.argmin(energy - 2 * correlate(signal, curve, "valid")) for curve in curves])
    return torch.from_numpy(signal[starts[:, None] + np.arange(curves.shape[1])])
