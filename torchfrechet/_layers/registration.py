"""A layer that learns to align curves."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import Array, as_curves, at_least_float32, check_integer, check_number, has_values, with_channels
from .._padding import apply_warp, as_padded
from ..warps import DiffeomorphicWarp, Warp, as_theta, check_warp
from .encoder import Encoder

HEAD_SCALE = 0.1
"""Brings the head's output to the size of θ, so that the layer can share a learning rate with the model around it.

Stored weights depend on it.
"""

MAX_SLOPE, MAX_SHIFT = 20.0, 0.5
"""The default limits of the warps."""

MOMENTUM = 0.1
"""The share of each training batch in `running_mean`."""


class RegistrationLayer(nn.Module):
    """Predict a warp for each curve and return the aligned curve. It starts as the identity.

    θ is centred as in batch normalisation: over the batch in training mode, and by `running_mean` in eval mode or
    for a batch of one. So the layer applies the very θ that `FrechetLoss` scores, and has no common warp to drift into.

    Args:
        channels: The number of channels, which share one warp.
        warp: The family of warps; by default `DiffeomorphicWarp(16, integrator="fast", stretch_ends=True)`.
        encoder: A module from `(batch, channels, length)` to `(batch, features)`. The default is a small
            convolutional network that takes any length and ignores the curves' gain and offset. In a padded
            batch it is given `lengths=` if its `forward` takes that, and else the curves of each length in turn.
        features: The size of the encoder's output.
        max_slope: For a warp that bends: every slope stays between `1 / max_slope` and this; by default 20.
        max_shift: For a `TranslationWarp` or a `SplineWarp`: the largest move, in units of the window; by default 0.5.

    Example:
        >>> model = nn.Sequential(RegistrationLayer(2), nn.Flatten(), nn.Linear(2 * 100, 5))
        >>> model(torch.randn(8, 2, 100)).shape
        torch.Size([8, 5])
    """

    running_mean: Tensor

    def __init__(
        self,
        channels: int,
        *,
        warp: Warp | None = None,
        encoder: nn.Module | None = None,
        features: int = 64,
        max_slope: float | None = None,
        max_shift: float | None = None,
    ) -> None:
        super().__init__()
        check_integer("channels", channels, 1)
        check_integer("features", features, 1)
        warp = DiffeomorphicWarp(16, integrator="fast", stretch_ends=True) if warp is None else warp
        check_warp(warp)
        if encoder is not None and not isinstance(encoder, nn.Module):
            raise TypeError(f"encoder must be an nn.Module instance, got {encoder!r}")
        self.channels, self.warp, self._limits = int(channels), warp, _checked_limits(warp, max_slope, max_shift)
        self.encoder = Encoder(channels, features) if encoder is None else encoder
        self.head = nn.Linear(features, warp.n_params, bias=False)  # centring would cancel a bias
        self.register_buffer("running_mean", torch.empty(warp.n_params))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Make the layer the identity again. The encoder keeps its weights."""
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.running_mean)

    def extra_repr(self) -> str:
        return f"channels={self.channels}"

    def forward(self, curves: Array, lengths: Array | None = None, mask: Array | None = None) -> Tensor:
        """Return the aligned curves, with the shape, dtype and device of `curves`. Padding comes out as zeros.

        Args:
            curves: `(batch, channels, length)`, or `(batch, length)` for one channel.
            lengths: `(batch,)` integers. A curve's window is its first `lengths` samples, and the rest is padding,
                which may hold anything and gets no gradient.
            mask: Booleans, `(batch, length)` or like `curves`, True where observed. Gaps are bridged by straight lines.
                Without `lengths`, what lies before a curve's first observed sample or after its last is padding.
        """
        if lengths is None and mask is None:
            return self.align(curves, self.predict_theta(curves))
        return self.align(curves, self.predict_theta(curves, lengths, mask), lengths, mask)

    def predict_theta(self, curves: Array, lengths: Array | None = None, mask: Array | None = None) -> Tensor:
        """Return θ, `(batch, warp.n_params)`, in the dtype of `curves` and at least float32.

        The arguments are those of `forward`. θ is in units of each curve's own window.
        """
        whole = lengths is None and mask is None
        curves = as_curves(curves, finite=whole)
        if with_channels(curves).shape[1] != self.channels:
            raise ValueError(
                f"curves must have shape (batch, channels, length) with {self.channels} channel(s), "
                f"got {tuple(curves.shape)}"
            )
        if whole:
            features = self._encode(with_channels(curves))
        else:
            padded = as_padded(curves, lengths, mask)
            features = self._encode_padded(padded.curves, padded.lengths)
        return self._center(self._bound(HEAD_SCALE * self.head(features).to(at_least_float32(curves).dtype)))

    def align(self, curves: Array, theta: Array, lengths: Array | None = None, mask: Array | None = None) -> Tensor:
        """Return what `forward` does, given the `theta` that `predict_theta` has already found."""
        curves = as_curves(curves, finite=False)
        return apply_warp(self.warp, curves, -as_theta(self.warp, theta, curves), lengths, mask)

    def _encode_padded(self, curves: Tensor, lengths: Tensor) -> Tensor:
        if "lengths" in inspect.signature(self.encoder.forward).parameters:
            return self._encode(curves, lengths=lengths)
        if not has_values(lengths):
            raise RuntimeError("to trace or vmap a padded batch, the encoder's forward must take lengths=")
        ordered, order = lengths.sort(stable=True)
        parts = [self._encode(curves[order[ordered == n], :, :n]) for n in ordered.unique().tolist()]
        return torch.cat(parts)[order.argsort()]

    def _encode(self, curves: Tensor, **options: Tensor) -> Tensor:
        features = self.encoder(curves.to(self.head.weight.dtype), **options)
        expected = (curves.shape[0], self.head.in_features)
        if not isinstance(features, Tensor) or features.shape != expected:
            found = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
            raise ValueError(f"encoder must return (batch, features) = {expected}, got {found}: see features=")
        return features

    def _bound(self, theta: Tensor) -> Tensor:
        """Shrink each row smoothly to within half the limits. Centring then adds at most the other half."""
        excess = 2 * self.warp.size(theta, *self._limits).unsqueeze(1)
        unit = excess.detach().clamp(min=1)  # keeps the square finite, as `hypot` would, which ONNX lacks
        return theta / unit * ((excess / unit).square() + unit.pow(-2)).rsqrt()

    def _center(self, theta: Tensor) -> Tensor:
        if not self.training or theta.shape[0] == 1:
            return theta - self.running_mean.to(theta.dtype)
        mean = theta.mean(0)
        change = mean.detach().to(self.running_mean.dtype) - self.running_mean
        self.running_mean.add_(change.nan_to_num(0, 0, 0), alpha=MOMENTUM)  # one bad batch must not spoil it for ever
        return theta - mean

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_limits" not in state:  # releases up to 0.3.0 kept a flow's steepness, or else a shift and a spline's v'
            limit, strain = state.pop("_limit"), state.pop("_strain_limit", None)
            if "max_shift" in state["_modules"]["warp"].limits:
                state["_limits"] = MAX_SLOPE if strain is None else (2 + strain) / (2 - strain), limit
            else:
                state["_limits"] = math.exp(limit), MAX_SHIFT
        super().__setstate__(state)


def _checked_limits(warp: Warp, max_slope: float | None, max_shift: float | None) -> tuple[float, float]:
    """`max_slope` and `max_shift`, with the defaults filled in."""
    if max_slope is not None and "max_slope" not in warp.limits:
        raise ValueError(f"max_slope belongs to a DiffeomorphicWarp or a SplineWarp, got {warp!r}: use max_shift")
    if max_shift is not None and "max_shift" not in warp.limits:
        raise ValueError(f"max_shift belongs to a TranslationWarp or a SplineWarp, got {warp!r}: use max_slope")
    max_slope, max_shift = MAX_SLOPE if max_slope is None else max_slope, MAX_SHIFT if max_shift is None else max_shift
    check_number("max_slope", max_slope, 1)
    check_number("max_shift", max_shift, 0)
    warp.size(torch.zeros(1, warp.n_params), max_slope, max_shift)  # raises now if the family cannot reach them
    return float(max_slope), float(max_shift)
