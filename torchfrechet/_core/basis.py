"""The unknowns of a curve, which are amplitudes of the warp's modes and of a smooth gain, and what they do to it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding, linear, pad

from ..warps import SplineWarp, Warp
from .caching import cached
from .prior import Kinds
from .spectra import spectra_of
from .step import invert

NODES_PER_PARAMETER = 2
"""Warps, gains and the noise's profile are smooth, so sums along the window are gathered at a few nodes."""

LEAST_NODES = 28
"""Even a small family has so many nodes, since the noise's profile is learnt at them too."""

TABLE_PER_PARAMETER = 16
"""The modes' velocities are tabulated at so many times for each parameter, with straight lines in between."""

LEAST_SLOPE = 0.02
"""A warp's slope counts as at least this where it divides."""

GAIN_SIZE = 0.1
"""The gain's typical departure from 1: about what a T wave varies by from beat to beat."""

MOST_GAIN_MODES = 26
"""Half as many as a mean's largest default family has B-splines."""

DENSE_ENTRIES = 2**16
"""Up to this size, one matrix takes samples to nodes sooner than a sum over each cell does."""


class Basis:
    """A family of warps on curves of one length, with θ = amplitudes @ modes. A typical amplitude is 1.

    A curve has p amplitudes of the warp, followed by q of the gain. A matrix with p + q rows has zeros in the rows of
    the kind that it does not concern.

    Attributes:
        size: p.
        straight: How many of the first modes shift or stretch the whole window: 0, 1 or 2.
        shift_size: How far the first mode moves the start of the window, if it is a shift.
        modes: `(p, p)`.
        grid: `(length,)`, the times of the samples.
        nodes: `(nodes,)`, the times of every `spacing`-th sample, to the window's end or just beyond.
        moves: `(p + q, nodes)`, how far each mode moves the nodes, to first order.
        gains: `(p + q, nodes)`, how each mode changes the gain there; `gain_at_samples` is the same at every sample.
        strains: `(p + q, places)`, the slope of each mode's velocity.
        kinds: What the prior knows of each mode.
        onto: `(nodes, p)`, which finds the amplitudes that best give some moves of the nodes.
        near: `(nodes, nodes)`, weights that average neighbouring nodes, with tails long enough to bridge any gap.
    """

    def __init__(self, warp: Warp, length: int, like: Tensor) -> None:
        self.warp = warp
        self.sampling = warp.sampling
        self.size = p = warp.n_params
        self.straight = warp.straight_modes
        self.modes = warp.modes(like)
        self.grid = self.sampling.grid(length, like)
        self.spectra = spectra_of(like, self.sampling, length)

        self.spacing = max(1, round(length / max(NODES_PER_PARAMETER * p, LEAST_NODES)))
        samples = self.spacing * torch.arange(math.ceil(length / self.spacing) + 1, device=like.device)
        self._node_samples = samples % length if warp.periodic else samples.clamp(max=length - 1)
        index = torch.arange(len(samples), dtype=like.dtype, device=like.device)
        self.nodes = index * (self.spacing / self.sampling.intervals(length))
        self.near = 1 / (1 + (index[:, None] - index) ** 4)
        each_node = torch.ones_like(index).diag_embed()
        self._differences = torch.gradient(each_node, dim=1)[0] / self.nodes[1]
        onward = torch.arange(self.spacing, dtype=like.dtype, device=like.device) / self.spacing
        self._shares = torch.stack([1 - onward, onward])
        self._hats: Tensor | None = None
        if len(index) * length <= DENSE_ENTRIES:
            self._hats = self.from_nodes(each_node).contiguous()
        self.node_counts = self.to_nodes(torch.ones_like(self.grid)).clamp(min=0.5)

        times = torch.linspace(0, 1, TABLE_PER_PARAMETER * (p + 3) + 1, dtype=like.dtype, device=like.device)
        table = (self.modes @ warp.velocities(times[None])[0]).T
        self._table = table.contiguous(), table.diff(dim=0, append=table[-1:]).contiguous()

        gains, moves = self._gain_modes(), self.velocities(self.nodes[None])[0]
        q, self.shift_size = len(gains), moves[0, 0]
        self.kinds = Kinds(self.straight, p, q, like)
        self.gains = pad(gains, (0, 0, p, 0))
        self.gain_at_samples = self.from_nodes(self.gains)
        self.moves, self.strains, self._to_minus_theta = (  # old torch cannot pad a translation's empty strains
            torch.cat([part, part.new_zeros(q, part.shape[1])])
            for part in (moves, warp.strain(self.modes), -self.modes)
        )
        # With fewer nodes than modes, as for very short curves, a ridge picks the smoothest
        self.onto = moves.T @ invert(moves @ moves.T + 1e-12 * self.kinds.rank[:p].diag_embed())[0]

    def theta(self, amplitudes: Tensor) -> Tensor:
        return amplitudes[:, : self.size] @ self.modes

    def positions(self, amplitudes: Tensor, times: Tensor) -> Tensor:
        """Where curves with these `amplitudes`, `(batch, p + q)`, are read to align them at `times`: φ_{-θ}(times)."""
        return self.warp.sketch(times.expand(amplitudes.shape[0], -1), amplitudes @ self._to_minus_theta)

    def shifts(self, positions: Tensor) -> Tensor:
        """How much later than each node the curves are read, `(batch, nodes)`, from the samples' `positions`."""
        return (positions - self.grid).index_select(1, self._node_samples)

    def velocities(self, times: Tensor) -> Tensor:
        """How fast each of the warp's modes moves `times`, `(batch, m)`: `(batch, p, m)`."""
        values, rises = self._table
        places = (times % 1 if self.sampling.periodic else times.clamp(0, 1)) * (values.shape[0] - 1)
        cells = places.long().clamp(0, len(values) - 1)  # a NaN must not index outside the table
        return torch.addcmul(embedding(cells, values), embedding(cells, rises), (places - cells).unsqueeze(2)).mT

    def delays(self, shifts: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """How far each amplitude delays the aligned curves at the nodes, in the template's time: `(batch, p, nodes)`.

        A warp moves a point by its velocity halfway along the move. That is exact for a spline warp and a translation,
        and right to second order for a flow. With the warp's slope s, the Jacobian is then that velocity times
        (1 + s) / 2, and a further 1 / s takes it from the curve's time to the template's.
        """
        slopes = (shifts @ self._differences + 1).clamp(min=LEAST_SLOPE)
        factors = (slopes.reciprocal() + 1) * (0.5 * weights)
        return self.velocities(self.nodes.add(shifts, alpha=0.5)) * factors.unsqueeze(1)

    def to_nodes(self, values: Tensor) -> Tensor:
        """Sums, `(..., nodes)`, that share each sample between its two nodes: the transpose of `from_nodes`."""
        if self._hats is not None:
            return linear(values, self._hats)
        cells = len(self.nodes) - 1
        if missing := cells * self.spacing - values.shape[-1]:
            values = pad(values, (0, missing))
        left, right = (self._shares @ values.reshape(-1, self.spacing).T).view(2, *values.shape[:-1], cells)
        return pad(left, (0, 1)) + pad(right, (1, 0))

    def from_nodes(self, values: Tensor) -> Tensor:
        """Straight lines between `values` at the nodes: `(..., length)`."""
        if self._hats is not None:
            return values @ self._hats
        return (values.unfold(-1, 2, 1).contiguous() @ self._shares).flatten(-2)[..., : len(self.grid)]

    def _gain_modes(self) -> Tensor:
        """Cosines, half as many as the warp has modes, since a gain that varies across a wave mimics a shift."""
        count = min(max(4, self.size // 2), MOST_GAIN_MODES)
        k = torch.arange(1, count + 1, dtype=self.nodes.dtype, device=self.nodes.device)[:, None]
        half_waves, phase = (2 * (k / 2).ceil(), (1 - k % 2) / 2) if self.sampling.periodic else (k, 0)
        sizes = GAIN_SIZE * (3 / count) ** 0.5 / (1 + (half_waves / count) ** 2)
        return sizes * torch.cos(torch.pi * (half_waves * self.nodes - phase))


def basis_of(warp: Warp, curves: Tensor) -> Basis:
    """The basis for `curves`. Those of spline warps are cached, since making one takes as long as an iteration."""
    length = curves.shape[-1]
    if not warp.is_spline:
        return Basis(warp, length, curves)
    return _spline_basis(curves, warp.n_params, warp.periodic, not warp.straight_modes, length)


@cached
def _spline_basis(like: Tensor, p: int, periodic: bool, fixed_ends: bool, length: int) -> Basis:
    return Basis(SplineWarp(p, periodic=periodic, fixed_ends=fixed_ends), length, like)
