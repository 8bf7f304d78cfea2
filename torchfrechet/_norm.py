"""A layer that normalises timing."""

import torch
from torch import Tensor, nn

from ._checks import Array, as_curves, at_least_float32, check_integer, with_channels
from ._padding import as_padded, onto_window
from .averaging import RunningMean, place_on
from .warps import SplineWarp, Warp


class FrechetNorm(nn.Module):
    """Align each input to a running mean: what `BatchNorm1d` is to scale, this is to timing.

    It has no weights. In training mode each batch first joins the mean; in eval mode an output depends on its own input
    alone. Until the first batch, inputs pass unwarped. Gradients reach the input, through the warp too. An input that
    is not finite gives NaN, and stays out of the mean.

    Args:
        channels: Of the curves. They share one warp.
        length: Of the mean, and so of the output. Inputs of another length span the same window.
        warp: The family of warps. By default 14 B-splines with free ends.
        half_life: After so many further curves, a curve counts half as much in the mean. None forgets nothing.
        iterations: The Gauss-Newton steps that follow the best path.

    Attributes:
        running: The `RunningMean`. Under `torch.distributed` the processes share it.

    Example:
        >>> time, layer = torch.linspace(0, 1, 101), FrechetNorm(1, 101)
        >>> bumps = torch.exp(-(((time - torch.tensor([[[0.4]], [[0.5]], [[0.6]]])) / 0.05) ** 2))
        >>> layer(bumps).argmax(-1).flatten()
        tensor([50, 50, 50])
    """

    def __init__(
        self,
        channels: int,
        length: int,
        *,
        warp: Warp | None = None,
        half_life: float | None = 1000.0,
        iterations: int = 4,
    ) -> None:
        super().__init__()
        check_integer("channels", channels, 1)
        check_integer("length", length, 2)
        check_integer("iterations", iterations, 1)
        self.channels = channels
        self.length = length
        self.iterations = iterations
        self.running = RunningMean(warp=SplineWarp() if warp is None else warp, half_life=half_life)

    def extra_repr(self) -> str:
        return f"channels={self.channels}, length={self.length}, iterations={self.iterations}"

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
        warp = self.running.warp
        assert warp is not None
        with torch.autocast(given.device.type, enabled=False):
            if lengths is None and mask is None:
                curves, seen = warp.sampling.stretch(at_least_float32(with_channels(given)), self.length), None
            else:
                curves, seen = onto_window(warp.sampling, as_padded(given, lengths, mask), self.length)
            finite = curves.isfinite().flatten(1).all(1)
            curves = curves.where(finite[:, None, None], 0)
            if self.training and (self.running.has_begun or finite.any()):
                self.running.absorb(curves.detach(), seen, finite.to(curves.dtype), curves.shape[1:])
            grids = warp.sampling.grid(self.length, curves).expand(len(curves), -1)
            positions = grids
            if self.running.has_begun:
                template = self.running.template()[0].to(curves)
                positions = place_on(curves, template, warp, self.iterations, seen)
                curves = warp.sample(curves, positions)
        aligned = curves.where(finite[:, None, None], torch.nan).view(*given.shape[:-1], self.length)
        return aligned.to(given.dtype), (positions - grids).where(finite[:, None], torch.nan).to(given.dtype)
