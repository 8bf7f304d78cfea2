"""The beat classifier: the shipped network on registered beats, or a convolutional one behind a registration layer."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from ..._checks import check_choice, check_number
from ..._layers import RegistrationLayer
from ...ecg._internal import LABELS, as_text, labelling
from ...loss import InverseConsistencyLoss
from ...warps import TranslationWarp
from .._files import run_folder, write_run_table
from .._schedule import one_cycle
from .._sharing import collect
from .data import CONDITIONS
from .detected import UNSCORED, DetectedRecord, read_detected
from .labelled import CLASSES, TIME, interval_features
from .network import Network
from .scores import confusion, detection_counts, detection_scores, draw_confusion, scores

# Of N, S, V and artefact. A new patient's ectopic beats are the likeliest to be missed, and most artefact is made up.
_CLASS_WEIGHTS = (1, 1.3, 1.3, 0.5)
_RHYTHM_WEIGHTS = (0.5, 1.5)  # of a beat outside fibrillation and inside it, against its label


class BeatClassifier(LightningModule):
    """Classify each beat of a `LabelledBeats`, from its shape and its RR intervals.

    `validate` and `test` log sensitivity and positive predictivity, and draw `confusion.png`. `predict` writes
    `predictions.csv`.

    Args:
        inputs: `"waveform"` classifies one lead at the labelled peaks as N, S, V or F. `"features"` is the network
            behind `average.labels` and `average.fibrillation`: `fit` then writes `weights.npz` for `ecg.label_beats`,
            and `validate` and `test` write each record's counts to `scores.csv`.
        registration: Register each beat to the patient's normal mean first. For `"waveform"`, shift the beats into line
            with a `RegistrationLayer`, and correct their times alike.
        alignment_weight: The weight of the layer's `InverseConsistencyLoss`, within each record and class.
        learning_rate: The peak of AdamW's one-cycle schedule.
    """

    inputs = "waveform"  # of those that were pickled before there was a choice

    def __init__(
        self,
        *,
        registration: bool = True,
        alignment_weight: float = 300.0,
        learning_rate: float = 3e-3,
        inputs: str = "waveform",
    ) -> None:
        super().__init__()
        check_choice("inputs", inputs, ("waveform", "features"))
        check_number("alignment_weight", alignment_weight, 0, inclusive=True)
        check_number("learning_rate", learning_rate, 0)
        self.save_hyperparameters()
        self.alignment_weight, self.learning_rate = alignment_weight, learning_rate
        self.inputs = inputs
        # First, so that a seed gives it the same start with and without the layer
        self.network: Any = Network() if inputs == "waveform" else labelling.BeatNetwork(registration)
        warp = TranslationWarp(periodic=False)
        self.layer = RegistrationLayer(1, warp=warp, max_shift=0.2) if registration and inputs == "waveform" else None
        self.alignment_loss = InverseConsistencyLoss(warp)
        self._results: list[Any] = []

    def forward(self, beats: Tensor, times: np.ndarray) -> Tensor:
        """Return the logits, `(beats, 4)`, of all beats of one record, for `inputs="waveform"`.

        Args:
            beats: `(beats, 1, 96)`, in order: 120 Hz from 0.3 s before each peak, in units of a typical beat's height.
            times: `(beats,)`, the times of those peaks in seconds.
        """
        return self.network(self._align(beats)[0], *self.context(beats, times))

    @torch.no_grad()
    def context(self, beats: Tensor, times: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return what a record says of its beats: their median, `(1, 1, 96)`, and RR features, `(beats, 6)`.

        The layer's shifts correct the `times`, so misplaced peaks do not pass for an irregular rhythm. The arguments
        are those of `forward`, and the results are on the device of `beats`.
        """
        was_training = self.training
        try:
            self.eval()
            aligned, theta = self._align(beats.to(self.device))
        finally:
            self.train(was_training)
        if theta is not None:
            times = times + theta[:, 0].cpu().numpy() * (TIME[-1] - TIME[0])
        # The lower median, by sorting: in deterministic mode CUDA refuses `median` along an axis
        median = aligned[np.linspace(0, len(beats) - 1, 64).astype(int)].sort(0).values[31:32]
        return median.to(beats), torch.from_numpy(interval_features(times)).to(beats)

    def _align(self, beats: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.layer is None:
            return beats, None
        theta = self.layer.predict_theta(beats)
        return self.layer.warp(beats, -theta), theta

    def configure_optimizers(self) -> Any:
        return one_cycle(self, self.learning_rate, weight_decay=0.05 if self.inputs == "waveform" else 0.3)

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        if self.inputs == "features":
            return self._window_loss(batch)
        (aligned, theta), labels, weights = self._align(batch["beats"]), batch["labels"], batch["weights"]
        logits = self.network(aligned, batch["medians"][batch["owners"]], batch["intervals"])
        loss = (weights * cross_entropy(logits, labels, reduction="none")).sum() / weights.sum()
        self.log("cross_entropy", loss, prog_bar=True)
        if theta is None:
            return loss
        misalignment = self.alignment_loss(batch["beats"], theta, groups=batch["owners"] * len(CLASSES) + labels)
        self.log("misalignment", misalignment)
        return loss + self.alignment_weight * misalignment

    def _window_loss(self, batch: dict[str, Tensor]) -> Tensor:
        logits, log_odds = self.network(batch["leads"], batch["seen"], batch["beats"], batch["signs"])
        labels = batch["labels"].expand(len(logits), -1, -1)
        class_weights = logits.new_tensor(_CLASS_WEIGHTS)
        loss = cross_entropy(logits.flatten(0, 2), labels.flatten(), class_weights, ignore_index=UNSCORED)
        self.log("cross_entropy", loss, prog_bar=True)
        truth = batch["fibrillation"].expand_as(log_odds)
        weights = _RHYTHM_WEIGHTS[0] * (truth == 0) + _RHYTHM_WEIGHTS[1] * (truth == 1)
        return loss + binary_cross_entropy_with_logits(log_odds, (truth == 1).to(log_odds), weights)

    def on_fit_end(self) -> None:
        if self.inputs == "features" and self.trainer.is_global_zero:
            labelling.save_network(self.network, run_folder(self.trainer) / "weights.npz")

    def _label(self, record: DetectedRecord) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The labels, their probabilities, and fibrillation, as an average would have them."""
        tracing = labelling.judge(record.tracing, self.network)
        assert tracing.chances is not None
        return labelling.decide(tracing).labels, tracing.chances, tracing.fibrillation

    def validation_step(self, batch: dict[str, Any]) -> None:
        if "header" in batch:
            record = read_detected(batch["header"])
            labels, _, fibrillation = self._label(record)
            counts = detection_counts(record, labels, fibrillation)
            matrix = confusion(torch.from_numpy(record.labels), torch.tensor([LABELS.index(label) for label in labels]))
            self._results.append((record.name, counts, matrix))
        for condition, view in batch.get("views", {}).items():
            self._results.append((condition, confusion(batch["labels"], self(*view).argmax(1))))

    def test_step(self, batch: dict[str, Any]) -> None:
        self.validation_step(batch)

    def on_validation_epoch_end(self) -> None:
        self._score("validation")

    def on_test_epoch_end(self) -> None:
        self._score("test")

    def _score(self, split: str) -> None:
        results, self._results = collect(self._results), []
        if self.inputs == "features":
            self._score_detections(split, sorted(results, key=lambda result: result[0]))
            return
        totals = {name: np.sum([counts for of, counts in results if of == name], 0) for name in CONDITIONS}
        for name, counts in totals.items():
            self.log_dict({f"{split}/{name}/{key}": value for key, value in scores(counts).items()}, sync_dist=True)
        if self.trainer.is_global_zero and not self.trainer.sanity_checking:
            titled = {f"{split}, {name} peaks": counts for name, counts in totals.items()}
            draw_confusion(titled, list(CLASSES)).savefig(run_folder(self.trainer) / "confusion.png")

    def _score_detections(self, split: str, results: list[tuple[str, dict[str, int], np.ndarray]]) -> None:
        names, counts, matrices = zip(*results, strict=True)
        self.log_dict({f"{split}/detected/{key}": x for key, x in detection_scores(counts).items()}, sync_dist=True)
        if self.trainer.is_global_zero and not self.trainer.sanity_checking:
            rows = [[as_text(name), *one.values()] for name, one in zip(names, counts, strict=True)]
            write_run_table(self.trainer, "scores.csv", ["record", *counts[0]], rows)
            figure = draw_confusion({f"{split}, detected peaks": np.sum(matrices, 0)}, LABELS)
            figure.savefig(run_folder(self.trainer) / "confusion.png")

    def predict_step(self, batch: dict[str, Any]) -> Tensor:
        """Return the class probabilities of one record's beats, `(beats, 4)`."""
        if not batch:
            return torch.zeros(0, len(CLASSES))
        if "header" in batch:
            found = read_detected(batch["header"])
            labels, chances, _ = self._label(found)
            columns = found.peaks, np.array(LABELS)[found.labels], labels
            self._results += [[as_text(found.name), *row] for row in zip(*(x.tolist() for x in columns), strict=True)]
            return torch.from_numpy(chances)
        probabilities, names = self(*batch["views"]["labelled"]).softmax(1), [*CLASSES, "Q"]
        beats = zip(batch["peaks"].tolist(), batch["labels"].tolist(), probabilities.argmax(1).tolist(), strict=True)
        record = as_text(batch["record"])
        self._results += [[record, peak, names[label], names[guess]] for peak, label, guess in beats]
        return probabilities

    def on_predict_end(self) -> None:
        rows, self._results = sorted(collect(self._results)), []
        if self.trainer.is_global_zero:
            write_run_table(self.trainer, "predictions.csv", ["record", "sample", "label", "predicted"], rows)
