"""The paper's ECG study: the smoothed Fréchet mean of one record's beats, by its gradient descent."""

import warnings
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ..._checks import check_choice
from ...averaging import ConvergenceWarning
from ...loss import FrechetLoss, project_zero_sum
from ...optim import AdaptiveDescent
from ...warps import DiffeomorphicWarp, TranslationWarp
from .._places import FORMAT_VERSION, run_folder
from .data import RecordBeats
from .figures import draw_descent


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
