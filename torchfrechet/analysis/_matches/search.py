"""`find_matches`: search a signal block by block, and keep the best of what overlaps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array, as_real, at_least_float32, check_finite, check_integer
from ...averaging import place_on
from ...warps import fill_gaps
from .chance import LEAST_EVIDENCE, LIKELY, ROUGH_NOISE, fit_tail, make_surrogate, weigh_evidence
from .paths import (
    COST_LIMITS,
    DURATIONS,
    WARP,
    as_pattern,
    as_rows,
    follow_paths,
    read,
    standardized,
    unexplained,
    unexplained_by_channel,
)

SHORTEST = 16
"""The fewest samples of a template. At twice the speed a match then has as many as its warp has parameters."""

BLOCK = 2**16
"""So many samples are searched at a time, which bounds the memory and keeps float32 positions exact enough."""

LONGEST = 2.3
"""A match lasts at most so many templates, and at least the inverse: twice, and some room for the error of its ends."""

ITERATIONS, MARGIN = 5, 0.015
"""The steps that register a stretch, and the share of its length that is added at either end, which may move."""

SHARED, MISSING = 0.2, 0.1
"""`SHARED` of a match may overlap a neighbour at either end, and `MISSING` of it may be NaN or beyond the signal."""

SPARE_PATHS = 12
"""For each of the `k` best, so many paths of each duration are followed. Several lead to the same stretch."""

WARP_PRICE = 5.0
"""The `k` best have the least unexplained variance, times 1 + this times the mean squared logarithm of the speed. Among
thousands of stretches, one that is free to bend or to be short would otherwise win by chance."""

TELLING = 0.2
"""A channel takes part unchecked if most matches leave less than this share of its variance unexplained."""

LEAST_BACKGROUND = 0.15
"""If matches leave less than this share of the signal, it is taken to be periodic, with no background to measure.
Chance matches in smooth noise leave more."""


@dataclass(frozen=True)
class Matches:
    """What `find_matches` found, in order of time. `len` gives their number.

    Attributes:
        start: `(matches,)`, the index of each one's first sample.
        stop: `(matches,)`, one past its last, so that a match is `signal[..., start:stop]`.
        cost: `(matches,)`, the share of its variance that the warped template leaves unexplained, after a light blur.
            It is 0 for a perfect match, and at most 0.35 unless `k` was given.
        aligned: `(matches, length)` or `(matches, channels, length)`: each on the template's time, in the signal's
            unit. Straight lines bridge missing samples.
        gain: `(matches, channels)`, each one's size over the template's, by least squares. A match far below 1 may be
            a faint likeness in a signal at rest. NaN for a channel in which the template is flat.
    """

    start: Tensor
    stop: Tensor
    cost: Tensor
    aligned: Tensor
    gain: Tensor = None  # type: ignore[assignment]  # None in pickles of 0.3.0

    def __len__(self) -> int:
        return len(self.start)


class _Candidates(NamedTuple):
    """The fields of `Matches`, and the evidence for each. In a search for the `k` best that only ranks them."""

    start: Tensor
    stop: Tensor
    cost: Tensor
    aligned: Tensor
    evidence: Tensor

    def take(self, rows: Tensor) -> "_Candidates":
        return _Candidates._make(part[rows] for part in self)


def find_matches(signal: Array, template: Array, *, k: int | None = None) -> Matches:
    """Find every occurrence of a template, at half to twice its speed, and with any positive gain and any offset.

    A stretch is a match if the warped template explains it better than it would explain noise anywhere in a signal so
    long, where the noise has the spectrum of the rest of the signal. Time and memory grow linearly with the signal.

    Args:
        signal: `(samples,)` or `(channels, samples)`, NaN where a sample is missing. Channels share one warp, and each
            has its own gain and offset. An idle one, flat or mere noise, takes no part.
        template: `(length,)` or `(channels, length)`, at the signal's sampling rate and of 16 samples or more.
        k: Give the `k` best stretches, however poor, with no test against chance. They fit closest for the least
            change of speed. There are fewer only if no more fit side by side.

    Returns:
        The `Matches`, on the signal's device and without gradients. There may be none.

    Example:
        >>> wave = torch.linspace(0, 3 * torch.pi, 60).sin()
        >>> signal = torch.cat([torch.zeros(100), 5 * wave, torch.zeros(100)])
        >>> matches = find_matches(signal, wave)
        >>> matches.start.tolist(), matches.stop.tolist()
        ([100], [160])
    """
    signal, template = _checked(signal, template)
    if k is not None:
        check_integer("k", k, 1)
    channels, shape = torch.atleast_2d(signal), at_least_float32(torch.atleast_2d(template))
    with torch.autocast(signal.device.type, enabled=False):
        pattern = standardized(shape).float()
        active = pattern.any(1).nonzero()[:, 0]
        if k is None or len(active) > 1:
            active, found = _without_idle_channels(channels, pattern, active)
        if k is not None:
            found = _search(channels, pattern, active, k)
            found = found.take(found.evidence.argsort(descending=True, stable=True)[:k].sort().values)
        gain = _gain(found.aligned, shape.to(found.aligned))
    aligned = found.aligned.to(signal.dtype).view(len(found.start), *signal.shape[:-1], template.shape[-1])
    return Matches(found.start, found.stop, found.cost, aligned, gain)


def _gain(aligned: Tensor, template: Tensor) -> Tensor:
    pattern = standardized(template)
    overlap, size = (((one - one[..., :1]) * pattern).mean(-1) for one in (aligned, template))
    return overlap / size


def _without_idle_channels(signal: Tensor, template: Tensor, active: Tensor) -> tuple[Tensor, _Candidates]:
    """Those of the `active` channels that help to find matches, and the matches in them.

    Searched alone, an idle channel matches nowhere that the channel with the most matches does, unless the template
    was cut there. Roughness would not tell, since noise may be as smooth as a stride.
    """
    found = _matches(signal, template, active)
    left = unexplained_by_channel(found.aligned, template.to(found.aligned))
    doubtful = [int(channel) for channel in active if len(left) < 2 or left[:, channel].median() >= TELLING]
    if len(active) == 1 or not doubtful:
        return active, found
    starts = dict.fromkeys(active.tolist(), found.start.tolist())
    for channel in doubtful:
        alone = _matches(signal, template, active.new_full((1,), channel)).start.tolist()
        starts[channel] = [start for start in alone if not _holds_copy(signal[channel], template[channel], start)]
    most, near = np.array(max(starts.values(), key=len)), SHARED * template.shape[-1]
    telling = [channel for channel, own in starts.items() if any(abs(most - start).min() < near for start in own)]
    if len(telling) in (0, len(active)):
        return active, found
    return active.new_tensor(telling), _matches(signal, template, active.new_tensor(telling))


def _holds_copy(signal: Tensor, template: Tensor, start: int) -> bool:
    """Whether one channel's `template` was cut from near this `start`. Even noise matches there."""
    length = len(template)
    near = at_least_float32(signal[max(start - length // 2, 0) : start + 2 * length])
    if len(near) < length:
        return False
    return bool((unexplained_by_channel(near.unfold(0, length, 1), template) < 1e-4).any())


def _matches(signal: Tensor, template: Tensor, active: Tensor) -> _Candidates:
    """The candidates in the `active` channels that pass the test against chance."""
    found = _search(signal, template, active)
    own = signal if len(active) == len(signal) else signal[active], template[active]
    likely = found.evidence > LIKELY
    keep = _beyond_chance(*own, found, likely)
    if keep.any() and (likely & ~keep).any():  # put the rejected stretches back into the background, and test again
        keep = _beyond_chance(*own, found, keep)
    return found.take(keep)


def _checked(signal: Array, template: Array) -> tuple[Tensor, Tensor]:
    if isinstance(signal, np.ma.MaskedArray):
        signal = np.ma.filled(signal.astype(float), np.nan)
    signal = as_real("signal", signal, finite=False).detach()
    template = as_real("template", template, signal).detach().to(signal.device)
    shapes = f"got {tuple(signal.shape)} and {tuple(template.shape)}"
    if not {signal.ndim, template.ndim} <= {1, 2} or len(torch.atleast_2d(signal)) != len(torch.atleast_2d(template)):
        raise ValueError(
            f"signal and template must have shape (samples,) or (channels, samples), with the same channels, {shapes}"
        )
    if template.shape[-1] < SHORTEST:
        raise ValueError(f"template must have at least {SHORTEST} samples on its last axis, got {template.shape[-1]}")
    if 2 * signal.shape[-1] < template.shape[-1]:
        raise ValueError(f"signal, which comes first, must be at least half as long as template, {shapes}")
    if not template.diff().any():
        raise ValueError("template must not be flat: it has no shape to look for")
    if signal.isinf().any():
        check_finite("signal", signal.where(~signal.isnan(), 0), ": mark missing samples with NaN")
    return signal, template


def _beyond_chance(signal: Tensor, template: Tensor, found: _Candidates, likely: Tensor) -> Tensor:
    """Which of the candidates are matches. The background is the signal without the `likely` ones."""
    length = template.shape[-1]
    background = ~signal.isnan().any(0)
    observed = int(background.sum())
    for start, stop in zip(found.start[likely].tolist(), found.stop[likely].tolist(), strict=True):
        background[start:stop] = False

    # Benjamini and Hochberg's step-up test: the more matches there are, and the less room they leave, the lower the bar
    evidence, order = found.evidence.sort(descending=True)
    durations = (found.stop - found.start)[order]
    places = ((observed - durations.cumsum(0)) / length).clamp(min=1)
    tail = ROUGH_NOISE
    if len(evidence) and background.sum() > LEAST_BACKGROUND * observed:
        steps = at_least_float32(signal).diff()[:, background[1:] & background[:-1]]
        tail = fit_tail(_search(make_surrogate(steps, length), template, slice(None)).evidence)
    passed = evidence[evidence > tail.needed(places)]
    return found.evidence >= (passed[-1] if len(passed) else torch.inf)


def _search(signal: Tensor, template: Tensor, active: Tensor | slice, k: int = 0) -> _Candidates:
    """The candidates in the `active` channels, in order of time; with `k`, poor ones too."""
    length = template.shape[-1]
    overlap = math.ceil(LONGEST * length)
    size = max(BLOCK, 8 * overlap)
    blocks = []
    for own in range(0, signal.shape[-1], size):
        first = max(own - overlap, 0)
        found = _search_block(at_least_float32(signal[:, first : own + size + overlap]), template[active], active, k)
        found = found._replace(start=first + found.start, stop=first + found.stop)
        # Both blocks keep a match near their border, and the better of the two stays
        blocks.append(found.take(((found.start + found.stop) // 2 - (own + size // 2)).abs() < (size + length) // 2))
    found = _Candidates._make(torch.cat(parts) for parts in zip(*blocks, strict=True))
    return found.take(_best_apart(found.start, found.stop, found.cost))


def _search_block(whole: Tensor, template: Tensor, active: Tensor | slice, k: int) -> _Candidates:
    """Follow the paths, register the best of them, and weigh the evidence for each."""
    length = template.shape[-1]
    last = whole.shape[-1] - 1
    seen = ~whole.isnan()
    whole = whole if seen.all() else fill_gaps(whole, seen)
    block, seen = whole[active], seen[active]
    pattern = as_pattern(template)
    start, stop, cost = torch.cat(
        [follow_paths(block, pattern, share * length, SPARE_PATHS * k) for share in DURATIONS], 1
    )
    keep = _best_apart(start, stop, cost)
    if not len(keep):
        return _Candidates(keep, keep, cost[keep], block.new_zeros(0, len(whole), length), cost[keep])

    margin = MARGIN * (stop - start)
    start = (start - margin)[keep, None]
    stop = (stop + margin)[keep, None]
    stretches = standardized(read(block, start.lerp(stop, WARP.sampling.grid(length, start))))
    places = start.lerp(stop, place_on(stretches.float(), template[None], WARP, ITERATIONS))
    aligned = read(whole, places)
    rows = as_rows(standardized(aligned[:, active]).float(), pattern.shape[-1])
    cost = unexplained(rows, pattern)

    nearest = places.round().long().clamp(0, last)
    if k:
        speeds = places.diff().clamp(min=1e-3).log().square().mean(1)
        evidence = -unexplained(aligned[:, active], template) * (1 + WARP_PRICE * speeds)
    else:
        samples = standardized(block[:, nearest].transpose(0, 1)).float()
        evidence = weigh_evidence(rows, pattern, samples, template, places)
    observed = (seen[:, nearest] & ((nearest - places).abs() < 1)).float().mean((0, 2))
    in_range = ((places[:, -1] - places[:, 0]) / length).log().abs() < math.log(LONGEST)
    is_good = (evidence > LEAST_EVIDENCE) & (cost < COST_LIMITS[-1])
    keep = (is_good | (k > 0)) & (observed >= 1 - MISSING) & in_range
    return _Candidates(nearest[:, 0], nearest[:, -1] + 1, cost, aligned, evidence).take(keep)


def _best_apart(start: Tensor, stop: Tensor, cost: Tensor) -> Tensor:
    """The numbers, in order of time, of the stretches that overlap no cheaper one that is kept."""
    inset = (SHARED * (stop - start)).long()
    first = (start.long() + inset).tolist()
    last = (stop.long() - inset).tolist()
    origin = min(first, default=0)
    taken = np.zeros(max(last, default=0) - origin + 1, bool)
    kept = []
    for index in cost.argsort(stable=True).tolist():
        middle = taken[first[index] - origin : last[index] - origin + 1]
        if not middle.any():
            middle[:] = True
            kept.append(index)
    return torch.tensor(sorted(kept, key=first.__getitem__), dtype=torch.long, device=start.device)
