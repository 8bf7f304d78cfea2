"""The unknowns of a curve, which are amplitudes of the warp's modes and of a smooth gain, and what they do to it."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from .._checks import has_values
from ..warps import SplineWarp, Warp
from .prior import Kinds
from .spectra import Spectra
from .step import invert

NODES_PER_PARAMETER, LEAST_NODES = 2, 42
"""Warps, gains and the noise's level are smooth, so sums along the window are gathered at a few nodes."""

LEAST_SLOPE = 0.02
"""Of a warp, as a divisor."""

GAIN_SIZE = 0.1
"""The gain's typical departure from 1: about what a T wave varies by from beat to beat."""

MOST_GAIN_MODES = 26
"""Half as many as a mean's largest default family has B-splines."""


DENSE_ENTRIES = 2**16
"""Up to this size one matrix takes samples to nodes sooner than a sum over each cell does."""


class Basis:
    """A family of warps on curves of one length, as amplitudes of which a typical one is 1: θ = amplitudes @ modes.

    Attributes:
        size: The number of the warp's amplitudes, p. The gain's q follow them.
        straight: How many of the first modes shift or stretch the whole window: 0, 1 or 2.
        grid: `(length,)`, the times of the samples.
        nodes: `(nodes,)`, the times of every so many samples, to the window's end or just beyond.
        moves: `(p, nodes)`, how far each mode moves them, to first order.
        strains: `(p + q, places)`, the slope of each mode's velocity.
        gains: `(q, nodes)`, the gain's modes; `fine_gains` are the same at every sample.
        kinds: What the prior knows of each mode.
        onto: `(nodes, p)`, which finds the amplitudes that best give some moves of the nodes.
        near: `(nodes, nodes)`, weights that average neighbouring nodes, with tails long enough to bridge any gap.
    """

    def __init__(self, warp: Warp, length: int, like: Tensor) -> None:
        self.warp = warp
        self.sampling = warp.sampling
        self.size = warp.n_params
        self.straight = warp.straight_modes
        self.modes = warp.modes(like)
        self.grid = self.sampling.grid(length, like)
        self.spectra = Spectra(self.sampling, length, like)

        self.spacing = max(1, round(length / max(NODES_PER_PARAMETER * self.size, LEAST_NODES)))
        index = torch.arange(math.ceil(length / self.spacing) + 1, dtype=like.dtype, device=like.device)
        self.nodes = index * (self.spacing / self.sampling.intervals(length))
        onward = torch.arange(self.spacing, dtype=like.dtype, device=like.device) / self.spacing
        self._shares = torch.stack([1 - onward, onward])
        self._hats: Tensor | None = None
        if len(index) * length <= DENSE_ENTRIES:
            self._hats = self.from_nodes(torch.ones_like(index).diag_embed()).contiguous()
        self.near = 1 / (1 + (index[:, None] - index) ** 4)

        self.moves = self.effects(self.nodes[None])[0]
        self.gains = self._gain_modes()
        self.fine_gains = self.from_nodes(self.gains)
        strains = warp.strain(self.modes)
        self.strains = torch.cat([strains, strains.new_zeros(len(self.gains), strains.shape[1])])

        self.kinds = Kinds(self.straight, self.size, len(self.gains), like)

        self.node_counts = self.to_nodes(torch.ones_like(self.grid)).clamp(min=0.5)
        # With fewer nodes than modes, as for very short curves, a ridge picks the smoothest
        ridge = 1e-12 * self.kinds.rank[: self.size].diag_embed()
        self.onto = self.moves.T @ invert(self.moves @ self.moves.T + ridge)

    def theta(self, amplitudes: Tensor) -> Tensor:
        return amplitudes[:, : self.size] @ self.modes

    def effects(self, times: Tensor) -> Tensor:
        """How far each mode moves `times`, `(batch, m)`, to first order: `(batch, p, m)`."""
        zero = times.new_zeros(len(times), self.size)
        return self.modes @ self.warp.linearize(self.sampling.fold(times), zero)[1]

    def delays(self, amplitudes: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """How far each θ delays the aligned curves at the nodes, in the template's time: `(batch, p, nodes)`."""
        times = self.nodes if self.sampling.periodic else self.nodes.clamp(max=1)
        positions, jacobian = self.warp.linearize(times.expand(len(amplitudes), -1), -self.theta(amplitudes))
        rise = (positions - times).diff()
        rise = torch.cat([rise[:, :1], rise[:, :-1].lerp(rise[:, 1:], 0.5), rise[:, -1:]], 1)
        slopes = (1 + rise / self.nodes[1]).clamp(min=LEAST_SLOPE)
        if isinstance(self.warp, SplineWarp) and not self.warp.fixed_ends:
            # The same, without the jump where the field meets a free end. The B-splines sum to one
            return jacobian * (weights * (slopes + 1) / (2 * slopes * jacobian.sum(1)))[:, None]
        return jacobian * (weights / slopes)[:, None]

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
        """Half as many as the warp's, since a gain that varies across a wave mimics a shift."""
        count = min(max(4, self.size // 2), MOST_GAIN_MODES)
        k = torch.arange(1, count + 1, dtype=self.nodes.dtype, device=self.nodes.device)[:, None]
        half_waves, phase = (2 * (k / 2).ceil(), (1 - k % 2) / 2) if self.sampling.periodic else (k, 0)
        sizes = GAIN_SIZE * (3 / count) ** 0.5 / (1 + (half_waves / count) ** 2)
        return sizes * torch.cos(torch.pi * (half_waves * self.nodes - phase))


def basis_of(warp: Warp, length: int, like: Tensor) -> Basis:
    """The default family's are kept: making one takes as long as an iteration."""
    if type(warp) is SplineWarp and not warp.fixed_ends and has_values(like):
        return _kept(warp.n_basis, warp.periodic, length, like.dtype, like.device)
    return Basis(warp, length, like)


@lru_cache(maxsize=8)
def _kept(n_basis: int, periodic: bool, length: int, dtype: torch.dtype, device: torch.device) -> Basis:
    with torch.inference_mode(False):  # a later call may need gradients
        basis = Basis(SplineWarp(n_basis, periodic=periodic), length, torch.empty(0, dtype=dtype, device=device))
        _ = basis.spectra.bands, basis.spectra.octaves
        return basis
