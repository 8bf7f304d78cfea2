"""Share whole items between processes, and collect what each made of its own."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch.distributed as distributed
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, DistributedSampler

Item = TypeVar("Item")


def share(items: Sequence[Item], load: Callable[[Item], Any], trainer: Trainer | None) -> DataLoader:
    """A loader in which each item is loaded, as one batch, by exactly one process.

    Lightning would repeat items to give every process as many batches. Here the extra batches are empty dicts.
    """
    rank, processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
    slots: Any = range(len(items) + -len(items) % processes)
    sampler: DistributedSampler = DistributedSampler(slots, processes, rank, shuffle=False)
    return DataLoader(slots, sampler=sampler, collate_fn=lambda at: load(items[at[0]]) if at[0] < len(items) else {})


def collect(own: list[Item]) -> list[Item]:
    """The lists of all processes, joined. Every process must call it."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return list(own)
    lists: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(lists, own)
    return [item for items in lists for item in items]
