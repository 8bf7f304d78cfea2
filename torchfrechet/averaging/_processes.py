"""How the processes of `torch.distributed` share a running mean, and the uses of DDP in which they cannot."""

from typing import Any

import torch
from torch import Tensor, distributed
from torch.nn.parallel import DistributedDataParallel


def has_other_processes() -> bool:
    return distributed.is_available() and distributed.is_initialized() and distributed.get_world_size() > 1


def agree(values: dict[str, Tensor], weight: Tensor) -> dict[str, Tensor]:
    """The `values` of the process with the largest `weight`, so that all processes start from the same mean."""
    offers: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(offers, (float(weight), {name: one.cpu() for name, one in values.items()}))
    return {name: one.to(weight.device) for name, one in max(offers, key=lambda offer: offer[0])[1].items()}


def sum_over_processes(values: dict[str, Tensor]) -> dict[str, Tensor]:
    packed = torch.cat([value.flatten() for value in values.values()])
    distributed.all_reduce(packed)
    parts = packed.split([value.numel() for value in values.values()])
    return {name: part.view_as(values[name]) for name, part in zip(values, parts, strict=True)}


def check_none_has_joined(device: torch.device) -> None:
    """Raise if a process may have run out of batches under DDP's `join()`. Call this before any other collective.

    Such a process answers only DDP's own collectives, so one of ours would hang or abort.
    """
    if ddp := DistributedDataParallel._get_active_ddp_module():
        # Within DDP's forward pass, a process that has joined already waits for gradients, and cannot be asked
        is_unsafe = ddp._join_config.enable and not ddp._join_config.throw_on_early_termination
    else:
        # Between steps it adds a zero to every sum of one float32, which is how `join()` counts the active processes
        active = torch.ones(1, dtype=torch.float32, device=device)
        distributed.all_reduce(active)
        is_unsafe = int(active) < distributed.get_world_size()
    if is_unsafe:
        raise RuntimeError(
            "processes that share a mean must all take the same number of batches, which join() does not ensure. "
            "Use join(throw_on_early_termination=True), as for SyncBatchNorm, or give each process its own mean with "
            "synchronize=False"
        )


def check_not_broadcast(buffer: Tensor) -> None:
    """Raise if the DDP whose forward pass is running replaces `buffer` with another process's copy."""
    ddp = DistributedDataParallel._get_active_ddp_module()
    if ddp and ddp.will_sync_module_buffers() and buffer.data_ptr() in map(Tensor.data_ptr, ddp.modules_buffers):
        raise RuntimeError(
            "with synchronize=False each process learns its own mean, but DistributedDataParallel overwrites them all "
            "with that of one process. Share one mean with synchronize=True, or pass forward_sync_buffers=False to "
            "DistributedDataParallel (broadcast_buffers=False in versions of torch that lack that option)"
        )
