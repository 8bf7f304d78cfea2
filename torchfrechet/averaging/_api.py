"""The public functions: check the input, call a solver, and build the result."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._checks import Array, as_real, check_choice, check_finite, check_integer
from .._core import Progress
from .._curves import CurveSet
from .._derivatives import first_order_only, refuse_transforms
from .._input import TRANSPOSE, Curves, bridged, looks_transposed, without_idle_mask
from ..smoothing import fourier_smooth, wavelet_smooth
from ..warps import DiffeomorphicWarp, SplineWarp, Warp, check_warp
from ._default import Options, solve_means, solve_templates
from ._finish import finish, place, warn_unless_converged
from ._input import Labels, make_problem
from ._paper import alternate, descend
from ._problem import Problem, Solution, part_of
from ._result import Alignment
from ._time import resample

_SMOOTHERS: dict[str, Callable[[Tensor], Tensor]] = {"wavelet": wavelet_smooth, "fourier": fourier_smooth}
_LIMIT, _DESCENT_LIMIT = 200, 2000


def frechet_mean(
    curves: Curves,
    *,
    warp: Warp | None = None,
    method: str = "gauss-newton",
    smoothing: str | None = "auto",
    mask: Curves | None = None,
    weights: Array | None = None,
    groups: Labels | None = None,
    time: Curves | None = None,
    robust: bool = False,
    differentiable: bool = False,
    max_iterations: int | None = None,
    progress: Progress | None = None,
) -> Alignment:
    """Warp the curves onto each other, with no reference template, and average them.

    Args:
        curves: `(batch, length)` or `(batch, channels, length)`; channels share one warp. In a list, curves may differ
            in length: without `time` each spans the window, and is stretched to the longest.
        warp: The family of warps. By default a `SplineWarp` with as many B-splines as the curves need, whose ends
            move if the curves' do; for `"descent"`, the paper's `DiffeomorphicWarp`.
        method: `"gauss-newton"` learns the noise and the spread of the warps from the data, and averages the aligned
            raw curves. `"descent"` is the paper's estimator, and averages the aligned smoothed curves.
        smoothing: For `"descent"`: `"wavelet"` (which `"auto"` means), `"fourier"` or `None`.
        mask: Booleans like `curves` or `(batch, length)`, True where a sample was observed. The others may be NaN,
            and have no influence.
        weights: `(batch,)`, not negative. A curve of weight zero is aligned but has no influence.
        groups: `(batch,)` labels of any kind, for a mean of each group. The result's `labels` says whose each is.
        time: The rising time of each sample, in any unit: `(length,)`, or one such for each curve. Uneven samples are
            interpolated onto the result's even `time`, and landmarks go in and out in this unit.
        robust: Take the weight off curves that are far from the mean. For `"gauss-newton"`.
        differentiable: Let gradients flow from the result to `curves` and `weights`, in memory that does not grow
            with the iterations. For `"gauss-newton"`; it takes some thirty times as long. There are no second
            derivatives, and no forward mode.
        max_iterations: A limit for each group; by default 200, or 2000 for `"descent"`.
        progress: Called with the estimated fraction done, which rises to 1.

    Returns:
        An `Alignment` on the curves' device and in their dtype.

    Warns:
        ConvergenceWarning: If the solver stopped short.
        AlignmentWarning: If some curves could not be aligned: see the result's `misaligned`.
        UserWarning: If the warps squeezed waves out of sight, as those of `"descent"` can; if the curves look
            transposed; or if they require gradients that they will not get.

    Example:
        >>> time = torch.linspace(0, 1, 101)
        >>> bumps = torch.exp(-(((time - torch.tensor([[0.42], [0.5], [0.58]])) / 0.05) ** 2))
        >>> round(bumps.mean(0).max().item(), 2), round(frechet_mean(bumps).mean.max().item(), 2)
        (0.38, 1.0)
    """
    check_choice("method", method, ("gauss-newton", "descent"))
    check_choice("smoothing", smoothing, ("auto", *_SMOOTHERS, None))
    for name, value in {"robust": robust, "differentiable": differentiable}.items():
        check_choice(name, value, (False, True))
        if method == "descent" and value:
            raise ValueError(f"{name} belongs to method='gauss-newton', got method='descent'")
    if method == "gauss-newton" and smoothing in _SMOOTHERS:
        raise ValueError(f"smoothing={smoothing!r} belongs to method='descent'; 'gauss-newton' chooses its own")
    paper, report = method == "descent", progress or _ignore
    limit = _limit(max_iterations, _DESCENT_LIMIT if paper else _LIMIT)
    problem = _checked(make_problem(curves, _or_default(warp, paper), mask, weights, groups, time), differentiable)
    with torch.autocast(problem.curves.device.type, enabled=False):
        if paper:
            if smoothing is not None:
                problem = problem.with_values(_SMOOTHERS.get(smoothing, wavelet_smooth)(problem.curves))
            solution = _group_by_group(descend, problem, limit, report)
        else:
            problem, solution = solve_means(problem, Options(warp, limit, report, differentiable), robust=robust)
        result = finish(problem, solution, robust=robust)
    report(1.0)
    return result


def procrustes_mean(
    curves: Curves,
    *,
    warp: Warp | None = None,
    mask: Curves | None = None,
    weights: Array | None = None,
    groups: Labels | None = None,
    time: Curves | None = None,
    max_iterations: int | None = None,
    progress: Progress | None = None,
) -> Alignment:
    """Align each raw curve to the Euclidean mean, average, and repeat: the classical method that the paper compares.

    θ is not constrained to sum to zero. The arguments and the result are those of `frechet_mean`; `max_iterations`
    is 200 by default.
    """
    limit, report = _limit(max_iterations, _LIMIT), progress or _ignore
    problem = _checked(make_problem(curves, _or_default(warp, True), mask, weights, groups, time), None)
    with torch.autocast(problem.curves.device.type, enabled=False):
        result = finish(problem, _group_by_group(alternate, problem, limit, report))
    report(1.0)
    return result


def register(
    curves: Curves,
    template: Array,
    *,
    warp: Warp | None = None,
    mask: Curves | None = None,
    time: Curves | None = None,
    differentiable: bool = False,
    max_iterations: int | None = None,
    progress: Progress | None = None,
) -> Alignment:
    """Align each curve to a given template, such as an earlier mean. A curve's warp does not depend on the others.

    Args:
        curves: As for `frechet_mean`, and so are the options. A single curve, `(length,)`, is a batch of one.
        template: Like one curve, `(length,)` or `(channels, length)`; or like `curves`, one for each. One of another
            length is stretched to theirs, and one as long as a shared `time` lies at those times. Gain and offset do
            not matter to the warps. It may be NaN where it is unknown, as a masked mean is. With `differentiable` it
            gets gradients too.

    Returns:
        An `Alignment` whose `mean` is that of the aligned curves, and whose `residuals` are distances from `template`.
    """
    check_choice("differentiable", differentiable, (False, True))
    limit, report = _limit(max_iterations, _LIMIT), progress or _ignore
    target = as_real("template", template, finite=False)
    check_finite("template", target.where(~target.isnan(), 0))
    if _is_single(curves):
        curves, mask = [curves], None if mask is None else [mask]  # type: ignore[assignment]
    problem = make_problem(curves, _or_default(warp, False), mask, time=time)
    problem = _checked(problem, differentiable, target)
    templates = _as_templates(first_order_only(target) if differentiable else target.detach(), problem)
    with torch.autocast(problem.curves.device.type, enabled=False):
        problem, solution = solve_templates(problem, templates, Options(warp, limit, report, differentiable))
        result = finish(problem, solution, templates=templates)
    report(1.0)
    return result


def find_warps(
    curves: Tensor, warp: Warp, mask: Tensor, groups: Tensor, progress: Progress | None = None
) -> tuple[Solution, Tensor]:
    """The solution and `positions` of `frechet_mean`, for a caller who averages and judges the curves itself."""
    check_warp(warp)
    problem = make_problem(curves, warp, mask, None, groups)
    with torch.autocast(problem.curves.device.type, enabled=False):
        problem, solution = solve_means(problem, Options(warp, _LIMIT, progress or _ignore))
        warn_unless_converged(solution)
        positions = place(problem, solution, recentre=True)
    (progress or _ignore)(1.0)
    return solution, positions


def _ignore(fraction: float) -> None:
    pass


def _limit(max_iterations: int | None, default: int) -> int:
    if max_iterations is None:
        return default
    check_integer("max_iterations", max_iterations, 1)
    return max_iterations


def _or_default(warp: Warp | None, paper: bool) -> Warp:
    if warp is None:
        return DiffeomorphicWarp(10, integrator="fast") if paper else SplineWarp()
    check_warp(warp)
    return warp


def _checked(problem: Problem, differentiable: bool | None, *others: Tensor) -> Problem:
    """The problem without the gradients that were not asked for, having warned of what is likely a mistake."""
    if looks_transposed(problem.curves):
        _, channels, length = problem.curves.shape
        warnings.warn(f"the curves have {channels} channels of only {length} samples. {TRANSPOSE}", stacklevel=3)
    inputs = problem.curves, problem.groups.weights, *others
    refuse_transforms(*inputs)
    if differentiable:
        groups = replace(problem.groups, weights=first_order_only(problem.groups.weights))
        return replace(problem.with_values(first_order_only(problem.curves)), groups=groups)
    if differentiable is False and torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        warnings.warn(
            "the input requires grad, but the result will carry none: pass differentiable=True, or detach the input",
            stacklevel=3,
        )
    groups = replace(problem.groups, weights=problem.groups.weights.detach())
    return replace(problem, members=problem.members.detached(), groups=groups)


def _is_single(curves: Curves) -> bool:
    """Whether `curves` lacks a batch axis. Two matrices of one shape are pairs of curves, not one of many channels."""
    first = curves[0] if isinstance(curves, list | tuple) and curves else None
    return getattr(curves, "ndim", None) == 1 or (
        first is not None and as_real("curves", first, finite=False).ndim == 0
    )


def _as_templates(template: Tensor, problem: Problem) -> CurveSet:
    shape, times = tuple(problem.given.shape), problem.times
    if (
        template.ndim == 0
        or template.shape[:-1] not in (shape[1:-1], shape[:-1], (1, *shape[1:-1]))
        or template.shape[-1] < 2
    ):
        raise ValueError(
            f"template must be shaped like one curve, {shape[1:]}, or like all, {shape}, got {tuple(template.shape)}"
        )
    template = template.to(problem.curves.device, problem.curves.dtype)
    template = template.reshape(-1, problem.curves.shape[1], template.shape[-1])
    known = ~template.isnan()
    if not known.flatten(1).any(1).all():
        raise ValueError("template must have some samples that are not NaN")
    templates = without_idle_mask(CurveSet(template, mask=known))
    if times is not None and times.shape == (1, template.shape[-1]) and template.shape[-1] != problem.length:
        templates = without_idle_mask(resample(templates, times))
    return bridged(templates).stretched(problem.warp.sampling, problem.length)


def _group_by_group(
    solve: Callable[[Problem, int, Progress], Solution], problem: Problem, limit: int, progress: Progress
) -> Solution:
    theta, parts = problem.zero_theta(), []
    for group, needed in enumerate(problem.needs_aligning().tolist()):
        rows = (problem.groups.labels == group).nonzero()[:, 0]
        alone = problem.select(rows.new_full((1,), group), rows)
        if needed:
            parts.append(solve(alone, limit, part_of(progress, group, problem.groups.count)))
            theta[rows] = parts[-1].theta
        else:
            parts.append(Solution(theta[rows], [alone.criterion()], 0, "nothing to align"))
    worst = max(parts, key=lambda part: (not part.converged, part.iterations))
    iterations = max(part.iterations for part in parts)
    histories = [part.history for part in parts if part.history]
    history = [sum(losses[min(i, len(losses) - 1)] for losses in histories) / len(parts) for i in range(iterations + 1)]
    return Solution(theta, history, iterations, worst.stop_reason, worst.converged)
