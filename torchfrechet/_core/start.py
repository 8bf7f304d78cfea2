"""Where the steps start: from the best path between each curve and its template, coarse to fine.

A round aligns the blurred curves by their last warps, fits each template to its curve, and follows a new path.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._curves import ALL, CurveSet, Rows, chunk_rows, joined, own_rows
from .basis import Basis
from .follow import Match, follow_path
from .groups import Groups, Singletons, total
from .model import Fits
from .path import COLUMNS
from .pyramid import make_level, row_counts
from .spectra import power_of

ROWS_PER_PARAMETER = 3
"""A curve on its own has no group's prior to guide its steps, so its path has so many rows for each parameter."""

LEAST_NOISE = 0.01
"""The noise is at least this share of a curve's variance: about what the grid of columns leaves of a perfect match."""

GAIN_RIDGE = 5.0
"""This holds the gain at 1 while the fit is poor. A free gain would mute just the channels that are out of line."""

CHANNEL_SNR = 3.0
"""Channels whose mean is mostly noise are down-weighted. At this signal-to-noise ratio the weight is one half."""

WHITENING = 0.8
"""The share of the residuals' correlation between rows to remove. All of it would hide an offset wave's flanks."""

TALL = 2.0
"""The finer levels see the logarithm of a peak beyond this height, in mean absolute deviations."""

GROUP_EVIDENCE = 8.0
"""The mean χ² by which a group's paths must beat the identity. Paths that line up smooth noise reach about 5."""

SHIFT_EVIDENCE = 5.5
"""The same for a group that can only be shifted, where noise reaches about 3.5."""

CURVE_EVIDENCE = 20.0
"""The χ² by which one curve's path must beat the identity if its group's do not. Noise reaches about 12."""

LEAST_SAMPLES = 5.0
"""Even a pure sine counts as so many independent samples, or no shift of it could give that evidence."""

MOST_ROUNDS = 12
"""A mean is sharpened until its paths move by less than a row, but at most so many times."""


@dataclass
class _Chunk:
    """Some curves on one level, beside their templates."""

    rows: Rows
    groups: Groups
    level: CurveSet  # the curves as they were given
    amplitudes: Tensor  # (batch, p + q), by which they are aligned
    values: Tensor  # the aligned curves
    seen: Tensor  # how far each of their samples counts
    templates: CurveSet

    def __post_init__(self) -> None:
        self.shares = self.seen / self.seen.sum(-1, keepdim=True)

    def mean(self, values: Tensor) -> Tensor:
        """The mean along the window, over what is seen."""
        return (values * self.shares).sum(-1, keepdim=True)

    def centred(self, values: Tensor) -> Tensor:
        return values - self.mean(values)


def start_at_templates(curves: CurveSet, templates: CurveSet, basis: Basis) -> Fits:
    """Align each curve to its own template, or all to a single one. The host reads nothing from the device."""
    groups, amplitudes = Singletons.of(curves.values), None
    counts = row_counts(curves.values.shape[-1], ROWS_PER_PARAMETER * basis.size)
    for count in counts:
        levels, targets = _levels(curves, basis, counts, count), _level(templates, basis, counts, count)
        is_first = count == counts[0]
        for _ in range(1 + is_first):  # the first round only serves to measure the gain and the noise
            chunks = _align(levels, groups, basis, amplitudes, targets)
            matches, gains = _match(chunks, fit_gains=amplitudes is not None)
            amplitudes, _ = _follow(chunks, matches, basis, anywhere=is_first)
    assert amplitudes is not None
    return _as_fits(amplitudes, gains, curves)


def start_at_means(curves: CurveSet, groups: Groups, basis: Basis) -> Fits:
    """Align each group's curves to each other."""
    counts = row_counts(curves.values.shape[-1])
    amplitudes, gains = _sharpen(_levels(curves, basis, counts, counts[0]), groups, basis)
    for count in counts[1:]:
        chunks = _beside_means(_levels(curves, basis, counts, count), groups, basis, amplitudes)
        amplitudes, gains, _ = _round(chunks, groups, basis, anywhere=False)
    return _as_fits(amplitudes, gains, curves)


def _as_fits(amplitudes: Tensor, gains: Tensor, curves: CurveSet) -> Fits:
    gains = gains[:, : curves.values.shape[1]]  # without those of the envelopes
    return Fits(amplitudes, gains, torch.zeros_like(gains), torch.ones_like(gains))


def _levels(curves: CurveSet, basis: Basis, counts: list[int], count: int) -> list[tuple[Rows, CurveSet]]:
    return [(rows, _level(curves.take(rows), basis, counts, count)) for rows in chunk_rows(curves.values)]


def _level(curves: CurveSet, basis: Basis, counts: list[int], count: int) -> CurveSet:
    """Once the first level has placed the tall peaks, they are lowered, or their misfit would drown the small ones."""
    if count > counts[0]:
        curves = curves._replace(values=TALL * (curves.values / TALL).asinh())
    return make_level(curves, basis.warp, count, envelope=count < counts[-1])


def _sharpen(levels: list[tuple[Rows, CurveSet]], groups: Groups, basis: Basis) -> tuple[Tensor, Tensor]:
    """Rounds against the mean on the first level. Each group stops when its own paths have settled."""
    unaligned = _beside_means(levels, groups, basis, None)
    first = _with_example(unaligned, groups) if basis.sampling.periodic else unaligned
    amplitudes, gains, change = _round(first, groups, basis, is_first=True)
    going = moved_far = change > 1
    if not moved_far.any():
        return amplitudes, gains
    for _ in range(1, MOST_ROUNDS):
        new_amplitudes, new_gains, change = _round(_beside_means(levels, groups, basis, amplitudes), groups, basis)
        moving = groups.spread(going)[:, None]
        amplitudes, gains = new_amplitudes.where(moving, amplitudes), new_gains.where(moving[..., None], gains)
        going = going & (change > 1)
        if not going.any():
            break
    # Paths can line up mere noise, so far moves are kept only on clear evidence
    evidence = _evidence(unaligned, _beside_means(levels, groups, basis, amplitudes), groups)
    needed = GROUP_EVIDENCE if basis.size > basis.straight else SHIFT_EVIDENCE
    kept = groups.spread(~moved_far | (groups.mean(evidence) > needed)) | (evidence > CURVE_EVIDENCE)
    return groups.centred(amplitudes * kept[:, None]), gains.where(kept[:, None, None], 1)


def _round(
    chunks: list[_Chunk], groups: Groups, basis: Basis, *, is_first: bool = False, anywhere: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """The amplitudes and gains of new paths to the groups' means; and how many rows those moved by, `(groups,)`."""
    matches, gains = _match(chunks, fit_gains=not is_first)
    found, information = _follow(chunks, _with_pooled_noise(chunks, matches, groups), basis, anywhere=anywhere)
    before = joined(chunk.amplitudes for chunk in chunks)
    change = groups.mean(_rows_moved(basis, found - before, information))
    if is_first and basis.sampling.periodic and basis.straight:
        found = _within_half_a_cycle(found, groups, basis)
    # Two curves that each went all the way to the other would only change places
    return groups.centred(found.lerp(before, groups.weights[:, None])), gains, change


def _align(
    levels: list[tuple[Rows, CurveSet]],
    groups: Groups,
    basis: Basis,
    amplitudes: Tensor | None,
    templates: CurveSet | None = None,
) -> list[_Chunk]:
    """The curves aligned by their `amplitudes`, if they have any. Without `templates`, each is its own for now."""
    chunks = []
    for rows, level in levels:
        values, seen = level.values, level.mask
        if amplitudes is None:
            own = values.new_zeros(len(values), len(basis.moves))
            seen = torch.ones_like(values[:, :1]) if seen is None else seen
        else:
            own = amplitudes if rows is ALL else amplitudes[rows]
            positions = basis.positions(own, basis.sampling.grid(values.shape[-1], values))
            values = basis.warp.sample(values, positions)
            inside = ((positions[:, None] - 0.5).abs() < (torch.inf if basis.sampling.periodic else 0.51)).to(values)
            seen = inside if seen is None else inside * basis.warp.sample(seen, positions).clamp(0, 1)
        if templates is not None and templates.mask is not None:
            seen = seen * templates.mask
        chunks.append(_Chunk(rows, groups[rows], level, own, values, seen + 1e-3, templates or level))
    return chunks


def _follow(chunks: list[_Chunk], matches: list[Match], basis: Basis, *, anywhere: bool) -> tuple[Tensor, Tensor]:
    near = [None if anywhere else chunk.amplitudes for chunk in chunks]
    amplitudes, information = zip(*map(follow_path, [basis] * len(chunks), matches, near), strict=True)
    return joined(amplitudes), joined(information)


def _beside_means(
    levels: list[tuple[Rows, CurveSet]], groups: Groups, basis: Basis, amplitudes: Tensor | None
) -> list[_Chunk]:
    """The aligned curves, each with the mean of the *others* as its template, or it would stay where it is."""
    chunks = _align(levels, groups, basis, amplitudes)
    variances = joined(_variance(chunk.values) for chunk in chunks)
    sizes = variances.mean(1, keepdim=True) + 1e-9
    # An artefact, however large, counts no more than a curve of twice the usual size
    limits = (4 * groups.spread(groups.mean(sizes.log()).exp()) / sizes).clamp(max=1)
    weights = [chunk.seen * own_rows(limits, chunk.rows) for chunk in chunks]
    weight = total(chunk.groups.mean(own) for chunk, own in zip(chunks, weights, strict=True))
    sums = total(chunk.groups.mean(chunk.values * own) for chunk, own in zip(chunks, weights, strict=True))

    signal = _variance(sums / weight)
    noise = groups.concentration[:, None, None] * groups.mean(variances * limits)  # what unrelated curves would leave
    channel_weights = signal / (signal.add(noise, alpha=CHANNEL_SNR) + 1e-12)
    channel_weights = channel_weights / (channel_weights.amax(1, keepdim=True) + 1e-12)
    for chunk, own in zip(chunks, weights, strict=True):
        spread, own = chunk.groups.spread, chunk.groups.weights[:, None, None] * own
        others = torch.addcmul(spread(sums), own, chunk.values, value=-1) / (spread(weight) - own).clamp(min=1e-6)
        chunk.templates = CurveSet(others * spread(channel_weights))
    return chunks


def _variance(values: Tensor) -> Tensor:
    """Along the window. torch's `var` takes several times as long."""
    return (values - values.mean(-1, keepdim=True)).square().mean(-1, keepdim=True)


def _with_example(chunks: list[_Chunk], groups: Groups) -> list[_Chunk]:
    """Cycles that start anywhere cancel in their mean. The curve most like what is left then makes up for the loss."""
    centred = joined(chunk.centred(chunk.values) for chunk in chunks)
    means, sizes = groups.mean(centred), centred.square().mean((1, 2)) + 1e-12
    likeness = ((centred * groups.spread(means)).mean((1, 2)) / sizes.sqrt()).where(groups.weights > 0, -torch.inf)
    best = groups.zeros().scatter_reduce(0, groups.labels, likeness, "amax", include_self=False)
    examples = groups.reweighted((likeness == groups.spread(best)).to(sizes.dtype)).mean(centred)
    kept = means.square().mean((1, 2)) / groups.mean(sizes)
    lost = 1 - kept / (kept + CHANNEL_SNR * groups.concentration * (1 - kept))
    added = lost[:, None, None] * examples
    return [replace(one, templates=CurveSet(one.templates.values + one.groups.spread(added))) for one in chunks]


def _within_half_a_cycle(amplitudes: Tensor, groups: Groups, basis: Basis) -> Tensor:
    """With whole cycles taken off the shifts, so that each lies within half a cycle of their circular mean."""
    cycles = amplitudes[:, :1] * basis.shift_size
    centre = torch.atan2(groups.mean((2 * torch.pi * cycles).sin()), groups.mean((2 * torch.pi * cycles).cos()))
    whole = (cycles - groups.spread(centre) / (2 * torch.pi)).round()
    return torch.cat([(cycles - whole) / basis.shift_size, amplitudes[:, 1:]], 1)


def _match(chunks: list[_Chunk], *, fit_gains: bool) -> tuple[list[Match], Tensor]:
    """Fit each template to its curve, under noise in which each row is correlated with the last. Also the gains."""
    correlation = total(chunk.groups.mean(_correlation(chunk)) for chunk in chunks)
    matches, gains = [], []
    for chunk in chunks:
        own = chunk.groups.spread(correlation)
        curves, templates = _whitened(chunk.values, own), chunk.centred(_whitened(chunk.templates.values, own))
        centre = chunk.mean(curves)
        curves = curves - centre
        variance, product, size = map(chunk.mean, (curves.square(), curves * templates, templates.square()))
        floor = (variance + variance.mean(1, keepdim=True)) * (LEAST_NOISE / 2) + 1e-9
        gain = torch.ones_like(variance)
        if fit_gains:
            ridge = GAIN_RIDGE * ((variance - product.square() / (size + 1e-12)).clamp(min=0) + floor)
            gain = (product + ridge).clamp(min=0) / (size + ridge)
        noise = (variance - gain * (2 * product - gain * size)).clamp(min=0) + floor
        given = chunk.level._replace(values=_whitened(chunk.level.values, own))
        fitted = chunk.templates._replace(values=torch.addcmul(centre, gain, templates))
        matches.append(Match(given, fitted, noise, centre, variance + floor))
        gains.append(gain)
    return matches, joined(gains)


def _correlation(chunk: _Chunk) -> Tensor:
    """The share of each row that whitening takes off the next, `(batch, channels, 1)`."""
    residuals = chunk.centred(chunk.values - chunk.templates.values)
    steps = chunk.mean((residuals - _row_before(residuals)).square())
    return WHITENING * (1 - steps / (2 * chunk.mean(residuals.square()) + 1e-9)).clamp(min=0)


def _whitened(values: Tensor, correlation: Tensor) -> Tensor:
    return torch.addcmul(values, correlation, _row_before(values), value=-1)


def _row_before(values: Tensor) -> Tensor:
    """The row before the first is extrapolated. Were it level, every curve's start would look like the template's."""
    before = values.narrow(-1, 1, COLUMNS).flip(-1).lerp(values.narrow(-1, 0, 1), 2)
    return torch.cat([before, values.narrow(-1, 0, values.shape[-1] - COLUMNS)], -1)


def _with_pooled_noise(chunks: list[_Chunk], matches: list[Match], groups: Groups) -> list[Match]:
    """One curve tells its channels' noise too roughly. It keeps a level of its own, but not below the usual one."""
    noise, variance = joined(match.noise for match in matches), joined(match.variance for match in matches)
    levels = noise.mean(1, keepdim=True)
    raised = levels.maximum(groups.spread(groups.mean(levels.log()).exp()))
    noise, variance = (groups.spread(groups.mean(part / levels)) * raised for part in (noise, variance))
    return [
        match._replace(noise=own_rows(noise, chunk.rows), variance=own_rows(variance, chunk.rows))
        for chunk, match in zip(chunks, matches, strict=True)
    ]


def _rows_moved(basis: Basis, change: Tensor, information: Tensor) -> Tensor:
    """How many rows a `change` of the amplitudes moves the rows by, `(batch,)`, as far as those can be placed."""
    count = information.shape[-1]
    moves = change[:, : basis.size] @ basis.velocities(basis.sampling.grid(count, information)[None])[0]
    moves = moves - moves.round() if basis.sampling.periodic else moves
    return ((moves.square() * information).sum(1) / (information.sum(1) + 1e-9)).sqrt() * basis.sampling.intervals(
        count
    )


def _evidence(unaligned: list[_Chunk], aligned: list[_Chunk], groups: Groups) -> Tensor:
    """The χ² by which the alignment beats the identity, `(batch,)`. Smooth noise has few independent samples."""

    def residuals(chunks: list[_Chunk]) -> Tensor:
        return joined(chunk.centred(chunk.values - chunk.templates.values) * chunk.shares.sqrt() for chunk in chunks)

    power = power_of(torch.fft.rfft(residuals(unaligned), norm="ortho")) + 1e-14
    before, after = power.sum((1, 2)), residuals(aligned).square().sum((1, 2)) + 1e-14
    samples = (2 / groups.mean(power / before[:, None, None]).square().sum((1, 2))).clamp(min=LEAST_SAMPLES)
    return groups.spread(samples) * (2 * before / after).log()
