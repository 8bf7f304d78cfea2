"""A loss that forgives differences of timing."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import (
    Array,
    as_curves,
    as_mask,
    as_tensor,
    at_least_float32,
    check_choice,
    check_finite,
    has_values,
    with_channels,
)
from .._core import PairTable
from .._derivatives import first_order_only
from .._padding import as_lengths, stretch_padded, within
from ..averaging import Alignment, Solution, Templates, make_problem
from ..warps import Warp, fill_gaps
from ._cost import cost_of, total_cost
from ._curves import prepare, stack
from ._input import warn_if_transposed
from ._pairs import POLISHED, USUAL, Found, PairSolver
from ._result import as_alignment


class _Pairs(NamedTuple):
    """The inputs above the targets, as in a `CurveSet`."""

    values: Tensor
    lengths: Tensor
    mask: Tensor | None


class RegistrationLoss(nn.Module):
    """The mean squared error left after warping each input onto its target, plus `timing` times the warp's size.

    For an input x and a target y it is the least, over the warps φ of the family, of

        ½ (mean (x ∘ φ − y)² + mean (y ∘ φ⁻¹ − x)²) · (1 + ½ mean v′²) + timing · ½ (mean (φ − t)² + mean (φ⁻¹ − t)²)

    where v is the warp's velocity. No gain or offset is fitted, and it never exceeds the mean squared error. The
    gradient is taken at the best warp found, so it is exact as far as the search has converged, which in float64 it
    does closely. `torch.func.grad` works; second derivatives, forward mode, `vmap` and `torch.export` raise.

    Args:
        warp: The family of warps. By default 8 B-splines that keep the window's ends fixed.
        timing: The price of the warp, in squared units of the curves for a displacement of one window. At 0 timing is
            nearly free; as it grows the loss becomes the mean squared error.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"`.

    Example:
        >>> time = torch.linspace(0, 1, 101)
        >>> early, late = torch.exp(-(((time - torch.tensor([[[0.45]], [[0.55]]])) / 0.05) ** 2))
        >>> [round(float(loss(early, late)), 2) for loss in (nn.MSELoss(), RegistrationLoss())]
        [0.11, 0.0]
    """

    def __init__(self, warp: Warp | None = None, timing: float = 0.0, reduction: str = "mean") -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.warp = PairSolver(warp, timing).warp
        self.timing = timing
        self.reduction = reduction

    def extra_repr(self) -> str:
        return f"timing={self.timing}, reduction={self.reduction!r}"

    def forward(
        self,
        input: Array,
        target: Array,
        mask: Array | None = None,
        lengths: Array | None = None,
        target_lengths: Array | None = None,
    ) -> Tensor:
        """Return a scalar, or `(batch,)` without reduction, in at least float32 and differentiable in both curves.

        Args:
            input: `(batch, length)` or `(batch, channels, length)`. Channels share one warp. A sample that is not
                finite makes that curve's loss and gradient so too, for a gradient scaler to see.
            target: With the same batch and channels, and of any length: each curve spans the window. It must be
                finite, unless it requires a gradient too.
            mask: Booleans, `(batch, length)` or like `input`, True where a sample counts, in an input and a target of
                one shape. The others may be NaN in both, and get no gradient. A curve with no sample costs nothing.
            lengths: `(batch,)`, how many samples each input has. The rest is padding, which may hold anything, and
                has no influence.
            target_lengths: The same for the targets. By default `lengths` if both have one shape, and else all.
        """
        # The search reads values to know when to stop, so a compiled model runs it as it stands
        each = torch.compiler.disable(self._losses) if torch.compiler.is_compiling() else self._losses
        losses = each(input, target, mask, lengths, target_lengths)
        return losses if self.reduction == "none" else losses.sum() if self.reduction == "sum" else losses.mean()

    @torch.no_grad()
    def align(
        self,
        input: Array,
        target: Array,
        mask: Array | None = None,
        lengths: Array | None = None,
        target_lengths: Array | None = None,
    ) -> Alignment:
        """The warps that the loss uses for these arguments, which are those of `forward`, though all must be finite.

        Returns:
            An `Alignment` as from `register`, without gradients. Its `aligned` is like `target`: each input in its
            target's time, and stretched over the padding too. `residuals` are the distances from the targets.
        """
        pairs, shape = _as_pairs(input, target, mask, lengths, target_lengths, finite=True)
        sampling = self.warp.sampling
        with torch.autocast(pairs.values.device.type, enabled=False):
            found = _search(PairSolver(self.warp, self.timing), *pairs)
            widths = torch.full_like(pairs.lengths, shape[-1])
            curves, targets = stretch_padded(sampling, pairs.values, pairs.lengths, widths)[..., : shape[-1]].chunk(2)
            seen = known = None
            if pairs.mask is not None:
                grids = sampling.grid(shape[-1], curves) * (sampling.intervals(0) + pairs.lengths[:, None])
                seen, known = sampling.read_mask(pairs.mask, grids / sampling.intervals(shape[-1])).chunk(2)
            problem = replace(make_problem(curves.reshape(shape), self.warp, None), mask=seen)
            reason = "small step" if found.converged else "iteration limit"
            solution = Solution(-found.theta, None, found.steps, reason, found.converged)
            return as_alignment(problem, solution, Templates(targets, known))

    def _losses(self, input: Array, target: Array, *layout: Array | None) -> Tensor:
        values, lengths, mask = _as_pairs(input, target, *layout, finite=False)[0]
        with torch.autocast(values.device.type, enabled=False):
            moves, factor = _Search.apply(PairSolver(self.warp, self.timing), values, lengths, mask)
            # Gaps count as their bridges, or a network could learn to hide its errors in them
            table = PairTable.of(first_order_only(values), lengths, mask, self.warp.sampling, skip_gaps=False)
            return total_cost(table, moves, factor, self.timing)


def _search(solver: PairSolver, values: Tensor, lengths: Tensor, mask: Tensor | None) -> Found:
    """Callers who pay for float64 expect gradients that match finite differences."""
    if not has_values(values):
        raise _unsupported("be traced or exported, nor run on tensors without values")
    if not lengths.all():
        side, curve = divmod(int(lengths.argmin()), len(lengths) // 2)
        raise ValueError(
            f"{'target_' * side}lengths must be from 2 to the padded length, and that of curve {curve} is not"
        )
    curves = prepare(values.detach().nan_to_num(0, 0, 0), lengths, mask, solver.warp)
    return solver.solve(curves, POLISHED if values.dtype == torch.float64 else USUAL, skip_gaps=False)


class _Search(torch.autograd.Function):
    """`Cost.terms` of the best warps, where the cost has no slope in them. `torch.func` passes plain tensors in."""

    @staticmethod
    def forward(solver: PairSolver, values: Tensor, lengths: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        theta = _search(solver, values, lengths, mask).theta
        return cost_of(solver.warp, values.dtype, values.device).terms(theta)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, ...]:
        return None, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        raise _unsupported("be differentiated in forward mode", "Use backward or torch.func.grad")

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise _unsupported("run under vmap", "Pass a batch, with reduction='none' for each curve's loss")


def _unsupported(what: str, advice: str = "Call it outside the traced model") -> NotImplementedError:
    return NotImplementedError(f"RegistrationLoss searches for each pair's warp, and so cannot {what}. {advice}")


def _as_pairs(
    input: Array,
    target: Array,
    mask: Array | None,
    lengths: Array | None,
    target_lengths: Array | None,
    *,
    finite: bool,
) -> tuple[_Pairs, torch.Size]:
    """Also the target's shape. With `finite` a prediction must be finite too."""
    x = as_curves(input, "input", finite=False)
    y = as_curves(target, "target", finite=False)
    if x.shape[:-1] != y.shape[:-1]:
        raise ValueError(
            f"target must have the shape of input but for its length, {tuple(x.shape)}, got {tuple(y.shape)}"
        )
    y = y if isinstance(target, Tensor) else y.to(x)
    if x.device != y.device:
        raise ValueError(f"target must be on the device of input, {x.device}, got {y.device}")
    if mask is not None and (third := as_tensor("mask", mask)).ndim == 1 and third.dtype != torch.bool:
        # No mask looks like this: the lengths were given by position, as to `nn.CTCLoss`
        mask, lengths, target_lengths = None, mask, target_lengths if lengths is None else lengths
    if mask is not None and x.shape != y.shape:
        raise ValueError(f"mask needs an input and a target of one shape, got {tuple(x.shape)} and {tuple(y.shape)}")
    if target_lengths is None and x.shape == y.shape:
        target_lengths = lengths
    observed = None if mask is None else as_mask(mask, torch.zeros_like(x))
    sides = (
        _as_side("input", x, observed, _as_counts("lengths", lengths, x), finite=finite),
        _as_side(
            "target", y, observed, _as_counts("target_lengths", target_lengths, y), finite=finite or not y.requires_grad
        ),
    )
    warn_if_transposed(sides[0].values, "input", stacklevel=7)
    masks = None if observed is None else stack([side.mask for side in sides])  # type: ignore[misc]
    return _Pairs(stack([side.values for side in sides]), torch.cat([side.lengths for side in sides]), masks), y.shape


def _as_side(name: str, curves: Tensor, mask: Tensor | None, lengths: Tensor, *, finite: bool) -> _Pairs:
    inside = within(lengths, curves.shape[-1])
    observed = inside if mask is None else inside & mask
    values = at_least_float32(with_channels(curves)).where(observed, 0)
    if finite:
        check_finite(name, values.view(curves.shape), "" if mask is None else ", where mask is True")
    return _Pairs(values if mask is None else fill_gaps(values, observed).where(inside, 0), lengths, observed)


def _as_counts(name: str, lengths: Array | None, curves: Tensor) -> Tensor:
    """An impossible length becomes 0, which the search refuses: under `torch.func` only it can read values."""
    if lengths is None:
        return torch.full(curves.shape[:1], curves.shape[-1], device=curves.device)
    counts = as_lengths(lengths, curves, name)
    return counts.where((counts >= 2) & (counts <= curves.shape[-1]), 0)
