"""The paper's ECG study: the smoothed Fréchet mean of one record's beats, by its gradient descent."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .. import ecg
from .._checks import check_choice, check_integer, check_number
from ..averaging import ConvergenceWarning
from ..averaging._api import _SMOOTHERS
from ..ecg._beats import check_window, cut_beats
from ..ecg._signal import MIN_BEATS, blocks
from ..loss import FrechetLoss, project_zero_sum
from ..optim import AdaptiveDescent
from ..warps import DiffeomorphicWarp, TranslationWarp
from ._figures import draw_descent
from ._places import FORMAT_VERSION, find_header, run_folder
from ._sharing import share


class RecordBeats(LightningDataModule):
    """Windows of one length around the R peaks of one lead, smoothed, and all in one batch.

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
        self.curves = _SMOOTHERS[self.smoothing](self.beats) if self.smoothing else self.beats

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
    cuts = [one.cut(one.above(0.5), peaks[one.owned(peaks)], wide) for one in blocks(record.signal, record.fs)]
    values, observed = (np.concatenate(parts)[:, 0] for parts in zip(*cuts, strict=True))
    sign = 1 if np.sign(values[:, wide == 0]).sum() >= 0 else -1
    index = (sign * values[:, np.abs(wide) <= reach]).argmax(1)[:, None] + np.arange(len(steps))
    return np.take_along_axis(values, index, 1)[np.take_along_axis(observed, index, 1).all(1)]


class DescentMean(LightningModule):
    """The paper's estimator, with a row of `theta` for each beat of a `RecordBeats`. An epoch is one iteration.

    `fit` stops by the ρ rule. It and `test` write `mean.npz` and `mean.png`.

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
        self._adopt(self._data.curves)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._adopt(checkpoint["state_dict"]["curves"])

    def _adopt(self, curves: Tensor) -> None:
        curves = curves.to(self.curves)
        if not self.curves.numel():
            self.curves = curves.clone()
            self.theta = nn.Parameter(self.theta.new_zeros(len(curves), self.warp.n_params))
        elif curves.shape != self.curves.shape or (curves - self.curves).abs().max() > 1e-4 * curves.abs().max():
            raise ValueError("theta was fitted to other beats than these: use the data settings of the earlier run")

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
