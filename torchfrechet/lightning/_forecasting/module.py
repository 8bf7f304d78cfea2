"""One small network, trained on the loss of one's choice."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from ..._checks import check_choice, check_number
from ...analysis import RegistrationLoss
from .._places import run_folder, write_run_table
from .._sharing import collect
from .data import FUTURE, PAST
from .dtw import cheapest_path, forecast_errors, squared_differences
from .figures import draw_forecasts

HIDDEN = 128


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
