"""Labelled beats, split by patient."""

import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader

from ..._checks import check_integer
from .._files import find_header
from .._sharing import share
from .detected import read_detected
from .labelled import CLASSES, LabelledRecord, read_labelled
from .variants import examples
from .windows import Windows

# The split of de Chazal, O'Dwyer and Reilly (2004): DS1 is TRAIN and VALIDATION, and DS2 is TEST
TRAIN = (101, 108, 109, 112, 114, 115, 119, 122, 124, 201, 203, 205, 207, 208, 209, 215, 220, 230)
VALIDATION = (106, 116, 118, 223)
TEST = (100, 103, 105, 111, 113, 117, 121, 123, 200, 202, 210, 212, 213, 214, 219, 221, 222, 228, 231, 232, 233, 234)

CONDITIONS = {"labelled": 0.0, "jittered": 1.0}

Context = Callable[[Tensor, np.ndarray], tuple[Tensor, Tensor]]
"""The signature of `BeatClassifier.context`."""


class LabelledBeats(LightningDataModule):
    """The beats of WFDB records with `.atr` labels, in the AAMI classes N, S, V and F.

    Training beats are jittered and warped at random. Validation and test records are scored twice: at the labelled
    peaks, and jittered and warped in a way that depends on the record's name alone. For a
    `BeatClassifier` with `inputs="features"` the beats are instead those that the package detects, on all leads.

    Args:
        folder: The data folder; by default `TORCHFRECHET_DATA`.
        train: The records to train on; by default MIT-BIH's DS1 without `validation`.
        validation: The records to validate on.
        test: The records to test on and to predict; by default DS2.
        lead: The lead's name, for `inputs="waveform"`.
        beats_per_class: An epoch draws at most this many beats of each class from each record; likewise.
        batch_size: The beats, or for `inputs="features"` the windows of beats, in a training batch on each process.
    """

    def __init__(
        self,
        *,
        folder: str | None = None,
        train: Sequence[int | str] = TRAIN,
        validation: Sequence[int | str] = VALIDATION,
        test: Sequence[int | str] = TEST,
        lead: str = "MLII",
        beats_per_class: int = 200,
        batch_size: int = 128,
    ) -> None:
        super().__init__()
        check_integer("beats_per_class", beats_per_class, 1)
        check_integer("batch_size", batch_size, 2)
        names = [str(name) for name in (*train, *validation, *test)]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"a record may appear only once in train, validation and test, got {', '.join(repeated)}")
        self.splits = {"train": train, "validation": validation, "test": test}
        self.folder, self.lead, self.beats_per_class, self.batch_size = folder, lead, beats_per_class, batch_size

    def _headers(self, split: str) -> list[Path]:
        if not self.splits[split]:
            raise ValueError(f"{split} must name at least one record")
        return [find_header(self.folder, name) for name in self.splits[split]]

    @property
    def _model(self) -> Any:
        return self.trainer and self.trainer.lightning_module

    @property
    def _detects(self) -> bool:
        return getattr(self._model, "inputs", None) == "features"

    def train_dataloader(self) -> "_Epochs | Windows":
        assert self.trainer is not None
        if self._detects:
            registration = self._model.network.registration
            made = [examples(read_detected(header), registration) for header in self._headers("train")]
            return Windows(made, self.batch_size, self.trainer)
        records = [read_labelled(header, self.lead) for header in self._headers("train")]
        return _Epochs(records, self.beats_per_class, self.batch_size, self.trainer, self._model.context)

    def val_dataloader(self) -> DataLoader:
        return self._whole_records("validation", CONDITIONS)

    def test_dataloader(self) -> DataLoader:
        return self._whole_records("test", CONDITIONS)

    def predict_dataloader(self) -> DataLoader:
        return self._whole_records("test", {"labelled": 0.0})

    def _whole_records(self, split: str, conditions: dict[str, float]) -> DataLoader:
        if self._detects:
            return share(self._headers(split), lambda header: {"header": header}, self.trainer)
        records = [read_labelled(header, self.lead) for header in self._headers(split)]
        return share(records, partial(_whole, conditions=conditions), self.trainer)


def _whole(record: LabelledRecord, conditions: dict[str, float]) -> dict[str, Any]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(zlib.crc32(os.fsencode(record.name)))
        views = {name: record.view(amount) for name, amount in conditions.items()}
    return {"record": record.name, "peaks": record.peaks, "labels": torch.from_numpy(record.labels), "views": views}


class _Epochs:
    """Training batches, drawn afresh for each epoch and process. A beat's weight rises as its class gets rarer."""

    def __init__(
        self, records: list[LabelledRecord], most: int, batch_size: int, trainer: Trainer, context: Context
    ) -> None:
        self.records, self.most, self.batch_size, self.trainer = records, most, batch_size, trainer
        self.context = context
        counts = torch.stack(
            [torch.tensor(record.labels[self._rows(record)]).bincount(minlength=len(CLASSES)) for record in records]
        ).sum(0)
        self.weights = (counts.sum() / counts.clamp(min=1)).sqrt()
        self.steps = int(counts.sum()) // (batch_size * trainer.world_size)
        if not self.steps:
            raise ValueError(
                f"batch_size must fit an epoch's {int(counts.sum())} beats on each process, got {batch_size}"
            )
        self.seed = torch.initial_seed()

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        with torch.random.fork_rng(devices=[]):  # every process draws the same epoch, and takes its own batches of it
            torch.default_generator.manual_seed(zlib.crc32(f"{self.seed} {self.trainer.current_epoch}".encode()))
            # A sixth of the records stay as they are, and a sixth get the full disturbance
            amounts = (1.5 * torch.rand(len(self.records)) - 0.25).clamp(0, 1).tolist()
            parts = [self._draw(owner, amount) for owner, amount in enumerate(amounts)]
            epoch = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
            batches = torch.randperm(len(epoch["labels"])).split(self.batch_size)
        medians, epoch["weights"] = epoch.pop("medians"), self.weights[epoch["labels"]]
        for rows in batches[self.trainer.global_rank :: self.trainer.world_size][: self.steps]:
            yield {name: values[rows] for name, values in epoch.items()} | {"medians": medians}

    def _draw(self, owner: int, disturbance: float) -> dict[str, Tensor]:
        record = self.records[owner]
        rows, (beats, times) = self._rows(record), record.view(disturbance)
        median, intervals = self.context(beats, times)
        return {
            "beats": beats[rows],
            "intervals": intervals[rows],
            "labels": torch.from_numpy(record.labels[rows]),
            "owners": torch.full((len(rows),), owner),
            "medians": median,
        }

    def _rows(self, record: LabelledRecord) -> np.ndarray:
        order = torch.randperm(len(record.labels)).numpy()
        return np.concatenate([order[record.labels[order] == label][: self.most] for label in range(len(CLASSES))])
