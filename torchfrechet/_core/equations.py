"""Each curve's normal equations: its least-squares problem, linearised in the template's time.

The unknowns are the amplitudes, which the channels share, and a gain and an offset for each channel, which are
eliminated. The template's slope stands in for the curve's, so squeezing a wave out of sight gains nothing.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from .basis import Basis
from .model import Chunk, unbridged
from .noise import Noise, banded_spectrum, short_range_spectrum
from .spectra import derivative

GAIN_PRECISION = 4.0
"""A channel's gain is 1 ± 0.5 beforehand, so that fading out is no way to fit."""


class Equations(NamedTuple):
    information: Tensor  # (batch, p + q, p + q): Gauss-Newton's Hessian
    downhill: Tensor  # (batch, p + q): the gradient of the log-likelihood
    gain_step: Tensor  # (batch, channels, 1): the best change in the gains, if the amplitudes stay
    coupling: Tensor  # (batch, channels, p + q): how much of that change a step in the amplitudes takes away


class _Gram(NamedTuple):
    """The inner products of a design's rows. Those of the gain and the offset are for each channel."""

    amplitudes: Tensor  # (batch, p + q, p + q)
    mixed: Tensor  # (batch, channels, 2, p + q): the gain and the offset with the amplitudes
    nuisance: Tensor  # (batch, channels, 3): gain with gain, gain with offset, offset with offset
    residuals: Tensor  # (batch, p + q): the amplitudes with the residuals


class Design(ABC):
    """How the model changes with each unknown, weighed by the `noise`. `shapes` are the centred templates."""

    def __init__(self, shapes: Tensor, noise: Noise, basis: Basis) -> None:
        self._basis, self._inverse_std, self._precision = basis, noise.inverse_std, noise.precision
        # A delay changes the model by its slope, a gain by its shape, and an offset by one
        rows = torch.stack([derivative(shapes, basis.sampling), shapes, torch.ones_like(shapes)], 2)
        self._rows, self._products = rows[:, :, :2], self._inner_products(rows * noise.inverse_std.unsqueeze(2))

    @staticmethod
    @abstractmethod
    def spectrum(power: Tensor, basis: Basis) -> Tensor:
        """The residuals' `power`, smoothed into a spectrum that this design can weigh by."""

    @abstractmethod
    def _inner_products(self, rows: Tensor) -> Tensor:
        """What the curves of a group share, from the slope, the shape and one, each over the standard deviation."""

    @abstractmethod
    def _gram(self, chunk: Chunk, gains: Tensor, on_slope: Tensor, on_shape: Tensor) -> _Gram:
        """`on_slope` and `on_shape`, `(batch, 1, nodes)`, are the residuals' inner products with those two rows."""

    def _whitened(self, rows: Tensor) -> Tensor:
        return self._basis.spectra.filter(rows, self._precision.sqrt()[:, :, None])

    def equations(self, chunk: Chunk) -> Equations:
        """The equations of a chunk whose values are the Fourier coefficients of its residuals."""
        basis, fits, spread = self._basis, chunk.fits, chunk.groups.spread
        gains = fits.gains.clamp(min=0)  # an inverted curve has no slope to follow
        weighted = basis.spectra.restore(chunk.values * spread(self._precision)) * spread(self._inverse_std)
        weighted = unbridged(chunk, weighted, basis) / fits.levels
        on_rows = basis.to_nodes(spread(self._rows) * weighted.unsqueeze(2))
        on_gain, on_offset = on_rows.select(2, 1).sum(-1, keepdim=True), weighted.sum(-1, keepdim=True)
        on_slope, on_shape = (on_rows * gains.unsqueeze(3)).sum(1, keepdim=True).unbind(2)
        gram = self._gram(chunk, gains, on_slope, on_shape)

        # The offset is eliminated first, and then the gain. The factors keep the matrix positive despite rounding
        gain_size, overlap, offset_size = gram.nuisance[..., None].unbind(2)
        with_gain, with_offset = gram.mixed.unbind(2)
        offset_size = 1.0001 * offset_size + 1e-9
        share = overlap / offset_size
        gain_size = torch.addcmul(1.0001 * gain_size + GAIN_PRECISION, share, overlap, value=-1)
        with_gain = torch.addcmul(with_gain, share, with_offset, value=-1)
        on_gain = torch.addcmul(on_gain, share, on_offset, value=-1).sub(fits.gains - 1, alpha=GAIN_PRECISION)
        coupling = with_gain / gain_size
        couplings = torch.cat([with_offset / offset_size, coupling], 1)
        information = gram.amplitudes.baddbmm(couplings.mT, torch.cat([with_offset, with_gain], 1), alpha=-1)
        downhill = gram.residuals - (couplings * torch.cat([on_offset, on_gain], 1)).sum(1)
        return Equations(information, downhill, on_gain / gain_size, coupling)


class SharedDesign(Design):
    """The exact Gram matrix of each group, under noise of any spectrum. All the group's curves share its cost."""

    spectrum = staticmethod(banded_spectrum)

    def _inner_products(self, rows: Tensor) -> Tensor:
        basis = self._basis
        by_amplitudes = torch.addcmul(
            rows[:, :, :1] * basis.from_nodes(basis.moves), rows[:, :, 1:2], basis.gain_at_samples
        )
        whitened = self._whitened(torch.cat([by_amplitudes, rows[:, :, 1:]], 2))
        return whitened @ whitened.mT

    def _gram(self, chunk: Chunk, gains: Tensor, on_slope: Tensor, on_shape: Tensor) -> _Gram:
        """The group's matrix, taken to each curve's own amplitudes, and faded where that curve is not seen."""
        basis = self._basis
        seen = chunk.counts / basis.node_counts
        weights = chunk.fits.levels.reciprocal()
        if seen.shape[1] > 1:
            shares = seen.mean(-1, keepdim=True)
            weights = weights * shares / shares.amax(1, keepdim=True)
            seen = seen.amax(1, keepdim=True)
        visible = (seen / seen.amax(-1, keepdim=True)).sqrt()
        # How the warp's amplitudes move the template's. The gain's amplitudes are the template's own
        to_template, p = basis.delays(chunk.shifts, visible.select(1, 0)) @ basis.onto, basis.size

        products = chunk.groups.spread(self._products)
        inner = products[..., :-2, :-2]
        inner = ((weights * gains.square()).mT @ inner.flatten(2)).view(-1, *inner.shape[-2:])
        mixed = (products[..., -2:, :-2] * (weights * gains).unsqueeze(3)).flatten(1, 2)
        residuals = linear(on_slope, basis.moves) + linear(on_shape, basis.gains)
        # All three are taken to the curve's amplitudes along one axis, and `inner` then along its other axis too
        both = torch.cat([inner, mixed.mT, residuals.mT], 2)
        both = torch.cat([to_template @ both[:, :p], both[:, p:]], 1).mT
        inner, mixed, residuals = both.split([inner.shape[1], mixed.shape[1], 1], 1)
        inner = torch.cat([to_template @ inner[:, :p], inner[:, p:]], 1)
        nuisance = torch.cat([products[..., -2, -2:], products[..., -1, -1:]], -1) * weights
        return _Gram(inner, mixed.unflatten(1, (-1, 2)), nuisance, residuals.select(1, 0))


class LocalDesign(Design):
    """Under noise that is correlated only between neighbouring nodes, the Gram matrix is a sum over the nodes.

    It then costs no more than reading the curve, however many modes there are.
    """

    spectrum = staticmethod(short_range_spectrum)

    def _inner_products(self, rows: Tensor) -> Tensor:
        """At each sample: slope², slope · shape, slope; shape², shape; and one."""
        rows = self._whitened(rows)
        return torch.cat([rows[:, :, k:] * rows[:, :, k, None] for k in range(3)], 2)

    def _gram(self, chunk: Chunk, gains: Tensor, on_slope: Tensor, on_shape: Tensor) -> _Gram:
        basis = self._basis
        delays, modes = basis.delays(chunk.shifts), basis.gains[basis.size :]
        sums = basis.to_nodes(chunk.groups.spread(self._products) * (chunk.seen / chunk.fits.levels)[:, :, None])
        scaled = sums * gains[..., None]
        slopes, both, _, shapes = (scaled[:, :, :4] * gains[..., None]).sum(1, keepdim=True).unbind(2)
        # Each row of these two is multiplied by the slope, and by the shape
        by_slope = torch.cat([delays * slopes, modes * both, scaled[:, :, 1:3].flatten(1, 2), on_slope], 1)
        by_shape = torch.cat([delays * both, modes * shapes, scaled[:, :, 3:5].flatten(1, 2), on_shape], 1)
        own = torch.cat([by_slope @ delays.mT, linear(by_shape, modes)], -1)
        inner, mixed, residuals = own.split([own.shape[2], 2 * sums.shape[1], 1], 1)
        return _Gram(inner, mixed.unflatten(1, (-1, 2)), sums[:, :, 3:].sum(-1), residuals[:, 0])
