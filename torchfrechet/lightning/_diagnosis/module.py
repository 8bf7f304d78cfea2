"""A small convolutional classifier of twelve-lead records, with its ROC curves."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torchmetrics.functional.classification import binary_auroc, binary_roc

from ..._checks import check_choice, check_number
from .._files import new_figure, run_folder, write_run_table
from .._schedule import one_cycle
from .._sharing import collect
from .catalogue import CLASSES
from .data import INPUTS, N_FEATURES, DiagnosedRecords
from .network import Network


class DiagnosisClassifier(LightningModule):
    """Say which of PTB-XL's superclasses NORM, MI, STTC, CD and HYP each record of a `DiagnosedRecords` has.

    The network is the same for all inputs: four convolutions, pooled over time, and a linear head that also takes the
    features. `fit` logs `cross_entropy`. `validate` and `test` log `<split>/<class>_auc` and their mean,
    `<split>/macro_auc`, which are NaN if a class has no record, and draw `roc.png`. `test` also writes `diagnoses.csv`.

    Args:
        inputs: What the network sees of a record: its "raw" signal, its "median" beat, its Fréchet "mean" beat, or
            "mean+features", which adds its intervals and timing features.
        learning_rate: The peak of AdamW's one-cycle schedule.
    """

    def __init__(self, *, inputs: str = "mean+features", learning_rate: float = 3e-3) -> None:
        super().__init__()
        check_choice("inputs", inputs, INPUTS)
        check_number("learning_rate", learning_rate, 0)
        self.save_hyperparameters()
        self.inputs, self.learning_rate = inputs, learning_rate
        self.network = Network(N_FEATURES if inputs == "mean+features" else 0)
        self._results: list[tuple[int, list[bool], list[float]]] = []

    def forward(self, signals: Tensor, features: Tensor) -> Tensor:
        """Return the logits, `(batch, 5)`.

        Args:
            signals: `(batch, 12, length)` in mV at 100 Hz: records or beats, as `inputs` says.
            features: `(batch, n_features)`, NaN where absent; `(batch, 0)` unless `inputs` has features.
        """
        return self.network(signals, features)

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, DiagnosedRecords):
            raise ValueError(f"DiagnosisClassifier needs DiagnosedRecords as its data, got {type(data).__name__}")
        if stage == "fit":
            self.network.scale_like(data.splits["train"]["features"])

    def configure_optimizers(self) -> Any:
        return one_cycle(self, self.learning_rate, weight_decay=0.05)

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        logits = self(batch["signals"], batch["features"])
        loss = binary_cross_entropy_with_logits(logits, batch["labels"].to(logits))
        self.log("cross_entropy", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: dict[str, Tensor]) -> None:
        if batch:
            probabilities = self(batch["signals"], batch["features"]).float().sigmoid()
            self._results += zip(
                batch["ecg_id"].tolist(), batch["labels"].tolist(), probabilities.tolist(), strict=True
            )

    def test_step(self, batch: dict[str, Tensor]) -> None:
        self.validation_step(batch)

    def on_validation_epoch_end(self) -> None:
        self._score("validation")

    def on_test_epoch_end(self) -> None:
        self._score("test")

    def _score(self, split: str) -> None:
        results, self._results = sorted(collect(self._results)), []
        _, labels, probabilities = map(np.array, zip(*results, strict=True))
        found = areas(labels, probabilities)
        scores = {"macro": found.mean(), **dict(zip(CLASSES, found, strict=True))}
        self.log_dict({f"{split}/{name}_auc": float(area) for name, area in scores.items()}, sync_dist=True)
        if not self.trainer.is_global_zero or self.trainer.sanity_checking:
            return
        title = f"{split}, {self.inputs}: macro AUC {found.mean():.3f}"
        draw_curves(labels, probabilities, title).savefig(run_folder(self.trainer) / "roc.png")
        if split == "test":
            header = ["ecg_id", *CLASSES, *(f"p_{name}" for name in CLASSES)]
            rows = ([ecg_id, *map(int, truth), *guess] for ecg_id, truth, guess in results)
            write_run_table(self.trainer, "diagnoses.csv", header, rows)


def areas(labels: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The area under each class's ROC curve, `(classes,)`. It is NaN for a class that no record has, or every one."""
    found = np.full(labels.shape[1], np.nan)
    for i in np.flatnonzero(labels.any(0) & ~labels.all(0)):  # for the others torchmetrics would warn, and give 0
        found[i] = binary_auroc(torch.from_numpy(probabilities[:, i]).double(), torch.from_numpy(labels[:, i]).long())
    return found


def draw_curves(labels: np.ndarray, probabilities: np.ndarray, title: str) -> Figure:
    """Each class's ROC curve. Both arrays are `(records, classes)`."""
    figure, [[axes]] = new_figure(1, 1, (5, 4.6))
    axes.plot([0, 1], [0, 1], "k:", linewidth=0.8)
    for name, truth, scores, area in zip(CLASSES, labels.T, probabilities.T, areas(labels, probabilities), strict=True):
        rates = ([], []) if np.isnan(area) else binary_roc(torch.from_numpy(scores), torch.from_numpy(truth).long())[:2]
        axes.plot(*rates, label=f"{name} ({truth.sum():,} records): {area:.3f}")
    axes.set(xlabel="1 − specificity", ylabel="sensitivity", title=title)
    axes.legend(frameon=False, loc="lower right", title="area under the curve")
    return figure
