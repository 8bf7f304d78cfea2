"""One iteration: learn the template and the noise, step every curve towards its template, and learn the prior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from . import noise
from .basis import Basis
from .equations import Design
from .groups import ALL, Rows
from .model import Fits, Sums, View, align, learn_templates, subtract
from .prior import learn_covariance, learn_stationary, wall
from .spectra import power_of
from .step import adapted, invert, trusted
from .task import Task, own_rows

LEVEL_WEIGHT = 20.0
"""The χ² of a change in a curve's noise level by a factor of e, as if it had 40 independent samples."""

OVERSHOOT = 0.5
"""A step went too far if the force along it has turned, and regained this share of its size."""

SMOOTH_STEP = 0.5
"""The size of steps that do not adapt. Full ones can circle the peak of a noisy curve's posterior."""

RIGID_NOISE = 1.0
"""The least variance of a rigid setting's noise, so that its prior holds the warps where clean curves are flat."""


@dataclass(frozen=True)
class Setting:
    """What stays the same from one iteration to the next."""

    task: Task  # standardised, and with its curves at twice their rate
    basis: Basis
    shapes: Tensor | None  # the task's templates, centred and without their noise
    known: Mapping[str, Tensor] | None  # the sums of other curves, to rest the model on
    rigid: float = 0.0  # if set, the prior stays as it is, and the noise is white with this many times the misfit

    def select(self, groups: Tensor, rows: Tensor) -> "Setting":
        return replace(self, task=self.task.select(groups, rows), shapes=own_rows(self.shapes, groups))


class State(NamedTuple):
    fits: Fits
    prior: Tensor  # (groups, p + q, p + q): the covariance of the amplitudes


class Pace(NamedTuple):
    """How each curve is damped."""

    step_size: Tensor  # (batch, 1): the share of a full step that it takes
    last_step: Tensor  # (batch, p + q)
    last_work: Tensor  # (batch, 1): that step times the force before it

    def take(self, rows: Rows) -> "Pace":
        return self if rows is ALL else Pace._make(field[rows] for field in self)


class Report(NamedTuple):
    pace: Pace
    chi_square: Tensor  # (groups,): of the mean step. One standard error in one direction is 1
    freedom: Tensor  # (groups,): how many of a warp's amplitudes the data, not the prior, determine
    covariance: Tensor  # (batch, p, p): the posterior of those amplitudes
    sums: dict[str, Tensor]


class _Step(NamedTuple):
    amplitudes: Tensor
    gains: Tensor
    step_size: Tensor
    force: Tensor  # the gradient of the log-posterior
    taken: Tensor  # the share of a full step that this is
    heading: Tensor  # where a full step would end
    covariance: Tensor


def iterate(setting: Setting, state: State, pace: Pace | None) -> tuple[State, Report]:
    """Without a `pace` all steps have one size, and the next state is a smooth function of this one."""
    task, basis = setting.task, setting.basis
    groups, chunks, p = task.groups, task.chunks(), basis.size
    views = [align(task, basis, state.fits, rows, hold_ends=setting.rigid > 0) for rows in chunks]
    sums = Sums(views, setting.known)
    concentration = sums.note("concentration", groups.concentration)

    design, misfit = _learn_design(setting, views, sums, concentration)
    precision = _diagonal(state.prior).reciprocal().diag_embed() if groups.lone else invert(state.prior)
    paces = [None if pace is None else pace.take(rows) for rows in chunks]
    steps = [_step(view, design, precision, misfit, basis, one) for view, one in zip(views, paces, strict=True)]

    # The prior would oscillate if it learnt from where short steps leave the curves
    scatter = sums.mean("scatter", [step.heading[:, :, None] * step.heading[:, None] for step in steps])
    posterior = sums.mean("posterior", [step.covariance for step in steps])
    evidence = basis.kinds, sums.note("prior", state.prior), scatter, posterior, concentration
    prior = state.prior
    if not setting.rigid:
        prior = learn_stationary(*evidence).diag_embed() if groups.lone else learn_covariance(*evidence)

    amplitudes, gains, step_size, force, taken = (_joined([one[k] for one in steps]) for k in range(5))
    offsets = _joined([view.fits.offsets for view in views])
    if task.templates is None and setting.known is None:  # only the zero sum says where a mean lies
        amplitudes = groups.centred(amplitudes)
        offsets = groups.centred(offsets)
    fits = Fits(amplitudes, gains, offsets, _joined([view.fits.levels for view in views]))
    step = amplitudes - state.fits.amplitudes
    work = (step * force).sum(1, keepdim=True).abs()
    # While a curve's noise level still falls, what passes for its noise is misalignment
    chi_square = (taken * work)[:, 0] + LEVEL_WEIGHT * (fits.levels / state.fits.levels).log().square().mean((1, 2))
    freedom = p - (posterior * precision)[:, :p].sum((1, 2))
    covariance = _joined([one.covariance[:, :p, :p] for one in steps])
    return State(fits, prior), Report(
        Pace(step_size, step, work), groups.mean(chi_square), freedom, covariance, sums.own
    )


def _learn_design(setting: Setting, views: list[View], sums: Sums, concentration: Tensor) -> tuple[Design, Tensor]:
    """Also the residuals' mean square, `(groups,)`. The views are left with their residuals' Fourier coefficients."""
    basis, lone = setting.basis, setting.task.groups.lone
    templates, weight = (setting.task.templates, None) if lone else learn_templates(views, sums)
    assert templates is not None
    for view in views:
        subtract(view, templates, basis)

    inverse_std, misfit, seen = noise.learn_profile(sums, basis)
    if setting.rigid:
        inverse_std = (setting.rigid * misfit[:, None, None] + RIGID_NOISE).rsqrt().expand_as(inverse_std)
    for view in views:
        view.values = basis.spectra.transform(view.values * view.groups.spread(inverse_std))
    if setting.rigid:
        white = torch.ones_like(basis.spectra.angles).expand(len(misfit), 1, -1)
        return Design(templates - templates.mean(-1, keepdim=True), inverse_std, white, basis, lone=lone), misfit

    powers = [power_of(view.values) for view in views]
    power = sums.mean("spectrum", [one / view.fits.levels for view, one in zip(views, powers, strict=True)]) / seen
    precision = noise.learn_precision(power, inverse_std, basis, lone=lone)

    shapes = setting.shapes
    if weight is not None:
        noise.learn_levels(views, sums, powers, precision, seen)
        kept = concentration[:, None, None] / weight
        shapes = noise.denoise_mean(templates, power, inverse_std.square().reciprocal(), kept, basis.spectra)
    assert shapes is not None
    return Design(shapes, inverse_std, precision, basis, lone=lone), misfit


def _step(view: View, design: Design, precision: Tensor, misfit: Tensor, basis: Basis, pace: Pace | None) -> _Step:
    """Gauss-Newton's, on the posterior."""
    amplitudes = view.fits.amplitudes
    equations = design.equations(view)
    precision = view.groups.spread(precision)
    push, stiffness = wall(basis.strains, amplitudes, view.groups.spread(misfit))
    force = equations.pull + push - (precision * amplitudes[:, None]).sum(2)
    covariance = invert(equations.information + stiffness + precision)
    full = (covariance * force[:, None]).sum(2)

    share = trusted(full, basis.moves)
    step_size = torch.full_like(share, SMOOTH_STEP)
    if pace is not None:
        step_size = adapted(pace.step_size, (force * pace.last_step).sum(1, keepdim=True) < -OVERSHOOT * pace.last_work)
    taken = step_size * share
    step = taken * full
    gain_step = step_size[..., None] * equations.gain_step - (equations.coupling * step[:, None]).sum(-1, keepdim=True)
    heading = torch.addcmul(amplitudes, share, full)
    return _Step(amplitudes + step, view.fits.gains + gain_step, step_size, force, taken, heading, covariance)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)
