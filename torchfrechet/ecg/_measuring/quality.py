"""How noisy the beats are, and their means."""

import numpy as np

from .._aligned import AlignedBeats
from .._arrays import take_rows
from .._beats import observed_mean, spread_over

_SAMPLE = 400  # beats that stand for a large group: they give its noise to a few per cent
_NOISY = 1.5  # the scatter of a lead's beats over the size of their mean; for pure noise, the root of their number


def beat_variance(average: AlignedBeats) -> np.ndarray:
    """Like `means`: the variance of a group's aligned beats; NaN where under two are observed."""
    variances = []
    for group in range(len(average.means)):
        beats = take_rows(average.aligned, spread_over(np.flatnonzero(average.group == group), _SAMPLE)).astype(float)
        count = np.isfinite(beats).sum(0)
        variances.append(
            np.nansum((beats - observed_mean(beats)) ** 2, axis=0) / np.where(count > 1, count - 1, np.nan)
        )
    return np.stack(variances)


def residual_noise(average: AlignedBeats, variance: np.ndarray) -> np.ndarray:
    """`(groups, leads)`: the root mean square over the window of each mean's standard error."""
    return np.sqrt(observed_mean(variance / np.where(average.support > 0, average.support, np.nan), axis=2))


def flag_leads(average: AlignedBeats, variance: np.ndarray) -> dict[str, np.ndarray]:
    """`(leads,)` bool for each fault. Noise is judged on the largest group."""
    group = average.counts.argmax()
    noisy = observed_mean(variance[group], axis=1) > _NOISY**2 * average.means[group].var(1)
    return {"noisy": noisy} | (average.faults or {name: np.zeros_like(noisy) for name in ("clipped", "detached")})
