"""PTB-XL's records as signals or as beats, split by its folds."""

from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, StackDataset
from tqdm import tqdm

from ... import ecg
from ..._checks import check_choice, check_integer
from .._sharing import collect, share
from .catalogue import FILE_COLUMNS, FOLDS, Entry, find_database, read_catalogue

INPUTS = ("raw", "median", "mean", "mean+features")

# Stored weights depend on these
LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
RATE = 100  # Hz
WINDOW = (0.3, 0.5)  # s before and after the R peak
N_FEATURES = len(ecg.MeanBeats.interval_names) + len(ecg.MeanBeats.timing_names)

_SOLVED_TOGETHER = 64  # records
_SPLITS = {"fit": ("train", "validation"), "validate": ("validation",), "test": ("test",)}
_Example = tuple[np.ndarray, np.ndarray]  # the signals, and the features


class DiagnosedRecords(LightningDataModule):
    """The records of PTB-XL that have a diagnostic superclass, in the form that a `DiagnosisClassifier` asks for.

    A statement counts whatever its likelihood, and the official folds keep a patient's records together.

    The raw signal is twelve leads in mV, less each lead's median, always from `records100`. Training sees a random
    2.5 s of it, and testing averages over seven such pieces. Median and mean beats come from `ecg.MeanBeats`, from
    0.3 s before the R peak to 0.5 s after. The features are its five intervals and eight timing features, scaled by the
    training folds' quartiles, each with a flag for being absent.

    A record whose beats cannot be averaged stays, flat and without features, so that every kind of input is scored on
    the same records. A warning names it.

    Args:
        folder: PTB-XL's folder; by default `TORCHFRECHET_DATA`, or the folder in it that holds the database.
        fs: Find the beats in the files at 100 or at 500 Hz. The network's input is at 100 Hz in either case.
        validation: The fold to validate on.
        test: The fold to test on. The other eight are for training.
        cache: A folder in which to keep the beats for later runs.
        batch_size: The records in a batch, on each process.
    """

    def __init__(
        self,
        *,
        folder: str | None = None,
        fs: int = 100,
        validation: int = 9,
        test: int = 10,
        cache: str | None = None,
        batch_size: int = 32,
    ) -> None:
        super().__init__()
        check_choice("fs", fs, FILE_COLUMNS)
        check_choice("test", test, FOLDS)
        check_choice("validation", validation, [fold for fold in FOLDS if fold != test])
        check_integer("batch_size", batch_size, 1)
        self.folder, self.fs, self.cache, self.batch_size = folder, fs, cache, batch_size
        self.folds = {"train": sorted({*FOLDS} - {validation, test}), "validation": [validation], "test": [test]}
        self.splits: dict[str, dict[str, Tensor]] = {}

    def setup(self, stage: str) -> None:
        root = find_database(self.folder)
        catalogue = read_catalogue(root)
        for split in _SPLITS[stage]:
            if not (entries := [entry for entry in catalogue if entry.fold in self.folds[split]]):
                raise ValueError(f"{root} lists no diagnosed record in the {split} folds, {self.folds[split]}")
            self.splits[split] = self._load(entries)

    def _load(self, entries: list[Entry]) -> dict[str, Tensor]:
        """Load a split. Each process prepares its share of the records, and then receives the others' shares."""
        assert self.trainer is not None
        inputs, processes = str(self.trainer.lightning_module.inputs), self.trainer.world_size
        files = [entry.files[RATE if inputs == "raw" else self.fs] for entry in entries]
        # A partial download must not pass for records without beats
        parts = (Path(f"{file}.{suffix}") for file in files for suffix in ("hea", "dat"))
        if missing := [part for part in parts if not part.is_file()]:
            raise FileNotFoundError(f"{len(missing)} of PTB-XL's files are missing, such as {missing[0]}")
        rows = range(self.trainer.global_rank, len(files), processes)
        own = [files[row] for row in rows]
        examples = [_raw(file) for file in own] if inputs == "raw" else self._beats(own, inputs)
        by_row = dict(collect(list(zip(rows, examples, strict=True))))
        signals, features = (np.stack(part) for part in zip(*(by_row[row] for row in range(len(files))), strict=True))
        return {
            "ecg_id": torch.tensor([entry.ecg_id for entry in entries]),
            "labels": torch.tensor([entry.labels for entry in entries]),
            "signals": torch.from_numpy(signals).nan_to_num(),
            "features": torch.from_numpy(features[:, : N_FEATURES if inputs == "mean+features" else 0]),
        }

    def _beats(self, files: list[Path], inputs: str) -> list[_Example]:
        if not files:
            return []
        # Every field is asked for, so that one entry of the cache serves all kinds of input.
        beats = ecg.MeanBeats(
            files,
            leads=LEADS,
            rate=RATE,
            window=WINDOW,
            median=True,
            intervals=True,
            timing=True,
            cache=self.cache,
            on_error="nan",
        )
        # A loader draws a seed. With a generator of its own, training sees the same random numbers for every input.
        batches = DataLoader(beats, _SOLVED_TOGETHER, collate_fn=list, generator=torch.Generator())
        items = chain.from_iterable(tqdm(batches, "Mean beats", leave=False, disable=None, unit="batch"))
        kind = "median" if inputs == "median" else "beat"
        return [(item[kind].numpy(), torch.cat([item["intervals"], item["timing"]]).float().numpy()) for item in items]

    def train_dataloader(self) -> DataLoader:
        columns: dict[str, Any] = self.splits["train"]
        return DataLoader(StackDataset(**columns), self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self._once_each(self.splits["validation"])

    def test_dataloader(self) -> DataLoader:
        return self._once_each(self.splits["test"])

    def _once_each(self, split: dict[str, Tensor]) -> DataLoader:
        batches = torch.arange(len(split["labels"])).split(self.batch_size)
        return share(batches, lambda rows: {name: values[rows] for name, values in split.items()}, self.trainer)


def _raw(file: Path) -> _Example:
    signal = ecg.read_record(file, leads=LEADS).signal
    return (signal - np.nanmedian(signal, 1, keepdims=True)).astype(np.float32), np.zeros(0, np.float32)
