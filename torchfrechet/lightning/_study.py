"""The paper's ECG study: the smoothed Fréchet mean of one record's beats, found by its gradient descent."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from matplotlib.figure import Figure
from scipy.signal import correlate
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .. import ecg
from .._checks import check_choice, check_integer, check_number
from ..averaging import ConvergenceWarning
from ..ecg._internal import MIN_BEATS, blocks, check_window, cut_beats, spread_over
from ..loss import FrechetLoss, project_zero_sum
from ..optim import AdaptiveDescent
from ..smoothing import fourier_smooth, wavelet_smooth
from ..warps import DiffeomorphicWarp, TranslationWarp
from ._files import BEATS, EUCLIDEAN, FORMAT_VERSION, FRECHET, find_header, new_figure, run_folder
from ._sharing import share

_SMOOTHERS: dict[str, Callable[[Tensor], Tensor]] = {"wavelet": wavelet_smooth, "fourier": fourier_smooth}
_BASELINE = 0.5  # Hz, the cutoff of the high-pass filter that removes baseline wander
# Two beats count as the same if they differ by less than this share of the curves' height. The filters of different
# releases differ by half as much, near the ends of a record.
_ALIKE = 2e-3
# A checkpoint must share this fraction of its beats with the data. The detectors of different releases agree on more,
# so less means that the data settings differ.
_SHARED = 0.8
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
        """Read the lead, with three seconds to spare so that the last beat is whole."""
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
        # Compare each beat's mean difference, since a tiny change can push one wavelet coefficient past its threshold.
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

    Where R and S are equally large, the detector marks R on some beats and S on others. From such a start the descent
    would squeeze the QRS out of the mean.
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


class DescentMean(LightningModule):
    """The paper's estimator, with a row of `theta` for each beat of a `RecordBeats`. An epoch is one iteration.

    `fit` takes steps of `AdaptiveDescent` on `FrechetLoss`, on one device, and stops by the ρ rule. It logs `loss`, the
    paper's M; `test` adds `slope` and `euclidean_slope`, the mean's steepest slope over the median of its beats'. Both
    write `mean.npz` and `mean.png`.

    A checkpoint holds its beats. If a later version finds slightly different ones, the checkpoint's are used, with a
    warning. If under four fifths agree, the data settings are not the checkpoint's, which is an error.

    Args:
        warp: "diffeomorphic" or "translation".
        n_basis: As for `DiffeomorphicWarp`.
        integrator: As for `DiffeomorphicWarp`.
        method: torchdiffeq's method, for the "adjoint" integrator.
        kappa: As for `AdaptiveDescent`.
        rho: As for `AdaptiveDescent`.
    """

    curves: Tensor

    def __init__(
        self,
        *,
        warp: str = "diffeomorphic",
        n_basis: int = 10,
        integrator: str = "adjoint",
        method: str = "rk4",
        kappa: float = 2.0,
        rho: float = 1e-4,
    ) -> None:
        super().__init__()
        check_choice("warp", warp, ("diffeomorphic", "translation"))
        self.save_hyperparameters()
        options: dict[str, Any] = {"integrator": integrator} | ({"method": method} if integrator == "adjoint" else {})
        self.warp = TranslationWarp() if warp == "translation" else DiffeomorphicWarp(n_basis, **options)
        self.loss, self.kappa, self.rho = FrechetLoss(self.warp), kappa, rho
        # Empty until the data or a checkpoint says how many beats there are
        self.theta = nn.Parameter(torch.zeros(0, self.warp.n_params))
        self.register_buffer("curves", torch.zeros(0, 0))

    def forward(self) -> Tensor:
        """Return the mean of the aligned curves, `(length,)`."""
        return self.warp(self.curves, -project_zero_sum(self.theta)).mean(0)

    @property
    def _data(self) -> RecordBeats:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, RecordBeats):
            raise ValueError(f"DescentMean needs a RecordBeats as its data module, got {type(data).__name__}")
        return data

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            raise ValueError("the beats of a record are one batch, which processes cannot share: use one device")
        if self.curves.numel():
            self._data.adopt(self.curves)
        else:
            self._start_from(self._data.curves)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._start_from(checkpoint["state_dict"]["curves"])
        if self._trainer is not None:  # `setup` has run already
            self._data.adopt(self.curves)

    def _start_from(self, curves: Tensor) -> None:
        self.curves = curves.to(self.curves, copy=True)
        self.theta = nn.Parameter(self.theta.new_zeros(len(curves), self.warp.n_params))

    def configure_optimizers(self) -> AdaptiveDescent:
        self._descent = AdaptiveDescent([self.theta], kappa=self.kappa, rho=self.rho)
        return self._descent

    def training_step(self, curves: Tensor) -> Tensor:
        return self.loss(curves, self.theta)

    def on_train_batch_end(self, *_: Any) -> None:
        # Logged here, because training_step also sees the rejected trials
        self.log("loss", self._descent.history[-1], prog_bar=True)
        self.trainer.should_stop |= self._descent.stop_reason is not None

    def on_train_end(self) -> None:
        if not self._descent.converged and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            reason = self._descent.stop_reason or "the trainer's limit"
            message = f"the descent stopped without converging ({reason}): raise max_epochs and pass --ckpt_path"
            warnings.warn(message, ConvergenceWarning, stacklevel=1)
        self._save()

    def test_step(self, curves: Tensor) -> None:
        slopes = {"euclidean_slope": slope_ratio(curves.mean(0), curves), "slope": slope_ratio(self(), curves)}
        self.log_dict({"loss": self.loss(curves, self.theta), **slopes}, batch_size=len(curves))

    def on_test_end(self) -> None:
        self._save()

    @torch.no_grad()
    def _save(self) -> None:
        folder, time, beats = run_folder(self.trainer), self._data.time, self._data.beats.numpy()
        tensors = {"mean": self(), "euclidean": self.curves.mean(0), "theta": project_zero_sum(self.theta)}
        arrays: dict[str, Any] = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
        np.savez(folder / "mean.npz", format_version=FORMAT_VERSION, time=time, beats=beats, **arrays)
        draw_descent(time, beats, arrays["euclidean"], arrays["mean"]).savefig(folder / "mean.png")


def slope_ratio(mean: Tensor, curves: Tensor) -> float:
    """The steepest slope of `mean` over the median of the curves' steepest slopes. Below 1, the mean is blurred."""
    return float(mean.diff().abs().max() / curves.diff().abs().amax(-1).quantile(0.5))


def draw_descent(time: np.ndarray, beats: np.ndarray, euclidean: np.ndarray, mean: np.ndarray) -> Figure:
    """Some of the beats, under their Euclidean and Fréchet means."""
    figure, [[axes]] = new_figure(1, 1, (7, 4))
    lines = axes.plot(1000 * time, beats[spread_over(np.arange(len(beats)), 30)].T, **BEATS)
    lines[0].set_label(f"{len(lines)} of {len(beats)} beats")
    axes.plot(1000 * time, euclidean, label="Euclidean mean", **EUCLIDEAN)
    axes.plot(1000 * time, mean, label="Fréchet mean", **FRECHET)
    axes.set(xlabel="ms from the R peak", ylabel="amplitude")
    axes.legend(frameon=False)
    return figure
