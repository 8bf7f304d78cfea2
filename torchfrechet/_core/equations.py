"""Each curve's least-squares problem, linearised in the template's time.

Its unknowns are the amplitudes, which the channels share, and a gain and an offset for each channel, which are
eliminated. A curve's slope is taken for the template's, so squeezing a wave out of sight gains nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from .basis import Basis
from .model import View, bridge_back
from .spectra import derivative

GAIN_PRECISION = 4.0
"""A gain is 1 ± 0.5 beforehand: fading out is no way to fit."""

LEAST_GAIN = 0.3
"""A curve's slope is its gain times the template's, but a misaligned curve's gain is too low to divide by."""

SEEN_ENOUGH = 1.5
"""Scattered gaps are bridged, so a place counts for less only if the fullest is this many times as full."""


class Equations(NamedTuple):
    information: Tensor  # (batch, p + q, p + q)
    pull: Tensor  # (batch, p + q): the gradient of the log-likelihood
    gain_step: Tensor  # (batch, channels, 1), if the amplitudes stay
    coupling: Tensor  # (batch, channels, p + q): how much of it a step in them takes away


class _Gram(NamedTuple):
    """The inner products of a design's rows. Those of the gain and the offset are for each channel."""

    amplitudes: Tensor  # (batch, p + q, p + q)
    mixed: Tensor  # (batch, channels, 2, p + q)
    nuisance: Tensor  # (batch, channels, 3): gain with gain, gain with offset, offset with offset
    pull: Tensor  # (batch, p + q): with the residuals


class Design:
    """How a template changes with each unknown, weighed by the noise.

    The curves of a group share its Gram matrix, which is worth forming exactly. A lone curve's noise is correlated only
    between neighbouring nodes, so its matrix is a sum over the nodes, and costs no more than reading the curve.
    """

    def __init__(self, shape: Tensor, inverse_std: Tensor, precision: Tensor, basis: Basis, *, lone: bool) -> None:
        self._basis = basis
        self._lone = lone
        self._precision = precision
        slope = derivative(shape, basis.sampling)
        self._rows = torch.stack([slope, shape], 2)
        self._inverse_std = inverse_std
        rows = torch.stack([slope, shape, torch.ones_like(shape)], 2) * inverse_std[:, :, None]
        if not lone:
            by_moves = rows[:, :, :1] * basis.from_nodes(basis.moves)
            rows = torch.cat([by_moves, rows[:, :, 1:2] * basis.fine_gains, rows[:, :, 1:]], 2)
        rows = basis.spectra.filter(rows, precision.sqrt()[:, :, None])
        if lone:
            self._products = torch.cat([rows[:, :, k:] * rows[:, :, k, None] for k in range(3)], 2)
        else:
            self._products = rows @ rows.mT

    def equations(self, view: View) -> Equations:
        """Of a view whose values are the Fourier coefficients of its residuals."""
        basis, fits, spread = self._basis, view.fits, view.groups.spread
        gains = fits.gains.clamp(min=LEAST_GAIN)
        forces = basis.spectra.restore(view.values * spread(self._precision)) * spread(self._inverse_std)
        forces = bridge_back(view, forces, basis)
        on_offset = forces.sum(-1, keepdim=True) / fits.levels
        on_rows = basis.to_nodes(spread(self._rows) * forces[:, :, None])
        on_gain = on_rows[:, :, 1].sum(-1, keepdim=True) / fits.levels
        on_slope, on_shape = (on_rows * (gains / fits.levels)[..., None]).sum(1).unbind(1)
        gram = (self._by_nodes if self._lone else self._shared)(view, gains, on_slope, on_shape)

        # First the offset is eliminated, and then the gain. The factors keep rounding from undoing positiveness
        gain_size, overlap, offset_size = gram.nuisance[..., None].unbind(2)
        with_gain, with_offset = gram.mixed.unbind(2)
        offset_size = 1.0001 * offset_size + 1e-9
        share = overlap / offset_size
        gain_size = 1.0001 * gain_size - share * overlap + GAIN_PRECISION
        with_gain = with_gain - share * with_offset
        on_gain = on_gain - share * on_offset + GAIN_PRECISION * (1 - fits.gains)
        coupling = with_gain / gain_size
        leaks = torch.cat([with_offset / offset_size, coupling], 1).mT
        information = gram.amplitudes.baddbmm(leaks, torch.cat([with_offset, with_gain], 1), alpha=-1)
        pull = gram.pull - (leaks * torch.cat([on_offset, on_gain], 1).mT).sum(2)
        return Equations(information, pull, on_gain / gain_size, coupling)

    def _shared(self, view: View, gains: Tensor, on_slope: Tensor, on_shape: Tensor) -> _Gram:
        """The group's matrix, carried to each curve's own amplitudes, and faded where that curve is not seen."""
        basis = self._basis
        seen = view.counts / basis.node_counts
        weights = view.fits.levels.reciprocal()
        if seen.shape[1] > 1:
            shares = seen.mean(-1, keepdim=True)
            weights = weights * shares / shares.amax(1, keepdim=True)
            seen = seen.amax(1, keepdim=True)
        visible = (SEEN_ENOUGH * seen / seen.amax(-1, keepdim=True)).clamp(max=1).sqrt()
        effect = basis.modes @ (basis.delays(view.fits.amplitudes, visible[:, 0]) @ basis.onto)
        q = len(basis.gains)
        carry = pad(effect, (0, q, 0, q)) + basis.kinds.is_gain.diag_embed()
        products = view.groups.spread(self._products)
        inner = products[..., :-2, :-2]
        inner = ((weights * gains.square()).mT @ inner.flatten(2)).view(-1, *inner.shape[-2:])
        mixed = (products[..., -2:, :-2] * (weights * gains)[..., None]).flatten(1, 2)
        pull = torch.cat([linear(on_slope, basis.moves), linear(on_shape, basis.gains)], 1)
        carried = torch.cat([carry @ inner, mixed, pull[:, None]], 1) @ carry.mT.contiguous()
        inner, mixed, pull = carried.split([inner.shape[1], mixed.shape[1], 1], 1)
        nuisance = torch.cat([products[..., -2, -2:], products[..., -1, -1:]], -1) * weights
        return _Gram(inner, mixed.unflatten(1, (-1, 2)), nuisance, pull[:, 0])

    def _by_nodes(self, view: View, gains: Tensor, on_slope: Tensor, on_shape: Tensor) -> _Gram:
        modes = self._basis.gains
        jacobian = self._basis.modes @ self._basis.delays(view.fits.amplitudes)

        def project(on_slope: Tensor, on_shape: Tensor) -> Tensor:
            return torch.cat([on_slope @ jacobian.mT, on_shape @ modes.T], -1)

        # The products of slope, shape and one: slope², slope · shape, slope; shape², shape; one
        sums = self._basis.to_nodes(self._products * view.seen[:, :, None])
        slopes, both, _, shapes = (sums[:, :, :4] * gains.square()[..., None]).sum(1, keepdim=True).unbind(2)
        inner = project(
            torch.cat([jacobian * slopes, modes * both], 1), torch.cat([jacobian * both, modes * shapes], 1)
        )
        scaled = sums * gains[..., None]
        mixed = project(scaled[:, :, 1:3].flatten(1, 2), scaled[:, :, 3:5].flatten(1, 2))
        pull = project(on_slope[:, None], on_shape[:, None])[:, 0]
        return _Gram(inner, mixed.unflatten(1, (-1, 2)), sums[:, :, 3:].sum(-1), pull)
