"""Forecast the end of a heartbeat: the ECG5000 task of DILATE (Le Guen and Thome, NeurIPS 2019)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

from .._checks import check_choice, check_integer, check_number
from ..analysis import RegistrationLoss
from ._dtw import cheapest_path, forecast_errors, squared_differences
from ._files import EUCLIDEAN, FRECHET, named_folder, new_figure, run_folder, write_run_table
from ._sharing import collect, share

PAST, FUTURE = 84, 56
VALIDATION_STRIDE = 5  # Every fifth beat is held out, and not the last fifth, since the file is sorted by class.
SCORED_AT_ONCE = 500  # beats, to bound the memory: DTW keeps FUTURE² numbers for each
HIDDEN = 128  # units of the network's one hidden layer
SHOWN = 5  # beats in a figure

_ADVICE = (
    "Download ECG5000 from the UCR Time Series Archive (https://www.cs.ucr.edu/~eamonn/time_series_data_2018/), "
    "and set TORCHFRECHET_DATA or --data.folder to the folder that holds ECG5000/ECG5000_TRAIN.tsv"
)


class BeatEndings(LightningDataModule):
    """ECG5000's beats as 84 samples to read and 56 to forecast. A fifth of its training split is for validation.

    Args:
        folder: Holds `ECG5000_TRAIN.tsv` and `ECG5000_TEST.tsv`, itself or in `ECG5000` or `ucr/ECG5000`. By default
            `TORCHFRECHET_DATA`.
        batch_size: For training.
    """

    def __init__(self, *, folder: str | None = None, batch_size: int = 50) -> None:
        super().__init__()
        check_integer("batch_size", batch_size, 1)
        self.folder, self.batch_size = folder, batch_size

    def setup(self, stage: str) -> None:
        if stage == "test":
            self.test = self._read("TEST")
            return
        beats = self._read("TRAIN")
        held_out = torch.arange(len(beats)) % VALIDATION_STRIDE == 0
        self.train, self.validation = beats[~held_out], beats[held_out]

    def train_dataloader(self) -> DataLoader:
        return DataLoader(TensorDataset(*self.train.split([PAST, FUTURE], 1)), self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self._scored(self.validation)

    def test_dataloader(self) -> DataLoader:
        return self._scored(self.test)

    def _scored(self, beats: Tensor) -> DataLoader:
        parts = beats.split(SCORED_AT_ONCE)
        return share(parts, lambda part: {"past": part[:, :PAST], "future": part[:, PAST:]}, self.trainer)

    def _read(self, split: str) -> Tensor:
        name, root = f"ECG5000_{split}.tsv", named_folder(self.folder, _ADVICE)
        places = (root / inner / name for inner in ("", "ECG5000", "ucr/ECG5000"))
        if (path := next(filter(Path.is_file, places), None)) is None:
            raise FileNotFoundError(f"{root} holds no {name}. {_ADVICE}")
        rule = f"{path} must hold two or more lines, each of a label and {PAST + FUTURE} finite samples"
        try:
            table = np.loadtxt(path, dtype=np.float32, ndmin=2)
        except ValueError as error:
            raise ValueError(f"{rule}: {error}") from error
        if len(table) < 2 or table.shape[1] != 1 + PAST + FUTURE or not np.isfinite(table).all():
            raise ValueError(rule)
        return torch.from_numpy(table[:, 1:])


class Forecaster(LightningModule):
    """Forecast the last 56 samples of each beat of `BeatEndings` from its first 84, with one hidden layer.

    `validate` and `test` log the MSE, the DTW distance and the temporal distortion index, and draw `forecasts.png`.
    `test` also writes each beat's errors to `errors.csv`. The DTW distance is the root of the least sum of squared
    differences along a warping path, and the index is the sum of (i − j)² along that path, over 56².

    Args:
        loss: `"mse"`, `"soft-dtw"` or `"registration"`.
        timing: That of `RegistrationLoss`. Of 0, 10, 30 and 100, the default had the least DTW distance in validation.
        gamma: The softness of soft-DTW's minimum. The default is that of DILATE's code.
        learning_rate: The peak of Adam's one-cycle schedule.
    """

    def __init__(
        self, *, loss: str = "registration", timing: float = 30.0, gamma: float = 0.01, learning_rate: float = 1e-2
    ) -> None:
        super().__init__()
        check_choice("loss", loss, ("mse", "soft-dtw", "registration"))
        check_number("gamma", gamma, 0)
        check_number("learning_rate", learning_rate, 0)
        self.save_hyperparameters()
        self.loss, self.gamma, self.learning_rate = loss, gamma, learning_rate
        self.network = nn.Sequential(nn.Linear(PAST, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, FUTURE))
        self.registration = RegistrationLoss(timing=timing)
        self._results: list[tuple[int, dict[str, Tensor]]] = []

    def forward(self, past: Tensor) -> Tensor:
        """Return the forecasts, `(beats, 56)`, that follow `past`, `(beats, 84)`."""
        return self.network(past)

    def configure_optimizers(self) -> Any:
        optimizer, steps = torch.optim.Adam(self.parameters()), int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.learning_rate, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: list[Tensor]) -> Tensor:
        forecast, future = self(batch[0]), batch[1]
        if self.loss == "soft-dtw":
            loss = cheapest_path(squared_differences(forecast, future), self.gamma).mean() / FUTURE
        else:
            loss = (mse_loss if self.loss == "mse" else self.registration)(forecast, future)
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        if batch:
            forecast = self(batch["past"]).to(batch["future"].dtype)
            result = batch | {"forecast": forecast} | forecast_errors(forecast, batch["future"])
            place = index * self.trainer.world_size + self.global_rank
            self._results.append((place, {name: values.cpu() for name, values in result.items()}))

    def test_step(self, batch: dict[str, Tensor], index: int) -> None:
        self.validation_step(batch, index)

    def on_validation_epoch_end(self) -> None:
        self._score("validation")

    def on_test_epoch_end(self) -> None:
        self._score("test")

    def _score(self, split: str) -> None:
        parts, self._results = [part for _, part in sorted(collect(self._results))], []
        errors = {name: torch.cat([part[name] for part in parts]).numpy() for name in parts[0]}
        past, future, forecast = (errors.pop(name) for name in ("past", "future", "forecast"))
        self.log_dict({f"{split}/{name}": float(values.mean()) for name, values in errors.items()}, sync_dist=True)
        if self.trainer.is_global_zero and not self.trainer.sanity_checking:
            draw_forecasts(past, future, {self.loss: forecast}).savefig(run_folder(self.trainer) / "forecasts.png")
            if split == "test":
                rows = [[beat, *map(float, row)] for beat, row in enumerate(zip(*errors.values(), strict=True))]
                write_run_table(self.trainer, "errors.csv", ["beat", *errors], rows)


def draw_forecasts(past: np.ndarray, future: np.ndarray, forecasts: Mapping[str, np.ndarray]) -> Figure:
    """A row for each named set of forecasts, `(beats, 56)`, and a column for each of a few evenly spaced beats."""
    beats = np.unique(np.linspace(0, len(past) - 1, SHOWN).astype(int))
    figure, panels = new_figure(len(forecasts), len(beats), (11, 0.8 + 1.6 * len(forecasts)), sharex=True, sharey="col")
    time = np.arange(past.shape[1] + future.shape[1])
    for row, (name, forecast) in zip(panels, forecasts.items(), strict=True):
        for axes, beat in zip(row, beats, strict=True):
            axes.plot(time, np.concatenate([past[beat], future[beat]]), label="beat", **EUCLIDEAN)
            axes.plot(time[past.shape[1] :], forecast[beat], label="forecast", **FRECHET)
        row[0].set_ylabel(name)
    figure.supxlabel("sample", size="medium")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=2)
    return figure
