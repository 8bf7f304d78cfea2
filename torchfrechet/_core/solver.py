"""A whole solve: the start, and then iterations until the steps are within their standard error."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from ..warps import Warp
from .basis import Basis, basis_of
from .follow import FIXED_ENDS
from .gradient import at_fixed_point
from .groups import Groups
from .iteration import Pace, Setting, State, iterate
from .model import Fits
from .noise import denoise_template
from .prior import learn_covariance
from .start import find_start
from .step import still_moving
from .task import Task

SMOOTH_ITERATIONS = 6
"""For gradients, the model is learnt in this many iterations, about as many as a plain solve takes."""

RIGID_BLUR, RIGID_SHIFT = 0.28, 300.0
"""Before those: the blur, in cells of the family, and the variance of a shift, which is left free."""

FIRST_GAIN = 0.1
"""A group's first variance of the gain's modes. Were they free at once, it would learn the start's errors as gains."""

LONE_TOLERANCE, GROUP_TOLERANCE = 0.05, 0.3
"""Of a step's χ², for each direction that the data determine: a quarter of a standard error, and about a half. A
group's model moves with its curves, and steps shorter than that only follow it."""

SHRINKING, LEAST_SHRINKING = 0.05, 0.05
"""Warps that shrink in one iteration by this share, and by so many samples, are still letting go of noise."""


class Solved(NamedTuple):
    theta: Tensor  # (batch, p)
    covariance: Tensor  # (batch, p, p), of its errors
    iterations: int
    converged: bool  # False after a fixed number of iterations, since nothing was checked
    sums: dict[str, Tensor]  # after a fixed number of iterations: what the last one learnt from


def solve(
    task: Task,
    warp: Warp,
    limit: int,
    *,
    fixed: bool = False,
    differentiable: bool = False,
    known: Mapping[str, Tensor] | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Solved:
    """Align a standardised task's curves.

    Args:
        task: With templates, it must be one chunk of lone curves.
        warp: The family of warps.
        limit: The most iterations that a group takes. Each stops on its own, so that none depends on another.
        fixed: Take exactly `limit` iterations. The host then reads nothing from the device.
        differentiable: Give θ gradients. Unless `fixed`, it then comes from iterations that take no decisions.
        known: The sums of an earlier solve of one group. The curves are aligned to that model, each on its own.
        progress: Called with the estimated fraction done.
    """
    if task.curves.dtype == torch.float32 and _may_round_products(task.curves.device):
        known = None if known is None else {name: value.double() for name, value in known.items()}
        options = {"fixed": fixed, "differentiable": differentiable, "known": known, "progress": progress}
        found = solve(task.double(), warp, limit, **options)  # type: ignore[arg-type]
        sums = {name: value.float() for name, value in found.sums.items()}
        return found._replace(theta=found.theta.float(), covariance=found.covariance.float(), sums=sums)
    basis = basis_of(warp, task.curves.shape[-1], task.curves)
    with torch.no_grad():
        state = _first_state(replace(task, groups=replace(task.groups)), basis, fixed, known)  # which caches no graph
    progress(0.3)
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        if fixed:
            state, solved = _run(_setting(task, basis, known), state, limit)
        elif differentiable:
            state, solved = _run_smoothly(task, basis, state, limit, progress)
        else:
            state, solved = _settle(_setting(task, basis, known), state, limit, progress)
        theta = basis.theta(state.fits.amplitudes)
    covariance = basis.modes.T @ solved.covariance.detach() @ basis.modes
    if solved.converged and not (theta.isfinite().all() & covariance.isfinite().all()):  # NaN passes for a short step
        solved = solved._replace(converged=False)
    return solved._replace(theta=theta, covariance=covariance)


def _may_round_products(device: torch.device) -> bool:
    """Whether float32 matrix products may be rounded, as to TF32. The normal equations would not stay positive."""
    if device.type == "mps":  # it has neither that rounding nor float64
        return False
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # the precision has been set for one backend alone
        return True


def _setting(task: Task, basis: Basis, known: Mapping[str, Tensor] | None) -> Setting:
    """Cubics between the samples themselves would dull a sharp wave, and misplace it by a twentieth of a sample."""
    curves = torch.cat([basis.spectra.doubled(task.curves[rows]) for rows in task.chunks()])
    shapes = None if task.templates is None else denoise_template(task.templates, basis.spectra)
    return Setting(replace(task, curves=curves), basis, shapes, known)


def _first_state(task: Task, basis: Basis, fixed: bool, known: Mapping[str, Tensor] | None) -> State:
    groups = task.groups
    if known is None:
        amplitudes, gains = find_start(task, basis, fixed=fixed)
    else:
        templates = known["template"] / known["weight"]
        amplitudes, gains = find_start(
            replace(task, groups=Groups.apart(task.curves), templates=templates), basis, fixed=fixed
        )
    amplitudes = pad(amplitudes, (0, len(basis.gains)))
    gains = gains[:, : task.curves.shape[1]]
    if known is None:
        prior = _first_prior(amplitudes, groups, basis, FIXED_ENDS, 1.0 if groups.lone else FIRST_GAIN)
    else:
        evidence = (known[name] for name in ("prior", "scatter", "posterior", "concentration"))
        prior = learn_covariance(basis.kinds, *evidence)
        prior = prior + known["concentration"] * torch.ones_like(prior[..., 0]).diag_embed()  # few curves tell little
    return State(Fits(amplitudes, gains, torch.zeros_like(gains), torch.ones_like(gains)), prior)


def _first_prior(amplitudes: Tensor, groups: Groups, basis: Basis, ends: float, gain: float) -> Tensor:
    """Wide enough for these amplitudes, with these variances of ends that have not moved, and of the gain's modes."""
    is_end = basis.kinds.is_end
    variances = 1 + (ends - 1) * is_end + (gain - 1) * basis.kinds.is_gain
    if groups.lone:
        return (variances + is_end * amplitudes.square()).diag_embed()
    return variances.diag_embed() + groups.mean(amplitudes[:, :, None] * amplitudes[:, None])


def _full_pace(state: State) -> Pace:
    ones = torch.ones_like(state.fits.amplitudes[:, :1])
    return Pace(ones, torch.zeros_like(state.fits.amplitudes), ones)


def _run(setting: Setting, state: State, count: int) -> tuple[State, Solved]:
    pace = _full_pace(state)
    for _ in range(count):
        state, report = iterate(setting, state, pace)
        pace = report.pace
    return state, Solved(state.fits.amplitudes, report.covariance, count, False, report.sums)


def _run_smoothly(
    task: Task, basis: Basis, state: State, limit: int, progress: Callable[[float], None]
) -> tuple[State, Solved]:
    """A smooth function of the task: the fixed point of a rigid model of blurred curves, and then a few iterations.

    The full model has no fixed point worth reaching. Its prior would creep on for hundreds of iterations. The mask
    is blurred throughout, or its gaps would flicker as a curve moves, and the gradients with them.
    """
    length = len(basis.grid)
    width = max(RIGID_BLUR * length / max(basis.size, 12), 1.0)
    templates = _blurred(task.templates, basis, width)
    curves = basis.spectra.filter(task.curves, basis.spectra.gaussian(width))
    blurred = replace(task, curves=curves, mask=_blurred(task.mask, basis, width), templates=templates)
    rigid = Setting(blurred, basis, None, None, 3.5 * width)  # a blur leaves one independent sample in 2√π widths
    kinds = basis.kinds
    variances = kinds.is_end + kinds.is_bend / kinds.rank + 1e-4 * kinds.is_gain
    variances[: min(basis.straight, 1)] = RIGID_SHIFT
    prior = variances.diag_embed().expand_as(state.prior)
    state, arrived = at_fixed_point(rigid, State(state.fits, prior))
    state = State(state.fits, _first_prior(state.fits.amplitudes, task.groups, basis, 1.0, 1.0))

    setting = _setting(replace(task, mask=_blurred(task.mask, basis, 1.0)), basis, None)
    for count in range(1, min(limit, SMOOTH_ITERATIONS) + 1):
        # The backward pass computes each again, and so keeps the graph of one
        state, report = checkpoint(iterate, setting, state, None, use_reentrant=False, preserve_rng_state=False)
        progress(1 - 0.7 * 0.7**count)
    return state, Solved(state.fits.amplitudes, report.covariance, count, arrived and limit >= SMOOTH_ITERATIONS, {})


def _blurred(values: Tensor | None, basis: Basis, width: float) -> Tensor | None:
    return None if values is None else basis.spectra.filter(values, basis.spectra.gaussian(width))


def _size(setting: Setting, state: State) -> Tensor:
    """The root mean square of the warps' moves, `(groups,)` in samples."""
    basis = setting.basis
    moves = state.fits.amplitudes[:, : basis.size] @ basis.moves
    return setting.task.groups.mean(moves.square().mean(1)).sqrt() * len(basis.grid)


def _settle(setting: Setting, state: State, limit: int, progress: Callable[[float], None]) -> tuple[State, Solved]:
    """Groups leave as they settle, and what they have come to stays in `final`."""
    pace = _full_pace(state)
    final = state
    rows = torch.arange(len(pace.step_size), device=state.prior.device)
    groups = torch.arange(len(state.prior), device=rows.device)
    covariance = state.prior.new_empty(len(rows), setting.basis.size, setting.basis.size)
    size = _size(setting, state)
    tolerance = LONE_TOLERANCE if setting.task.groups.lone else GROUP_TOLERANCE
    for count in range(1, limit + 1):
        state, report = iterate(setting, state, pace)
        pace = report.pace
        progress(1 - 0.7 * 0.7**count)
        before, size = size, _size(setting, state)
        shrinking = before - size > (SHRINKING * before).clamp(min=LEAST_SHRINKING)
        going = (still_moving(report.chi_square, tolerance * report.freedom) | shrinking).nonzero()[:, 0]
        size = size[going]
        if len(going) == len(groups) and count < limit:
            continue
        fits = Fits._make(whole.index_copy(0, rows, part) for whole, part in zip(final.fits, state.fits, strict=True))
        final = State(fits, final.prior.index_copy(0, groups, state.prior))
        covariance[rows] = report.covariance
        if not len(going):
            break
        staying = setting.task.groups.among(going).nonzero()[:, 0]
        setting = setting.select(going, staying)
        state = State(state.fits.take(staying), state.prior[going])
        pace = pace.take(staying)
        rows = rows[staying]
        groups = groups[going]
    return final, Solved(final.fits.amplitudes, covariance, count, not len(going), {})
