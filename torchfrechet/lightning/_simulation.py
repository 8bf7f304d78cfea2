"""The paper's simulation: four estimators of the mean of shifted, noisy curves."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.data import DataLoader

from .._checks import check_integer, check_number
from ..averaging import AlignmentWarning, frechet_mean, procrustes_mean
from ..simulate import deformable_model
from ..warps import TranslationWarp
from ._files import BEATS, EUCLIDEAN, FRECHET, new_figure, run_folder, write_run_table
from ._sharing import collect, share

_SHIFT = TranslationWarp()
_ESTIMATORS: dict[str, Callable[[Tensor], Tensor]] = {
    "euclidean": lambda curves: curves.mean(0),
    "procrustes": lambda curves: procrustes_mean(curves, warp=_SHIFT).mean,
    "smoothed": lambda curves: frechet_mean(curves, warp=_SHIFT, method="descent", smoothing="fourier").mean,
    "default": lambda curves: frechet_mean(curves, warp=_SHIFT).mean,
}
_STYLES = {  # each estimator's label and colour
    "euclidean": ("Euclidean", EUCLIDEAN["color"]),
    "procrustes": ("Procrustes", "#c2459b"),
    "smoothed": ("smoothed Fréchet", FRECHET["color"]),
    "default": ("default", "#2a9d8f"),
}


class ShiftedCurves(LightningDataModule):
    """Replications of the paper's model with translations, one to a batch.

    Args:
        sigmas: Each σ, of the noise and of the process Z alike, in standard deviations of the true mean.
        replications: How many to draw at each σ. Replication `m` has the same shifts at every σ.
        n_curves: The paper's J.
        length: The paper's n.
        shift_variance: In squared windows.
        zero_sum: Centre the shifts. The paper draws them independently.
        seed: That of the first replication; the others count on from it.
    """

    def __init__(
        self,
        *,
        sigmas: Sequence[float] = (0.1, 0.25, 0.5, 1.0, 2.0),
        replications: int = 100,
        n_curves: int = 15,
        length: int = 128,
        shift_variance: float = 0.004,
        zero_sum: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not sigmas or len(set(sigmas)) < len(sigmas):
            raise ValueError(f"sigmas must be one or more different numbers, got {sigmas!r}")
        for sigma in sigmas:
            check_number("sigmas", sigma, 0)
        check_integer("replications", replications, 1)
        check_number("shift_variance", shift_variance, 0, inclusive=True)
        self._cases, self._seed = list(product(sigmas, range(replications))), seed
        self._model: dict[str, Any] = {
            "n_curves": n_curves,
            "length": length,
            "zero_sum": zero_sum,
            "warp": TranslationWarp(),
        }
        self._model["spread"] = shift_variance**0.5
        self._unit = float(deformable_model(**self._model).mean.std(correction=0))

    def test_dataloader(self) -> DataLoader:
        return share(self._cases, self._draw, self.trainer)

    def _draw(self, case: tuple[float, int]) -> dict[str, Any]:
        sigma, seed = case[0] * self._unit, self._seed + case[1]
        drawn = deformable_model(variation=sigma, noise=sigma, seed=seed, **self._model)
        return {"sigma": case[0], "replication": case[1], "curves": drawn.curves, "truth": drawn.mean}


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
        with warnings.catch_warnings(action="ignore", category=AlignmentWarning):  # poor fits show in the scores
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


def draw_example(sigma: float, truth: np.ndarray, curves: np.ndarray, means: Mapping[str, np.ndarray]) -> Figure:
    """One replication: the true mean and three curves above, and the four estimates below."""
    figure, (above, below) = new_figure(2, 4, (11, 4.6), sharex=True, sharey=True)
    time = np.arange(len(truth)) / len(truth)
    above[0].plot(time, truth, "k")
    above[0].set_title("true mean f")
    for number, (axes, curve) in enumerate(zip(above[1:], curves, strict=False), 1):
        axes.plot(time, curve, color=BEATS["color"], linewidth=1)
        axes.set_title(f"curve {number} of {len(curves)}")
    for axes, (name, (label, color)) in zip(below, _STYLES.items(), strict=True):
        axes.plot(time, truth, "k--", linewidth=0.8)
        axes.plot(time, means[name], color=color)
        axes.set(title=label, xlabel="t")
    figure.suptitle(f"The first replication at σ = {sigma:g} sd(f); f is dashed")
    return figure


def draw_errors(errors: Mapping[tuple[float, str], Sequence[Sequence[float]]]) -> Figure:
    """`errors` holds, for each σ and estimator, each replication's error as it stands and after the best shift."""
    figure, [panels] = new_figure(1, 2, (11, 4.2), sharey=True)
    sigmas = sorted({sigma for sigma, _ in errors})
    for kind, (axes, title) in enumerate(zip(panels, ("as in the paper", "after the best shift"), strict=True)):
        for place, (name, (label, color)) in enumerate(_STYLES.items()):
            axes.boxplot(
                [np.array(errors[sigma, name])[:, kind] for sigma in sigmas],
                positions=np.arange(len(sigmas)) + 0.2 * place - 0.3,
                widths=0.16,
                label=label,
                patch_artist=True,
                boxprops={"facecolor": color, "linewidth": 0},
                medianprops={"color": "white"},
                flierprops={"marker": ".", "markersize": 2, "markeredgecolor": color},
            )
        axes.set_xticks(range(len(sigmas)), [f"{sigma:g}" for sigma in sigmas])
        axes.set(yscale="log", xlabel="σ / sd(f)", title=f"Mean squared error, {title}")
    panels[0].legend(frameon=False, loc="lower right")
    return figure
