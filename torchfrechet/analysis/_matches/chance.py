"""Whether a stretch fits the template better than noise would.

A stretch's *evidence* is a log-likelihood ratio of the template against noise, which may range from white to a random
walk. Noise alone also yields evidence, and the more so the smoother it is. So the threshold is measured: the template
is sought in a surrogate signal, which has random phases and the spectrum of the background between the matches.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import BLUR
from .paths import standardized, unexplained_by_channel

SURROGATE, TAIL = 128, 8
"""The surrogate's length in templates, and how many of its best matches an exponential tail is fitted to."""

FALSE_ALARM, FALSE_SHARE = 0.005, 0.03
"""How many false matches are tolerated: `FALSE_ALARM` for the first match, plus `FALSE_SHARE` for each other."""


class Tail(NamedTuple):
    """The exponential tail of the evidence in pure noise.

    It exceeds `level` about `rate` times in each template's length, and each further `growth` is e times rarer.
    """

    level: float
    rate: float
    growth: float

    def needed(self, places: Tensor) -> Tensor:
        """The evidence that the best match needs, the second best and so on, in noise of `places` templates."""
        ranks = torch.arange(len(places), device=places.device)
        return self.level + self.growth * (self.rate * places / (FALSE_ALARM + FALSE_SHARE * ranks)).log()


ROUGH_NOISE = Tail(24.0, 0.1, 7.0)
"""The tail of a smooth template in a random walk. It is assumed if a signal has no background to measure."""

LEAST_EVIDENCE, LIKELY = ROUGH_NOISE.level, 42.0
"""No match has less evidence than `LEAST_EVIDENCE`. Noise rarely exceeds `LIKELY`, so a stretch that does is left out
of the background."""


def weigh_evidence(rows: Tensor, pattern: Tensor, samples: Tensor, template: Tensor, places: Tensor) -> Tensor:
    """Twice the log-likelihood ratio of the template to noise alone, less the price of the warp's bends, `(n,)`.

    The ratio is taken in two ways, and the larger counts. On the blurred `rows`, both hypotheses have autoregressive
    noise, from white to a random walk. On the raw `samples`, which show a noisy match better, the template plus white
    noise competes with white noise or a random walk.
    """
    count = rows.shape[-1]
    distinct = (places.round().diff() > 0).float().mean(1)  # a fast match repeats samples
    independent = distinct * places.shape[1]
    whitened = [[x[..., 1:] - share * x[..., :-1] for x in (rows, pattern)] for share in (0, 0.5, 0.8, 1)]
    live = pattern.square().mean(-1) / pattern.square().mean(-1).sum()

    def mean_log(variances: Tensor) -> Tensor:
        return ((variances + 1e-6).log() * live).sum(1)

    alone = torch.stack([x.var(-1) for x, _ in whitened]).amin(0)
    beside = torch.stack([x.var(-1) * unexplained_by_channel(x, shape) for x, shape in whitened]).amin(0)
    coarse = independent.clamp(max=count) * (mean_log(alone) - mean_log(beside))

    # The blur averages 2√π widths of samples, so white noise is that many times what it leaves in the rows
    averaged = 2 * math.sqrt(math.pi) * BLUR * independent[:, None] / count
    white = unexplained_by_channel(samples, template).maximum(averaged * unexplained_by_channel(rows, pattern))
    walk = samples.diff().square().mean(-1) / distinct[:, None]
    fine = independent * (mean_log(walk.clamp(max=1)) - mean_log(white))

    slopes = places.diff().clamp(min=1e-3)
    bends = (slopes / slopes.mean(1, keepdim=True)).log().square().mean(1)
    return coarse.maximum(fine) - count * bends


def make_surrogate(steps: Tensor, length: int) -> Tensor:
    """Noise for a template of this `length`, whose steps have the spectrum of `steps`, `(channels, any)`.

    Its phases are random, though the same in every call. Channels share them, and so keep their correlation.
    """
    size = SURROGATE * length
    steps = standardized(steps).float()
    folded = pad(steps, (0, -steps.shape[-1] % size)).unflatten(1, (-1, size)).sum(1)
    phases = 2 * math.pi * torch.rand(size // 2 + 1, generator=torch.Generator().manual_seed(0), device="cpu")
    turns = torch.polar(torch.ones_like(phases), phases).to(steps.device)
    return torch.fft.irfft(torch.fft.rfft(folded) * turns, size).cumsum(-1)


def fit_tail(evidence: Tensor) -> Tail:
    """Fit the tail to the evidence of a surrogate's candidates. Its rate stays above 0 even if there are none."""
    *best, level = sorted([*evidence.tolist(), LEAST_EVIDENCE], reverse=True)[: TAIL + 1]
    growth = sum(value - level for value in best) / max(len(best), 1)
    return Tail(level, (len(best) + 1) / SURROGATE, max(growth, ROUGH_NOISE.growth))
