"""The one loop that minimises every objective. It owns damping, stopping, and the retirement of settled groups."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._curves import joined
from .basis import Basis
from .model import Chunk, Fits
from .objectives import Model, Objective
from .prior import Evidence, slope_barrier
from .step import Damping, invert, product, trusted_share

Progress = Callable[[float], None]

LEAST_GAIN_PER_SAMPLE = 5e-4
"""A group has also settled once a step gains less than this share of the residuals' χ². Where there are very many
samples, as in channels that share their noise, the standard errors are smaller than the model is true."""


class State(NamedTuple):
    fits: Fits
    prior: Tensor  # (groups, p + q, p + q): the covariance of the amplitudes
    damping: Damping

    @classmethod
    def at(cls, fits: Fits, prior: Tensor) -> "State":
        return cls(fits, prior, Damping.none(fits.amplitudes))


class Report(NamedTuple):
    """What an iteration found on its way."""

    evidence: Evidence
    precision: Tensor  # (groups, p + q, p + q): the inverse of the prior
    chi_square: Tensor  # (batch,): of each step, in which one standard error in one direction is 1
    covariances: list[Tensor]  # (batch, p + q, p + q) for each chunk: of the amplitudes' errors
    sums: dict[str, Tensor]


class Solved(NamedTuple):
    theta: Tensor  # (batch, p)
    covariance: Tensor  # (batch, p, p), of its errors
    iterations: int
    converged: bool  # False after a fixed number of iterations, since nothing was checked
    sums: dict[str, Tensor]  # what the last iteration learnt from, for the groups that took part in it

    def to(self, dtype: torch.dtype) -> "Solved":
        """Back from the working precision."""
        sums = {name: value.to(dtype) for name, value in self.sums.items()}
        return self._replace(theta=self.theta.to(dtype), covariance=self.covariance.to(dtype), sums=sums)


class _Step(NamedTuple):
    amplitudes: Tensor
    gains: Tensor
    step_size: Tensor
    downhill: Tensor  # the gradient of the log-posterior
    taken: Tensor  # the share of the full step that was taken, or infinity if there was none
    aim: Tensor  # where an undamped step would have ended


Iterate = Callable[[Objective, State], tuple[State, Report]]


def iterate(objective: Objective, state: State) -> tuple[State, Report]:
    """Learn the model from the curves as they stand, and step every curve towards its template."""
    return take_steps(objective, objective.learn_model(state.fits), state)


def solve(objective: Objective, limit: int, *, stop_early: bool = True, progress: Progress = lambda _: None) -> Solved:
    """Start from the best paths, and iterate at most `limit` times. Without `stop_early`, exactly so many."""
    with torch.no_grad():
        state = State.at(*objective.start())
    return minimize(objective.prepared(), state, limit, stop_early=stop_early, progress=progress)


def minimize(
    objective: Objective, state: State, limit: int, *, stop_early: bool, progress: Progress, iterate: Iterate = iterate
) -> Solved:
    """With `stop_early` each group leaves once it has settled, so that none depends on another."""
    basis, p = objective.basis, objective.basis.size
    amplitudes = torch.empty_like(state.fits.amplitudes)
    covariance = amplitudes.new_empty(len(amplitudes), p, p)
    rows = torch.arange(len(amplitudes), device=amplitudes.device)
    for count in range(1, limit + 1):
        progress(1 - 0.7**count)
        before, (state, report) = state.fits, iterate(objective, state)
        going = _is_moving(objective, before, state.fits, report).nonzero()[:, 0] if stop_early else None
        left = objective.groups.count if going is None else len(going)
        some_settled = left < objective.groups.count
        if some_settled or count == limit:
            amplitudes[rows] = state.fits.amplitudes
            covariance[rows] = joined(part[:, :p, :p].detach() for part in report.covariances)
        if not left or count == limit:
            break
        state = state._replace(prior=objective.learn_prior(report.evidence))
        if going is not None and some_settled:
            staying = objective.groups.among(going).nonzero()[:, 0]
            objective, rows = objective.select(going, staying), rows[staying]
            state = State(state.fits.take(staying), state.prior[going], state.damping.take(staying))
    return Solved(basis.theta(amplitudes), basis.modes.T @ covariance @ basis.modes, count, not left, report.sums)


def take_steps(
    objective: Objective, model: Model, state: State, step_size: float | None = None
) -> tuple[State, Report]:
    """One damped Gauss-Newton step for every curve. At a constant `step_size` it is smooth in all its input."""
    chunks, sums, basis = model.chunks, model.sums, objective.basis
    precision = objective.precision(state.prior)
    found = [_step(chunk, model, precision, state.damping.take(chunk.rows), step_size, basis) for chunk in chunks]
    covariances = [covariance for _, covariance in found]
    step = _Step._make(map(joined, zip(*(own for own, _ in found), strict=True)))

    # The prior would oscillate if it learnt from where damped steps leave the curves
    scatter = sums.mean("scatter", (own.aim[:, :, None] * own.aim[:, None] for own, _ in found))
    prior, posterior = sums.note("prior", state.prior), sums.mean("posterior", covariances)
    evidence = Evidence(prior, scatter, posterior, sums["concentration"])

    offsets, levels = joined(chunk.fits.offsets for chunk in chunks), joined(chunk.fits.levels for chunk in chunks)
    fits = objective.constrained(Fits(step.amplitudes, step.gains, offsets, levels))
    descent = ((fits.amplitudes - state.fits.amplitudes) * step.downhill).sum(1, keepdim=True).abs()
    damping, chi_square = Damping(step.step_size, step.downhill, descent), (step.taken * descent)[:, 0]
    return State(fits, state.prior, damping), Report(evidence, precision, chi_square, covariances, sums.own)


def _step(
    chunk: Chunk, model: Model, precision: Tensor, damping: Damping, step_size: float | None, basis: Basis
) -> tuple[_Step, Tensor]:
    """The step, and the posterior covariance of the amplitudes."""
    amplitudes, precision = chunk.fits.amplitudes, chunk.groups.spread(precision)
    equations = model.design.equations(chunk)
    barrier_gradient, barrier_hessian = slope_barrier(basis.strains, amplitudes, chunk.groups.spread(model.misfit))
    downhill = equations.downhill - barrier_gradient - product(precision, amplitudes)
    hessian = equations.information + barrier_hessian + precision
    covariance, failure = invert(hessian, compiled=basis.warp.uses_kernels(hessian))
    full = product(covariance, downhill)

    share = trusted_share(full, basis.moves)
    size = damping.next_size(full) if step_size is None else torch.full_like(share, step_size)
    taken = size * share
    step = taken * full
    gain_step = size[..., None] * equations.gain_step - (equations.coupling * step[:, None]).sum(-1, keepdim=True)
    aim, taken = torch.addcmul(amplitudes, share, full), taken.masked_fill(failure[:, None].bool(), torch.inf)
    return _Step(amplitudes + step, chunk.fits.gains + gain_step, size, downhill, taken, aim), covariance


def _is_moving(objective: Objective, before: Fits, after: Fits, report: Report) -> Tensor:
    """Whether each group is worth another iteration. One whose step failed, or is NaN, never counts as settled."""
    p, samples = objective.basis.size, after.gains.shape[1] * len(objective.basis.grid)
    chi_square = objective.groups.mean(report.chi_square) + objective.unrest(before, after)
    left_to_prior = (report.evidence.posterior * report.precision)[:, :p].sum((1, 2))
    allowance = torch.rsub(left_to_prior, objective.tolerance * p, alpha=objective.tolerance)
    return ~(chi_square <= allowance.clamp(min=LEAST_GAIN_PER_SAMPLE * samples))
