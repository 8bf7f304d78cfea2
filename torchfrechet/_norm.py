"""A layer that normalises timing."""

import torch
from torch import Tensor

from ._checks import Array, as_curves, at_least_float32, check_integer, has_values, with_channels
from ._padding import as_padded, onto_window
from .averaging import Batch, Stream, bridged, empty_summary, is_flat, place_on
from .warps import SplineWarp, Warp, check_warp


class FrechetNorm(Stream):
    """Align each input to a running mean: what `BatchNorm1d` is to scale, this is to timing.

    It has no weights. In training mode each batch is aligned to the mean and then joins it; in eval mode an output
    depends on its own input alone. Until the first batch, inputs pass unwarped. Gradients reach the input, through the
    warp too. An input that is not finite gives NaN, and stays out of the mean.

    Args:
        channels: Of the curves. They share one warp.
        length: Of the mean, and so of the output. Inputs of another length span the same window.
        warp: The family of warps. By default 14 B-splines with free ends.
        half_life: After so many further curves, a curve counts half as much in the mean. None forgets nothing.
        iterations: The Gauss-Newton steps that follow the best path.
        synchronize: Under `torch.distributed`, share one mean between all processes. Each must then call the layer
            equally often in training mode, as for `SyncBatchNorm`.

    Example:
        >>> time, layer = torch.linspace(0, 1, 101), FrechetNorm(1, 101)
        >>> bumps = torch.exp(-(((time - torch.tensor([[[0.4]], [[0.5]], [[0.6]]])) / 0.05) ** 2))
        >>> layer(bumps).argmax(-1).flatten()
        tensor([50, 50, 50])
    """

    warp: Warp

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
        self._keep(empty_summary(at_least_float32(torch.empty(channels, length))))

    def extra_repr(self) -> str:
        return (
            f"channels={self.channels}, length={self.length}, half_life={self.half_life}, iterations={self.iterations}"
        )

    def forward(
        self, x: Array, lengths: Array | None = None, mask: Array | None = None, *, return_displacements: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Return the aligned curves, like `x` but on `length` samples.

        Args:
            x: `(batch, channels, samples)`, or `(batch, samples)` for one channel.
            lengths: `(batch,)`, the samples of each curve in a padded batch. Padding has no influence.
            mask: True where a sample was observed, as for `RegistrationLayer`. Gaps come out bridged.
            return_displacements: Also return `(batch, length)`: how much later than the mean each curve runs at each
                of its times, in windows. A classifier needs these where timing is the class.
        """
        # The search is no graph of tensor operations, so a compiled model runs it as it stands
        align = torch.compiler.disable(self._align) if torch.compiler.is_compiling() else self._align
        aligned, displacements = align(x, lengths, mask)
        return (aligned, displacements) if return_displacements else aligned

    def _align(self, x: Array, lengths: Array | None, mask: Array | None) -> tuple[Tensor, Tensor]:
        given = as_curves(x, "x", finite=False)
        if with_channels(given).shape[1] != self.channels:
            raise ValueError(f"x must have shape (batch, {self.channels}, samples), got {tuple(given.shape)}")
        warp = self.warp
        with torch.autocast(given.device.type, enabled=False):
            curves, seen, finite = self._on_window(given, lengths, mask)
            batch = Batch.of(curves, seen, finite.to(curves.dtype))
            template = self._template(batch)
            grids = warp.sampling.grid(self.length, curves).expand(len(curves), -1)
            positions = place_on(curves, template, warp, self.iterations, seen)
            positions = positions.where(~(is_flat(curves) | is_flat(template))[:, None], grids)
            aligned = warp.sample(curves, positions).where(finite[:, None, None], torch.nan)
            if self.training:
                self._absorb(warp, batch.summary(warp, positions.detach()))
        displacements = (positions - grids).where(finite[:, None], torch.nan)
        return aligned.view(*given.shape[:-1], self.length).to(given.dtype), displacements.to(given.dtype)

    def _on_window(self, x: Tensor, lengths: Array | None, mask: Array | None) -> tuple[Tensor, Tensor | None, Tensor]:
        """The curves on `length` samples, and where they were observed; and which are finite. The rest are zeros."""
        sound = x.isfinite()
        x = at_least_float32(x).where(sound, 0)
        if lengths is None and mask is None:
            curves, seen = self.warp.sampling.stretch(with_channels(x), self.length), None
            finite = sound.flatten(1).all(1)
        else:
            curves, seen = onto_window(self.warp.sampling, as_padded(x, lengths, mask), self.length)
            finite = ~as_padded((~sound).to(x.dtype), lengths, mask).curves.flatten(1).any(1)
        return curves.where(finite[:, None, None], 0), seen, finite

    @torch.no_grad()
    def _template(self, batch: Batch) -> Tensor:
        """The mean so far, `(1, channels, length)`. The first batch in training is aligned to its own."""
        summary, weight = self._state, self._state["timed_weight"]
        if self.training and has_values(weight) and not weight > 0:
            summary = batch.solve(self.warp)
            summary = self._agree(summary, summary["timed_weight"])
        return bridged(summary["total"], summary["coverage"]).to(batch.curves)
