"""Training batches for the shipped classifier: windows of consecutive beats."""

import zlib
from collections.abc import Iterator

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from ...ecg._internal import labelling
from .detected import UNSCORED
from .variants import Example

_BEATS = 24  # in a window
_EDGE = 3  # beats at either end of a window, which lack neighbours and are not scored
_BLANKS = max(labelling.DILATIONS)  # unseen beats between examples, across which the network cannot look
_MOST_LEADS = 3  # of an example, in training
_NOISE = 0.5  # of the offset that each feature gets throughout a window: patients differ more than these few do
_RARE = 30  # beats, below which a record's class is drawn no more often for being rarer
_BALANCE = 0.65  # 0 would draw every beat as often, and 1 every class of every record
_BEATS_A_WINDOW = 100  # an epoch has a window for so many beats
_FEWEST_STEPS = 10  # in an epoch, so that a few short records train too


class Windows:
    """Drawn afresh for each epoch and process. A class that is rare in its record is more often at the centre."""

    def __init__(self, records: list[list[Example]], batch_size: int, trainer: Trainer) -> None:
        self.batch_size, self.trainer, self.seed = batch_size, trainer, torch.initial_seed()
        joined = [_joined(examples) for examples in records]
        self.beats = {name: torch.cat([one[name] for one in joined]) for name in joined[0]}
        self.chances = torch.cat([_chances(one["labels"]) for one in joined])
        self.steps = max(len(self.chances) // (_BEATS_A_WINDOW * batch_size * trainer.world_size), _FEWEST_STEPS)

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        seed = zlib.crc32(f"{self.seed} {self.trainer.current_epoch} {self.trainer.global_rank}".encode())
        generator, passed = torch.Generator().manual_seed(seed), self.chances.double().cumsum(0)
        for _ in range(self.steps):
            centres = torch.searchsorted(passed, passed[-1] * torch.rand(self.batch_size, 1, generator=generator))
            rows = (centres + torch.arange(_BEATS) - _BEATS // 2).clamp(0, len(passed) - 1)
            batch = {name: values[rows] for name, values in self.beats.items()}
            batch["signs"] = batch["beats"][..., : labelling.N_SIGNS]
            for name, noise in (("leads", _NOISE), ("beats", _NOISE / 2)):
                batch[name] = batch[name] + noise * torch.randn(batch[name][:, :1].shape, generator=generator)
            batch["labels"][:, :_EDGE] = batch["labels"][:, -_EDGE:] = UNSCORED
            yield batch


def _joined(examples: list[Example]) -> dict[str, Tensor]:
    """One row of beats, with the same number of leads throughout."""
    parts = []
    for features, labels, fibrillation in examples:
        leads, seen = features.leads[:, :_MOST_LEADS], features.seen[:, :_MOST_LEADS]
        blanks, absent = (0, _BLANKS), (0, _MOST_LEADS - seen.shape[1])
        parts.append(
            {
                "leads": np.pad(leads, (blanks, absent, (0, 0))),
                "seen": np.pad(seen, (blanks, absent)),
                "beats": np.pad(features.beats, (blanks, (0, 0))),
                "labels": np.pad(labels, blanks, constant_values=UNSCORED),
                "fibrillation": np.pad(fibrillation, blanks, constant_values=UNSCORED),
            }
        )
    return {name: torch.from_numpy(np.concatenate([part[name] for part in parts])) for name in parts[0]}


def _chances(labels: Tensor) -> Tensor:
    counts = (labels - UNSCORED).bincount()[labels - UNSCORED]
    return (labels != UNSCORED) / (counts + _RARE) ** _BALANCE
