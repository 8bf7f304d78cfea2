"""`FrechetNorm`: its arguments, its state, and the order of its work."""

import math
from collections import deque
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._checks import Array, as_curves, at_least_float32, check_integer, has_values, with_channels
from .._derivatives import with_all_derivatives
from .._padding import as_padded, onto_window
from .._pairs import Effort, Options, effort_for, spline_options
from ..averaging import Stream, bridged, empty_summary
from ..warps import SplineWarp, Warp, check_warp
from .norm_aligning import STIFFNESS, Batch, align, align_as_released
from .norm_mean import absorb, prepare

REMEMBERED = 64
"""How many of the latest training calls activation checkpointing can repeat."""


class FrechetNorm(Stream):
    """Align each input to a running mean: what `BatchNorm1d` is to scale, this is to timing.

    It has no weights. In training mode each batch is aligned to the mean and then joins it; in eval mode an output
    depends on its own input alone. Until the first batch, inputs pass unwarped. Gradients reach the input, through the
    warp too. An input that is not finite gives NaN, and stays out of the mean, as one with a fill value does.

    With a `SplineWarp` it compiles whole, and exports in eval mode. A layer that release 0.3.0 stored keeps that
    release's slower alignment, which the network behind it has learnt.

    Args:
        channels: Of the curves. They share one warp.
        length: Of the mean, and so of the output. Inputs of another length span the same window.
        warp: The family of warps. By default 14 B-splines with free ends.
        half_life: After so many further curves, a curve counts half as much in the mean. None forgets nothing.
        iterations: The most Gauss-Newton steps that follow the best path. In float64 they go on to the minimum.
        synchronize: Under `torch.distributed`, share one mean between all processes. Each must then call the layer
            equally often in training mode, as for `SyncBatchNorm`. With `False` each learns its own mean, and DDP must
            be told not to copy buffers between them.

    Example:
        >>> time, layer = torch.linspace(0, 1, 101), FrechetNorm(1, 101)
        >>> bumps = torch.exp(-(((time - torch.tensor([[[0.4]], [[0.5]], [[0.6]]])) / 0.05) ** 2))
        >>> layer(bumps).argmax(-1).flatten()
        tensor([50, 50, 50])
    """

    warp: Warp
    _format_version = 2  # version 1 has the same buffers, but marks a layer that aligns as release 0.3.0 did

    def __init__(
        self,
        channels: int,
        length: int,
        *,
        warp: Warp | None = None,
        half_life: float | None = 1000.0,
        iterations: int = 4,
        synchronize: bool = True,
    ) -> None:
        super().__init__(half_life, synchronize)
        warp = SplineWarp() if warp is None else warp
        check_warp(warp)
        check_integer("channels", channels, 1)
        check_integer("length", length, 2)
        check_integer("iterations", iterations, 1)
        self.channels = channels
        self.length = length
        self.iterations = iterations
        self.warp = warp
        self._recent = Recent()
        self._has_first_format = False
        self._keep(empty_summary(at_least_float32(torch.empty(channels, length))))

    def extra_repr(self) -> str:
        return (
            f"channels={self.channels}, length={self.length}, half_life={self.half_life}, iterations={self.iterations}"
        )

    def forward(
        self,
        x: Array,
        lengths: Array | None = None,
        mask: Array | None = None,
        *,
        return_displacements: bool = False,
        return_positions: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Return the aligned curves, like `x` but on `length` samples.

        Args:
            x: `(batch, channels, samples)`, or `(batch, samples)` for one channel.
            lengths: `(batch,)`, the samples of each curve in a padded batch. Padding has no influence.
            mask: True where a sample was observed, as for `RegistrationLayer`. Gaps come out bridged.
            return_displacements: Also return `(batch, length)`: how much later than the mean each curve runs at each
                of its times, in windows. A classifier needs these where timing is the class.
            return_positions: Instead return where each curve was read, which is those plus the times. With
                `invert_positions` and `resample` they bring per-sample outputs back to each curve's own time.
        """
        if return_displacements and return_positions:
            raise ValueError("return_displacements and return_positions give the same warps: ask for one of them")
        given = as_curves(x, "x", finite=False)
        if with_channels(given).shape[1] != self.channels:
            raise ValueError(f"x must have shape (batch, {self.channels}, samples), got {tuple(given.shape)}")
        with torch.autocast(given.device.type, enabled=False):
            batch = self._on_window(given, lengths, mask)
            template, weights = self._template(batch)
            aligned, delays = self._align(batch, template)
            if weights is not None:
                self._learn(batch, template, weights, aligned.detach(), delays.detach())
        finite = batch.finite.unsqueeze(1)
        aligned = aligned.where(finite.unsqueeze(2), torch.nan).view(*given.shape[:-1], self.length).to(given.dtype)
        if return_positions:  # half precision could not tell the samples apart
            return aligned, (self.warp.sampling.grid(self.length, delays) + delays).where(finite, torch.nan)
        return (aligned, delays.where(finite, torch.nan).to(given.dtype)) if return_displacements else aligned

    def _align(self, batch: Batch, template: Tensor) -> tuple[Tensor, ...]:
        effort = effort_for(batch.curves)
        if self._has_first_format or batch.curves.dtype != torch.float64:
            effort = Effort(self.iterations, effort.tolerance)
        options = Options(self.warp, effort=effort, stiffness=STIFFNESS)
        if self._has_first_format:
            # The estimator cannot be traced, so a compiled model runs it eagerly
            released = torch.compiler.disable(align_as_released) if torch.compiler.is_compiling() else align_as_released
            return released(options, batch, template)
        fast, slow = (partial(align, options, batch, template, in_torch=way) for way in (False, True))
        return with_all_derivatives(fast, slow, batch.curves)

    def _on_window(self, x: Tensor, lengths: Array | None, mask: Array | None) -> Batch:
        x, seen = at_least_float32(x), None
        if lengths is None and mask is None:
            curves = with_channels(x)
            if curves.shape[-1] != self.length:
                # Stretching may skip the very sample that is not finite
                sound = curves.isfinite()
                curves = self.warp.sampling.stretch(curves.where(sound, 0), self.length)
                curves = curves.where(sound.flatten(1).all(1)[:, None, None], torch.nan)
        else:
            curves, seen = onto_window(self.warp.sampling, as_padded(x, lengths, mask, finite=False), self.length)
        return Batch.of(curves, None if mask is None else seen)

    def _template(self, batch: Batch) -> tuple[Tensor, Tensor | None]:
        """The mean to align to, `(1, channels, length)`; and if the batch is to join it, the weights of its curves."""
        state = self._state
        is_eager = self.training and has_values(batch.curves)
        if is_eager and is_recomputing():
            return self._recent.recall(batch.curves), None
        if not self.training:
            return bridged(state["total"], state["coverage"]).to(batch.curves.dtype), None
        options = spline_options(Options(self.warp, effort=effort_for(batch.curves), stiffness=STIFFNESS))
        template, weights = prepare(options, batch, state, self._is_shared())
        if is_eager:
            self._recent.remember(batch.curves, template)
        return template, weights

    def _learn(self, batch: Batch, *found: Tensor) -> None:
        with nullcontext() if torch.compiler.is_compiling() else self._lock:
            state = absorb(self._state, self.warp, self.half_life, self._is_shared(), batch, *found)
            for name, value in state.items():
                self._state[name].copy_(value)  # `DataParallel` and CUDA graphs keep only what is written in place

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *others: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *others)
        if has_values(version := self._state["version"]):
            self._has_first_format = int(version) == 1

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_recent"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_has_first_format": True} | state | {"_recent": Recent()})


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
        """The template of the latest call with the nearest input. On a GPU a repeated input may round differently."""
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
    """The sum of each channel's first half. Unlike the whole sum, it tells shifted copies apart."""
    return curves.detach()[..., : curves.shape[-1] // 2].sum(-1)
