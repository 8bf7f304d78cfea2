"""What lets `FrechetNorm` repeat a training call, as activation checkpointing asks."""

import math
from collections import deque

import torch
from torch import Tensor

REMEMBERED = 64
"""So many of the latest calls can be repeated."""


def is_recomputing() -> bool:
    """Whether this forward pass runs within a backward pass, as activation checkpointing has it do."""
    return torch._C._current_graph_task_id() != -1


class Recent:
    """The templates of the last training calls, each under a fingerprint of its input.

    A call that activation checkpointing repeats must align to the mean as it was then, before that batch joined it.
    """

    def __init__(self) -> None:
        self._calls: deque[tuple[Tensor, Tensor]] = deque(maxlen=REMEMBERED)

    def remember(self, curves: Tensor, template: Tensor) -> None:
        self._calls.appendleft((_fingerprint(curves), template))

    def recall(self, curves: Tensor) -> Tensor:
        """Of the latest call with the nearest input. On a GPU the repeated input may differ in its rounding."""
        own = _fingerprint(curves)
        calls = [call for call in list(self._calls) if call[0].shape == own.shape and call[0].device == own.device]
        gaps = [float((fingerprint - own).abs().sum()) for fingerprint, _ in calls]
        if min(gaps, default=math.inf) > 0.01 * float(own.abs().sum()):
            raise RuntimeError(
                f"FrechetNorm is being recomputed on an input that none of its last {REMEMBERED} training calls had: "
                "call backward sooner, or keep the layer out of the checkpointed function"
            )
        return calls[gaps.index(min(gaps))][1]


def _fingerprint(curves: Tensor) -> Tensor:
    """The sum of each channel's first half, which tells timing too."""
    return curves.detach()[..., : curves.shape[-1] // 2].sum(-1)
