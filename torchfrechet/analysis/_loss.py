"""Losses that forgive differences of timing: `RegistrationLoss`, and `align_midway` for any other pointwise loss."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from .._checks import Array, check_choice
from .._curves import CurveSet
from .._pairs import GENTLE, Found, Options, effort_for, half_moves, make_options, solve_pairs
from .._resampling import MODES, read_in_mode
from ..averaging import Alignment, Problem, Solution, finish, make_problem
from ..warps import SplineWarp, Warp
from ._paired import Paired, as_paired


class RegistrationLoss(nn.Module):
    """The mean squared error left after warping each input onto its target, plus `timing` times the warp's size.

    The warp moves the target's time m − v(m)/2 to the input's m + v(m)/2. For an input x and a target y the loss is the
    least, over the fields v of the family, of

        mean (x(m + v/2) − y(m − v/2))² · (1 + ½ mean v′²) + timing · mean v²

    No gain or offset is fitted, and it never exceeds the mean squared error. The gradient is taken at the best warp
    found, so it is exact as far as the search has converged, which in float64 it does closely. With a `SplineWarp` it
    is one operator, which compiles whole, exports and runs under `vmap`. Second derivatives and forward mode raise.

    **Time is the last axis**, as for `Conv1d`. Soft-DTW libraries take `(batch, length, channels)`: transpose that.

    Args:
        warp: The family of warps. By default `SplineWarp(8, fixed_ends=True)`. Other classes take a slower loop.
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
        self.warp = make_options(warp, timing).warp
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
        paired = as_paired(input, target, mask, lengths, target_lengths)
        losses = _search(self.warp, self.timing, paired).distances.square()
        paired.check(losses)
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
            `converged` is False if any pair was still gaining at the limit of steps.
        """
        paired = as_paired(input, target, mask, lengths, target_lengths)
        paired.refuse_bad_input(finite_input=True)
        paired.check()
        found, limit = _search(self.warp, self.timing, paired), effort_for(paired.x.values).steps
        most = int(found.steps.max())
        reason = "small step" if most <= limit else "iteration limit"
        solution = Solution(-found.theta, None, min(most, limit), reason, most <= limit)
        with torch.autocast(found.theta.device.type, enabled=False):
            curves, targets = (one.stretched(self.warp.sampling, paired.shape[-1]) for one in (paired.x, paired.y))
            problem = make_problem(curves.values.reshape(paired.shape), self.warp, None)
            result = as_alignment(replace(problem, members=curves), solution, targets)
        if paired.x.lengths is None:
            return result
        return replace(result, lengths=paired.x.lengths.clone(), padded_length=paired.x.values.shape[-1])


def align_midway(
    x: Array,
    y: Array,
    timing: float = 0.0,
    lengths: Array | None = None,
    target_lengths: Array | None = None,
    *,
    warp: SplineWarp | None = None,
    mode: str = "cubic",
) -> tuple[Tensor, Tensor, Tensor]:
    """Warp each of `x` and its partner in `y` halfway to each other, so that any pointwise loss can follow.

    The warp is that of `RegistrationLoss`, and so the best for squared error. **Gradients do not pass through it**:
    they reach both curves as if it were fixed. Time is the last axis. It compiles whole, and runs under `vmap`.

    Args:
        x: `(batch, length)` or `(batch, channels, length)`. Channels share one warp.
        y: With the same batch and channels, and of any length: each curve spans the window.
        timing: The price of the warp, as for `RegistrationLoss`.
        lengths: `(batch,)`, how many samples each of `x` has. The rest is padding, and has no influence.
        target_lengths: The same for `y`. By default `lengths` if both have one shape, and else all.
        warp: By default `SplineWarp(8, fixed_ends=True)`. Only a `SplineWarp` has a midway time.
        mode: How the curves are read between their samples, as for `resample`. `"linear"` keeps probabilities valid.

    Returns:
        The two curves, like the wider of `x` and `y`, in at least float32 and stretched over any padding. Then the
        displacements, `(batch, length)`: how much later `x` runs than `y` at each midway time, in windows.

    Example:
        >>> time = torch.linspace(0, 1, 101)
        >>> early, late = torch.exp(-(((time - torch.tensor([[[0.4]], [[0.6]]])) / 0.05) ** 2))
        >>> first, second, displacements = align_midway(early, late)
        >>> int(first.argmax()), int(second.argmax()), round(float(displacements[0, 50]), 2)
        (50, 50, -0.2)
    """
    family = cast(SplineWarp, make_options(warp, timing).warp)
    if not family.is_spline:
        raise TypeError(f"warp must be a SplineWarp, since no other family has a midway time, got {family!r}")
    check_choice("mode", mode, MODES)
    paired = as_paired(x, y, None, lengths, target_lengths)
    found = _search(family, timing, Paired(paired.x.detached(), paired.y.detached(), paired.given))
    paired.check(found.distances)
    with torch.autocast(found.theta.device.type, enabled=False):
        width = max(paired.x.values.shape[-1], paired.y.values.shape[-1])
        times = family.sampling.grid(width, found.theta)
        # A pair that could not be searched comes out as NaN, for a gradient scaler to see
        moves = family.field(times[None], found.theta).where(~found.distances.isnan()[:, None], torch.nan)
        half, aligned = half_moves(family, moves, times), []
        for (values, counts, _), positions in ((paired.x, times + half), (paired.y, times - half)):
            counts = None if counts is None else counts.clamp(2, values.shape[-1])
            curves = read_in_mode(family.sampling, values, positions, mode, counts)
            aligned.append(curves.reshape(*paired.given[1].shape[:-1], width))
    return aligned[0], aligned[1], moves


def as_alignment(problem: Problem, solution: Solution, templates: CurveSet | None = None) -> Alignment:
    """The pair search's warps as an `Alignment`. It gives no warnings, since a price of timing leaves curves apart."""
    with torch.autocast(problem.curves.device.type, enabled=False):
        result = finish(problem, replace(solution, converged=True), templates=templates)
    # The pair search has no model of the noise, so the errors of θ are unknown
    unknown = solution.theta.new_full((*solution.theta.shape, problem.warp.n_params), torch.nan)
    return replace(result, converged=solution.converged, covariance=unknown)


def _search(warp: Warp, timing: float, paired: Paired) -> Found:
    """Solve each pair. Gaps are bridged and not skipped, or a network could learn to warp its errors into them."""
    options = Options(warp, timing, effort_for(paired.x.values), skip_gaps=False, stiffness=GENTLE)
    with torch.autocast(paired.x.values.device.type, enabled=False):
        return solve_pairs(options, paired.x, paired.y)
