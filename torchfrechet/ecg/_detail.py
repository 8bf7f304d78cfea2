"""Keep the warps from blurring detail that is too fine for the solver to see, such as a late potential.

The solver works at a modest rate. To it the ST segment is level, and may be moved by some milliseconds at no cost,
which cancels a wavelet of 100 Hz. So the warps are checked at the full rate: where the plain mean has fine detail that
theirs has lost, the beats were in step already, and the warps are held still.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ._arrays import read_at
from ._beats import observed_mean
from ._signal import divide

# Times and frequencies are on the heart's own clock.
_LEAST_RATE = 200.0  # Hz, under which a record holds no such detail
_NEAR = 0.2  # s from the peak, within which detail can be locked to the QRS
_FINE = 0.0035  # s: detail is what a Gaussian this wide smooths away, which is what lies above about 60 Hz
_BURST = 0.008  # s over which its power is averaged: a cycle or two
_CHANCE = 3.0  # standard deviations by which the power of the mean's noise may exceed its expectation
_TOLERATED = 0.1  # of the detail's power: reading between samples loses about as much
_LEVEL = 1e-5  # the price of moving a level stretch, as a share of the steepest one's: it only keeps the change small


def blurred_times(curves: np.ndarray, positions: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Which of the times of `positions`, `(beats, m)`, blur the detail of `curves`, `(beats, leads, length)`."""
    step = time[1] - time[0]
    near = np.flatnonzero(np.abs(time) <= _NEAR)
    coarse = np.linspace(0, 1, positions.shape[1])
    if step > 1 / _LEAST_RATE:
        return np.zeros(len(coarse), bool)
    places = read_at((positions - coarse)[None], near[None] * (len(coarse) - 1) / (len(time) - 1))[0]
    detail = curves
    for _ in range(2):  # once would leave the bends of the QRS
        detail = detail - gaussian_filter1d(detail, _FINE / step, mode="nearest")
    plain = detail[..., near]
    mean = observed_mean(plain)
    warped = observed_mean(read_at(detail, near + (len(time) - 1) * places))
    mean[np.isnan(warped)] = np.nan
    noise = observed_mean((plain - mean) ** 2) / (np.isfinite(plain).sum(0) - 1).clip(1)
    weights = divide(1, np.nan_to_num(observed_mean(noise, axis=1)))  # or one noisy lead would drown the others
    whole, kept, chance = (
        gaussian_filter1d(weights @ np.nan_to_num(power), _BURST / step) for power in (mean**2, warped**2, noise)
    )
    margin = 1 + _CHANCE / max(int(np.count_nonzero(weights)), 1) ** 0.5  # the noise of many leads evens out
    # Hum that happens to keep step with the beats is not noise to the mean, but unlike a burst it is everywhere.
    lost = whole - kept > _TOLERATED * whole + margin * np.maximum(chance, np.quantile(whole, 0.15))
    return np.interp(coarse, near / (len(time) - 1), lost, left=0, right=0) > 0


def holding_gain(mean: np.ndarray, effects: np.ndarray, blurred: np.ndarray) -> np.ndarray:
    """`(blurred times, p)`: the change of θ that undoes each move at those times, and least disturbs the steep waves.

    Args:
        mean: `(leads, m)`, the mean beat.
        effects: `(p, m)`, how far each θ moves its times.
        blurred: `(m,)` bool.
    """
    steepness = np.nansum(np.gradient(mean, axis=1) ** 2, axis=0)
    weights = np.where(blurred, 1, divide(steepness, steepness.max()) + _LEVEL)
    return np.linalg.lstsq((effects * weights) @ effects.T, effects[:, blurred], rcond=None)[0].T
