"""The iteration: estimate the template, step every curve towards it, and learn the noise and the prior anew."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...warps._resample import fill_gaps
from .._groups import Groups, Rows, ratio
from .._problem import Problem, Solution
from .._robust import reweight
from ._noise import Spectral
from ._normal_equations import eliminate_gain_and_offset, products, tabulate
from ._prior import Prior
from ._scales import BLUR, coarse_sizes, coarsen, standardize

NOISE_FLOOR = 1e-5
COARSE_TOL, FINE_TOL = 2.0, 0.5
COARSE_ITS = 10
ALPHA = 0.0
CAP = 2.0
COARSE_ORDER, FINE_ORDER = 1, 4
DEBUG = False


def average(problem: Problem, robust: bool, limit: int, progress: Callable[[float], None]) -> Solution:
    centre, spread = standardize(problem)
    labels = problem.groups.labels
    problem = replace(problem, curves=(problem.curves - centre[labels]).div_(spread[labels]))
    return _solve(problem, None, problem.needs_aligning(), robust, limit, progress)


def register(problem: Problem, template: Tensor, limit: int, progress: Callable[[float], None]) -> Solution:
    ones = torch.ones_like(problem.groups.weights)
    apart = Groups(torch.arange(len(ones), device=ones.device), ones, len(ones))
    target = replace(problem, curves=template, mask=None, groups=Groups(apart.labels[:1], ones[:1], 1))
    centre, spread = standardize(target)
    problem = replace(problem, curves=(problem.curves - centre).div_(spread), groups=apart)
    target = replace(target, curves=(template - centre) / spread)
    return _solve(problem, target, ones > 0, False, limit, progress)


def _solve(
    problem: Problem,
    target: Problem | None,
    wanted: Tensor,
    robust: bool,
    limit: int,
    progress: Callable[[float], None],
) -> Solution:
    amplitudes, prior = problem.zero_theta(), Prior(problem.warp, problem.groups.count, problem.curves)
    if not wanted.any():
        return Solution(amplitudes, None, 0, "nothing to align")
    counts, sizes = torch.zeros_like(wanted, dtype=torch.long), [*coarse_sizes(problem.length), None]
    unfinished = torch.zeros_like(wanted)
    for index, size in enumerate(sizes):
        scale = problem if size is None else coarsen(problem, size)
        if robust:
            aligned = scale.read(scale.warp._positions(scale.length, -amplitudes @ prior.modes))
            scale = replace(scale, groups=reweight(aligned).groups)
        template = None if target is None else (target if size is None else coarsen(target, size)).curves
        fit = _Fit(scale, template, prior, amplitudes, size)
        active = wanted
        for iteration in range(limit if size is None else COARSE_ITS):
            unfinished |= active & (counts >= limit)
            active = active & ~unfinished
            if not active.any():
                break
            counts += active
            active = active & (fit.iterate(active) > (FINE_TOL if size is None else COARSE_TOL))
            progress((2**index + 2**index * (1 - 0.7 ** (iteration + 1)) - 1) / 2 ** len(sizes))
        amplitudes = fit.amplitudes
    converged = not (unfinished | active).any()
    reason = "small step" if converged else "iteration limit"
    return Solution(amplitudes @ prior.modes, None, int(counts.max()), reason, converged)


class _Fit:
    """The state of the fit at one scale."""

    def __init__(self, problem: Problem, template: Tensor | None, prior: Prior, amplitudes: Tensor, size: int | None):
        self.problem, self.template, self.prior, self.amplitudes = problem, template, prior, amplitudes
        self.fine = size is None
        self.reach = CAP * (BLUR / size if size else max(0.008, 1 / problem.length))
        self.order = min(FINE_ORDER if self.fine else COARSE_ORDER, problem.length // 16)
        curves, count = problem.curves, problem.groups.count
        self.spectral = Spectral(problem.length, problem.warp.periodic, curves)
        self.grid = problem.warp._grid(problem.length, curves)
        self.offsets = curves.new_zeros(curves.shape[:2])
        self.noise = curves.new_ones(curves.shape[:2])  # each curve's and channel's variance, after whitening
        self.power: Tensor | None = None
        self.taps = curves.new_ones(count, curves.shape[1], 1)
        self.pace, self.last_step = torch.ones_like(amplitudes[:, :1]), torch.zeros_like(amplitudes)
        self.typical = curves.new_ones(count, curves.shape[1])

    def iterate(self, active: Tensor) -> Tensor:
        problem, groups, prior = self.problem, self.problem.groups, self.prior
        chunks = groups.chunks(problem.curves[0].numel(), active)
        theta = self.amplitudes @ prior.modes
        table = tabulate(
            self._templates(theta, chunks) if self.template is None else self.template, problem.warp.periodic
        )
        table = table.expand(groups.count, -1, -1, -1)
        if self.power is None:
            self._measure(theta, table, chunks)
            self._learn_noise()
        step, determined = torch.zeros_like(theta), torch.zeros_like(theta)
        size = theta.new_zeros(len(theta))
        hessians = self._measure(theta, table, chunks)
        self._learn_noise()
        for rows, gram in zip(chunks, hessians, strict=True):
            labels, amplitudes = groups.labels[rows], self.amplitudes[rows]
            noise = self.noise[rows] if self.fine else self.typical[labels] ** (1 - ALPHA) * self.noise[rows] ** ALPHA
            gram = (gram / noise[..., None, None]).sum(1)
            hessian, descent = prior.modes @ gram[:, :-3, :-3] @ prior.modes.T, gram[:, :-3, -1] @ prior.modes.T
            gradient, curvature = prior.penalty(amplitudes, labels)
            total = hessian + curvature
            diagonal = total.diagonal(dim1=1, dim2=2)
            diagonal += 1e-6 * diagonal.sum(1, keepdim=True)
            covariance = torch.linalg.inv_ex(total).inverse
            full = (covariance * (descent - gradient)[:, None]).sum(-1)
            reversed_ = ((descent - gradient) * self.last_step[rows]).sum(1, keepdim=True) < 0
            self.pace[rows] = (self.pace[rows] * torch.where(reversed_, 0.6, 1.2)).clamp(max=1)
            pace = torch.minimum(self.pace[rows], self.reach / (full @ prior.modes).abs().amax(1, keepdim=True))
            step[rows] = self.last_step[rows] = pace * full
            determined[rows] = (covariance * hessian).sum(-1).clamp(0, 1)
            size[rows] = (step[rows] * (descent - gradient)).sum(1) * pace[:, 0]
        self.amplitudes = self.amplitudes + step
        if self.template is None:
            self.amplitudes -= (groups.mean(self.amplitudes) * active[:, None])[groups.labels]
        prior.learn(
            groups,
            self.amplitudes,
            determined,
            active,
            0.05 if self.template is not None else 1e-5 if self.fine else 1e-3,
        )
        if DEBUG:
            print(
                problem.length,
                float(groups.mean(size)[0]),
                float(size.max()),
                self.typical[0].numpy(),
                prior.variances[0, ::3].sqrt().numpy().round(2),
            )
        return groups.mean(size)

    def _learn_noise(self) -> None:
        groups = self.problem.groups
        self.typical = groups.mean(self.noise.log()).exp()
        self.noise = (self.noise + 0.2 * self.typical[groups.labels]) / 1.2
        self.taps = self.spectral.whitening_filter(self.power, self.order)

    def _templates(self, theta: Tensor, chunks: list[Rows]) -> Tensor:
        problem, warp = self.problem, self.problem.warp
        total, weight = (problem.groups.zeros(*problem.curves.shape[1:]) for _ in range(2))
        squares = problem.groups.zeros(problem.curves.shape[1], 1)
        for rows in chunks:
            part = problem.groups[rows]
            positions = warp._map(self.grid.expand(len(part.labels), -1), -theta[rows])
            aligned = warp._read(problem.curves[rows], positions) - self.offsets[rows][..., None]
            trust = (1 / self.noise[rows] if self.fine else torch.ones_like(self.noise[rows]))[..., None]
            part.add_to(squares, trust * part.weights[:, None, None])
            if problem.mask is not None:
                trust = trust * warp._read_mask(problem.mask[rows], positions)
            part.add_to(total, aligned * trust)
            part.add_to(weight, trust.expand_as(aligned))
        templates = ratio(total, weight)
        if problem.mask is not None:
            templates = fill_gaps(templates, weight > 0)
        if self.fine and self.power is not None:
            templates = self.spectral.denoise(
                templates, self.power * ratio(squares, weight.mean(-1, keepdim=True) ** 2)
            )
        return templates

    def _measure(self, theta: Tensor, table: Tensor, chunks: list[Rows]) -> list[Tensor]:
        problem, grams = self.problem, []
        self.power = problem.groups.zeros(problem.curves.shape[1], problem.length // 2 + 1)
        for rows in chunks:
            part, curves = problem.groups[rows], problem.curves[rows]
            mask = None if problem.mask is None else problem.mask[rows]
            positions, jacobian = problem.warp._linearize(self.grid.expand(len(curves), -1), theta[rows])
            positions = positions % 1 if problem.warp.periodic else positions
            gram, fitted = products(curves, mask, positions, jacobian, table, self.taps, part.labels)
            gram, gains, self.offsets[rows] = eliminate_gain_and_offset(gram)
            count = problem.length if mask is None else mask.sum(-1).clamp(min=1)
            self.noise[rows] = noise = gram[..., -1, -1].clamp(min=0) / count + NOISE_FLOOR
            residuals = curves - gains[..., None] * fitted - self.offsets[rows][..., None]
            part.add_to(
                self.power, self.spectral.power(residuals if mask is None else residuals * mask) / noise[..., None]
            )
            gains = gains.clamp(min=0.3)[..., None, None]
            gram[..., :-3, :] *= gains
            gram[..., :-3] *= gains
            grams.append(gram)
        return grams
