"""The paper's simulation: four estimators of the mean of shifted, noisy curves."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from ...averaging import AlignmentWarning, frechet_mean, procrustes_mean
from ...warps import TranslationWarp
from .._places import run_folder, write_run_table
from .._sharing import collect
from .figures import draw_errors, draw_example

_SHIFT = TranslationWarp()
_ESTIMATORS: dict[str, Callable[[Tensor], Tensor]] = {
    "euclidean": lambda curves: curves.mean(0),
    "procrustes": lambda curves: procrustes_mean(curves, warp=_SHIFT).mean,
    "smoothed": lambda curves: frechet_mean(curves, warp=_SHIFT, method="descent", smoothing="fourier").mean,
    "default": lambda curves: frechet_mean(curves, warp=_SHIFT).mean,
}


class EstimatorComparison(LightningModule):
    """Score the Euclidean, Procrustes, smoothed Fréchet and default means of `ShiftedCurves`.

    `test` writes `errors.csv`, `errors.png` and `example.png`. The data cannot tell a shift that all curves share, so
    beside the paper's `mse` there is `shape_mse`, the least error over all shifts of the estimate. The log has
    `mse/<sigma>/<estimator>`, the median over the replications.
    """

    def on_test_start(self) -> None:
        self._rows: list[tuple[float, int, str, float, float]] = []
        self._examples: list[tuple[float, np.ndarray, np.ndarray, dict[str, np.ndarray]]] = []

    def test_step(self, batch: dict[str, Any]) -> None:
        if not batch:
            return
        truth, curves = batch["truth"], batch["curves"]
        with warnings.catch_warnings(action="ignore", category=AlignmentWarning):  # the errors say what that costs
            means = {name: estimate(curves) for name, estimate in _ESTIMATORS.items()}
        for name, mean in means.items():
            errors = float((mean - truth).square().mean()), shape_error(mean, truth)
            self._rows.append((batch["sigma"], batch["replication"], name, *errors))
        if batch["replication"] == 0:
            arrays = {name: mean.numpy(force=True) for name, mean in means.items()}
            self._examples.append((batch["sigma"], truth.numpy(force=True), curves.numpy(force=True), arrays))

    def on_test_epoch_end(self) -> None:
        rows, examples = sorted(collect(self._rows)), sorted(collect(self._examples), key=lambda example: example[0])
        errors: dict[tuple[float, str], list[list[float]]] = defaultdict(list)
        for sigma, _, name, *pair in rows:
            errors[sigma, name].append(pair)
        medians = {f"mse/{sigma:g}/{name}": np.median(pairs, 0)[0] for (sigma, name), pairs in errors.items()}
        self.log_dict(medians, sync_dist=True)
        if self.trainer.is_global_zero:
            folder = run_folder(self.trainer)
            header = ["sigma", "replication", "estimator", "mse", "shape_mse"]
            write_run_table(self.trainer, "errors.csv", header, map(list, rows))
            draw_errors(errors).savefig(folder / "errors.png")
            draw_example(*examples[len(examples) // 2]).savefig(folder / "example.png")


def shape_error(mean: Tensor, truth: Tensor) -> float:
    """The least mean squared error of the periodic curve `mean` over its shifts, in steps of 1/32 sample."""
    shifts = (torch.arange(32).to(mean) / (32 * len(mean)))[:, None]
    between = _SHIFT(mean.expand(32, -1), shifts)
    rolled = torch.cat([truth, truth[:-1]]).unfold(0, len(truth), 1)
    return float((between[:, None] - rolled).square().mean(-1).min())
