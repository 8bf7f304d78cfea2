"""Where the steps start: from the best path between each curve and its template, coarse to fine."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .basis import Basis
from .follow import Match, follow_path
from .groups import Groups, Rows, total
from .path import COLUMNS
from .pyramid import Level, make_level, row_counts
from .spectra import power_of
from .task import Task

LEAST_NOISE = 0.01
"""Of a curve's variance: about what the grid of columns leaves of a perfect match."""

GAIN_RIDGE = 5.0
"""Holds the gain at 1 while the fit is poor. Fitted freely, it would mute just the channels that are out of line."""

CHANCE = 3.0
"""A channel of a mean has half its say if it keeps this many times the variance that unrelated curves would give it."""

WHITENING = 0.8
"""The share of the residuals' correlation between rows to remove. All of it would hide an offset wave's flanks."""

TALL = 2.0
"""In spreads: the height beyond which the finer levels see a peak's logarithm."""

GROUP_EVIDENCE, CURVE_EVIDENCE = 8.0, 20.0
"""The χ² by which paths must beat the identity: on average over a group, or else for one curve. Paths that line up
nothing but smooth noise reach about 5 and 12."""

SHIFT_EVIDENCE = 5.5
"""The same for a group that can only be shifted, whose noise reaches about 3.5."""

LEAST_SAMPLES = 5.0
"""Even a pure sine counts as so many independent samples, or no shift of it could give that evidence."""

ROUNDS, FIXED_ROUNDS = 12, 3
"""A mean is sharpened until its paths move by under a row, or else so many times."""


class Start(NamedTuple):
    amplitudes: Tensor  # (batch, p)
    gains: Tensor  # (batch, channels, 1)


@torch.no_grad()
def find_start(task: Task, basis: Basis, *, fixed: bool) -> Start:
    """With `fixed` the number of rounds does not depend on the curves, so that the host reads nothing."""
    start = Start(task.curves.new_zeros(len(task.curves), basis.size), torch.ones_like(task.curves[..., :1]))
    counts = row_counts(task.curves.shape[-1], lone=task.groups.lone)
    for count in counts:
        blurred = partial(_level, basis, counts, count)
        levels = [blurred(*task.part(rows)) for rows in task.chunks()]
        templates = None if task.templates is None else blurred(task.templates, task.template_mask)
        if count > counts[0]:
            start = _round(task, basis, levels, templates, start, wide=False)[0]
        elif templates is not None:
            start = _round(task, basis, levels, templates, None, wide=True)[0]
            start = _round(task, basis, levels, templates, start, wide=True)[0]  # with the gain and the noise known
        else:
            start = _sharpen(task, basis, levels, fixed)
    return start


def _level(basis: Basis, counts: list[int], count: int, curves: Tensor, mask: Tensor | None) -> Level:
    """Once the first level has placed the tall peaks, they are lowered, or their misfit would drown the small ones."""
    if count > counts[0]:
        curves = TALL * (curves / TALL).asinh()
    return make_level(curves, mask, basis.warp, count, envelope=count < counts[-1])


def _sharpen(task: Task, basis: Basis, levels: list[Level], fixed: bool) -> Start:
    """Rounds against the mean, for each group until its paths settle, so that none depends on another."""
    start, change = _round(task, basis, levels, None, None, wide=True)
    going = far = change > 1
    for _ in range(1, FIXED_ROUNDS if fixed else ROUNDS):
        if not fixed and not going.any():
            break
        found, change = _round(task, basis, levels, None, start, wide=True)
        moving = task.groups.spread(going)[:, None]
        start = Start(
            found.amplitudes.where(moving, start.amplitudes), found.gains.where(moving[..., None], start.gains)
        )
        going = going & (change > 1)
    if not fixed and not far.any():
        return start
    evidence = _evidence(task, basis, levels, start)
    needed = GROUP_EVIDENCE if basis.size > basis.straight else SHIFT_EVIDENCE
    kept = task.groups.spread(~far | (task.groups.mean(evidence) > needed)) | (evidence > CURVE_EVIDENCE)
    amplitudes = task.groups.centred(start.amplitudes * kept[:, None])
    return Start(amplitudes, start.gains.where(kept[:, None, None], 1))


def _evidence(task: Task, basis: Basis, levels: list[Level], start: Start) -> Tensor:
    """The χ² by which `start` beats the identity, `(batch,)`. Smooth noise has few independent samples to count."""

    def residuals(last: Start | None) -> list[Tensor]:
        parts = [_align(task, basis, rows, level, None, last) for rows, level in zip(chunks, levels, strict=True)]
        _leave_one_out(parts, task.groups)
        gaps = [part.values - part.templates.values for part in parts]
        weights = [(part.seen / part.seen.mean(-1, keepdim=True)).sqrt() for part in parts]
        return [(gap - part.mean(gap)) * weight for part, gap, weight in zip(parts, gaps, weights, strict=True)]

    chunks = task.chunks()
    powers = [power_of(torch.fft.rfft(gaps, norm="ortho")) + 1e-12 for gaps in residuals(None)]
    shares = total(
        task.groups[rows].mean(one / one.sum((1, 2), keepdim=True)) for rows, one in zip(chunks, powers, strict=True)
    )
    samples = (2 / shares.square().sum((1, 2))).clamp(min=LEAST_SAMPLES)
    before = torch.cat([2 * power.sum((1, 2)) for power in powers])
    after = torch.cat([gaps.square().sum((1, 2)) for gaps in residuals(start)]) + 1e-12
    return task.groups.spread(samples) * (before / after).log()


@dataclass
class _Comparison:
    """Some aligned curves beside their templates, on their way to a `Match`."""

    groups: Groups
    level: Level
    amplitudes: Tensor
    values: Tensor
    seen: Tensor
    templates: Level

    def mean(self, values: Tensor) -> Tensor:
        """Along the window."""
        return (values * self.seen).sum(-1, keepdim=True) / self.seen.sum(-1, keepdim=True)


def _round(
    task: Task, basis: Basis, levels: list[Level], templates: Level | None, last: Start | None, *, wide: bool
) -> tuple[Start, Tensor]:
    """New paths from the `last` start, if there is one; and how many rows they moved by, `(groups,)`."""
    parts = [
        _align(task, basis, rows, level, templates, last) for rows, level in zip(task.chunks(), levels, strict=True)
    ]
    if templates is None:
        _leave_one_out(parts, task.groups)
        if last is None and basis.sampling.periodic:
            _add_example(parts, task.groups)
    matches, gains = _match(parts, fit_gains=last is not None)
    found = [
        follow_path(basis, match, None if wide else part.amplitudes) for part, match in zip(parts, matches, strict=True)
    ]
    before = torch.cat([part.amplitudes for part in parts])
    amplitudes = torch.cat([amplitudes for amplitudes, _ in found])
    if templates is not None:
        return Start(amplitudes, gains), amplitudes[:, 0]
    rows = levels[0].values.shape[-1] / COLUMNS
    changes = torch.cat([_change(basis, part.amplitudes, *one) * rows for part, one in zip(parts, found, strict=True)])
    if last is None and basis.sampling.periodic and basis.straight:
        amplitudes = _gathered(amplitudes, task.groups, basis)
    # Two curves that each went all the way to the other would only change places
    amplitudes = task.groups.centred(before.lerp(amplitudes, 1 - task.groups.weights[:, None]))
    return Start(amplitudes, gains), task.groups.mean(changes)


def _gathered(amplitudes: Tensor, groups: Groups, basis: Basis) -> Tensor:
    """With whole cycles taken off the shifts, to bring each within half a cycle of their circular mean."""
    cycles = amplitudes[:, :1] * basis.moves[0, 0]
    centre = torch.atan2(groups.mean((2 * torch.pi * cycles).sin()), groups.mean((2 * torch.pi * cycles).cos()))
    whole = (cycles - groups.spread(centre) / (2 * torch.pi)).round()
    return torch.cat([(cycles - whole) / basis.moves[0, 0], amplitudes[:, 1:]], 1)


def _align(
    task: Task, basis: Basis, rows: Rows, level: Level, templates: Level | None, last: Start | None
) -> _Comparison:
    values, seen = level
    amplitudes = values.new_zeros(len(values), basis.size) if last is None else last.amplitudes[rows]
    seen = torch.ones_like(values[:, :1]) if seen is None else seen
    if last is not None:
        grid = basis.sampling.grid(values.shape[-1], values).expand(len(values), -1)
        positions = basis.warp.sketch(grid, -basis.theta(amplitudes))
        values = basis.warp.sample(values, positions)
        seen = seen if level.seen is None else basis.warp.sample(seen, positions).clamp(0, 1)
        seen = seen if basis.sampling.periodic else seen * ((positions[:, None] - 0.5).abs() < 0.51)
    if templates is not None and templates.seen is not None:
        seen = seen * templates.seen
    return _Comparison(task.groups[rows], level, amplitudes, values, seen + 1e-3, templates or level)


def _leave_one_out(parts: list[_Comparison], groups: Groups) -> None:
    """Give each curve the mean of the *others* as its template, or it would stay where it matches itself."""
    variances = [part.values.var(-1, correction=0, keepdim=True) for part in parts]
    sizes = [variance.mean(1, keepdim=True) + 1e-9 for variance in variances]
    usual = total(part.groups.mean(size.log()) for part, size in zip(parts, sizes, strict=True)).exp()
    # An artefact, however large, has no more say than a curve of twice the usual size
    scales = [(4 * part.groups.spread(usual) / size).clamp(max=1) for part, size in zip(parts, sizes, strict=True)]
    trusts = [part.seen * scale for part, scale in zip(parts, scales, strict=True)]
    weight = total(part.groups.mean(trust) for part, trust in zip(parts, trusts, strict=True))
    sums = total(part.groups.mean(part.values * trust) for part, trust in zip(parts, trusts, strict=True))
    variance = total(part.groups.mean(v * scale) for part, v, scale in zip(parts, variances, scales, strict=True))
    kept = (sums / weight).var(-1, correction=0, keepdim=True)
    say = kept / (kept + CHANCE * groups.concentration[:, None, None] * variance + 1e-12)
    say = say / (say.amax(1, keepdim=True) + 1e-12)
    for part, trust in zip(parts, trusts, strict=True):
        spread = part.groups.spread
        own = part.groups.weights[:, None, None] * trust
        others = (spread(sums) - own * part.values) / (spread(weight) - own).clamp(min=1e-6)
        part.templates = Level(others * spread(say), None)


def _add_example(parts: list[_Comparison], groups: Groups) -> None:
    """Cycles that start anywhere cancel in their mean. The curve most like what is left then makes up for the loss."""
    centred = [part.values - part.mean(part.values) for part in parts]
    means = total(part.groups.mean(values) for part, values in zip(parts, centred, strict=True))
    sizes = torch.cat([values.square().mean((1, 2)) for values in centred]) + 1e-12
    products = [(values * part.groups.spread(means)).mean((1, 2)) for part, values in zip(parts, centred, strict=True)]
    likeness = (torch.cat(products) / sizes.sqrt()).where(groups.weights > 0, -torch.inf)
    best = groups.zeros().scatter_reduce(0, groups.labels, likeness, "amax", include_self=False)
    chosen = groups.reweighted((likeness == groups.spread(best)).to(sizes.dtype))
    examples = chosen.mean(torch.cat(centred))
    kept = means.square().mean((1, 2)) / groups.mean(sizes)
    lost = 1 - kept / (kept + CHANCE * groups.concentration * (1 - kept))
    for part in parts:
        part.templates = Level(part.templates.values + part.groups.spread(lost[:, None, None] * examples), None)


def _match(parts: list[_Comparison], *, fit_gains: bool) -> tuple[list[Match], Tensor]:
    """Fit each template to its curve, under noise in which each row is correlated with the last. Also the gains."""

    def pooled(values: list[Tensor]) -> list[Tensor]:
        means = total(part.groups.mean(value) for part, value in zip(parts, values, strict=True))
        return [part.groups.spread(means) for part in parts]

    correlations = []
    for part in parts:
        residuals = part.values - part.templates.values
        residuals = residuals - part.mean(residuals)
        lagged = part.mean(_whitened(residuals, 1.0).square()) / (2 * part.mean(residuals.square()) + 1e-9)
        correlations.append(WHITENING * (1 - lagged).clamp(min=0))

    matches, gains = [], []
    for part, correlation in zip(parts, pooled(correlations), strict=True):
        curves = _whitened(part.values, correlation)
        templates = _whitened(part.templates.values, correlation)
        centre = part.mean(curves)
        curves = curves - centre
        templates = templates - part.mean(templates)
        variance, product, size = part.mean(torch.stack([curves.square(), curves * templates, templates.square()]))
        floor = LEAST_NOISE * (variance + variance.mean(1, keepdim=True)) / 2 + 1e-9
        gain = torch.ones_like(variance)
        if fit_gains:
            ridge = GAIN_RIDGE * ((variance - product.square() / (size + 1e-12)).clamp(min=0) + floor)
            gain = (product + ridge).clamp(min=0) / (size + ridge)
        noise = (variance - gain * (2 * product - gain * size)).clamp(min=0) + floor
        whitened = Level(_whitened(part.level.values, correlation), part.level.seen)
        fitted = Level(torch.addcmul(centre, gain, templates), part.templates.seen)
        matches.append(Match(whitened, fitted, noise, centre, variance + floor))
        gains.append(gain)

    if not parts[0].groups.lone:
        # One curve tells its channels' noise too roughly. It has a level of its own, though never below the usual one
        levels = [match.noise.mean(1, keepdim=True) for match in matches]
        usual = pooled([level.log() for level in levels])
        noises = pooled([match.noise / level for match, level in zip(matches, levels, strict=True)])
        variances = pooled([match.variance / level for match, level in zip(matches, levels, strict=True)])
        for index, level in enumerate(levels):
            level = level.maximum(usual[index].exp())
            matches[index] = matches[index]._replace(noise=noises[index] * level, variance=variances[index] * level)
    return matches, torch.cat(gains)


def _whitened(values: Tensor, correlation: Tensor | float) -> Tensor:
    """The row before the first is extrapolated. Were it level, every curve's start would look like the template's."""
    before = 2 * values[..., :1] - values[..., 1 : COLUMNS + 1].flip(-1)
    return values - correlation * torch.cat([before, values[..., :-COLUMNS]], -1)


def _change(basis: Basis, before: Tensor, after: Tensor, information: Tensor) -> Tensor:
    """How far the rows that can be placed have moved, `(batch,)` in windows."""
    times = basis.sampling.grid(information.shape[-1], information)
    moves = (after - before) @ basis.effects(times[None])[0]
    moves = moves - moves.round() if basis.sampling.periodic else moves
    return ((moves.square() * information).sum(1) / (information.sum(1) + 1e-9)).sqrt()
