"""Tell an ECG from other signals. Times are on the heart's own clock."""

import numpy as np

from .._signal import divide
from .cleaning import observed_median, spread_over
from .grouping import Grouping
from .humps import Humps, unsteadiness
from .trace import Sketch

NOISE = "the signal looks like noise: no QRS shape recurs in it"
_NOISY = "the signal may be noise or movement, and no ECG: its beats are faint, unlike each other or erratic"
_SPARSE = "the signal may be noise or blinks, and no ECG: most of it has no beats"
_PULSE = "a pulse or pressure wave, such as a PPG, and no ECG: its beats lack the quick stroke and return of a QRS"

# A logistic regression of recorded noise against clean and noisy ECG, as `experiments/fit_noise_weights.py` prints it
_WEIGHTS = (3.09, 1.94, -2.31, -2.13, -10.33, 5.2)
_INTERCEPT = 26.8
_DOUBTED = 1.1  # log odds of noise
_REFUSED = 4.3

# The slower stroke of a QRS, in heights a second, and its share of the faster. A pulse rises fast and falls slowly.
CLEAR_STROKE = 9.5  # all but the widest paced beats are quicker
_PULSE_STROKE = 6.0  # even those are
_LOPSIDED = 0.22  # hardly a QRS is so uneven on its most even lead
_PULSE_SYMMETRY = 0.45  # a QRS that is as slow as a pulse is more even

_SLOWEST = 5.0  # s between beats, on average, that a heart survives
_LEAST_CLEAR = 0.25  # share of the humps that stand out: an EEG's blinks are alike, but are few among its humps
_LEAST_COMMON = 0.4  # share of the beats in one shape, without which an unusual time scale is more likely noise
_SAMPLE = 50  # beats that stand for the commonest shape
_QRS = 0.1  # s to either side of the peak


class SignalWarning(UserWarning):
    """A signal may be no ECG, so that its mean beats may mean nothing."""


def judge(sketch: Sketch, candidates: Humps, clear: np.ndarray, grouping: Grouping) -> str:
    """Why the signal may be no ECG, or "". `grouping` is that of the `clear` candidates.

    Raises:
        ValueError: It is surely none.
    """
    beats = candidates.only(clear)
    stroke, symmetry = _strokes(sketch, beats, grouping)
    if stroke < _PULSE_STROKE and symmetry < _PULSE_SYMMETRY:
        raise ValueError(f"the signal looks like {_PULSE}")
    odds = _INTERCEPT + signs_of_noise(sketch, candidates, clear, grouping) @ _WEIGHTS
    sparse = sketch.shown.sum() / sketch.fs > _SLOWEST * len(beats.times)
    if odds > (0 if sparse else _REFUSED):  # with so few beats, even odds are enough
        raise ValueError(NOISE)
    if stroke < CLEAR_STROKE or symmetry < _LOPSIDED:
        return f"the signal may be {_PULSE}"
    scattered = sketch.scale != 1 and np.mean(grouping.group == 0) < _LEAST_COMMON
    if odds > _DOUBTED or scattered or clear.mean() < _LEAST_CLEAR:
        return _NOISY
    return _SPARSE if sparse else ""


def signs_of_noise(sketch: Sketch, candidates: Humps, clear: np.ndarray, grouping: Grouping) -> np.ndarray:
    """`(6,)`: the signs whose weighted sum gives the log odds that a signal is noise.

    A heart may be of many shapes, or unsteady, or faint, or slow of stroke, or blunt, or noisy at times. Noise is all
    of these at once.
    """
    beats = candidates.only(clear)
    likeness = min(np.median(grouping.likeness[grouping.whole]), 1)
    stroke, _ = _strokes(sketch, beats, grouping)
    # Each logarithm is bounded, so that no one sign outweighs the rest where it is perfect.
    return np.array(
        [
            np.log(1 - likeness + 0.01),
            np.log(np.median(unsteadiness(candidates.times)) + 0.05),
            np.log(min(np.median(beats.contrasts), 30)),
            np.log(max(stroke, 1)),
            np.median(beats.steepness),
            1 - clear.mean(),
        ]
    )


def _strokes(sketch: Sketch, beats: Humps, grouping: Grouping) -> tuple[float, float]:
    """The slower of the median QRS's rise and fall, in heights a second, and as a share of the faster: on any lead."""
    commonest = grouping.group == 0
    times = beats.times[commonest if commonest.any() else grouping.whole]
    steps = np.arange(-round(1.5 * _QRS * sketch.fs), round(1.5 * _QRS * sketch.fs) + 1)
    index = np.rint(spread_over(times, _SAMPLE) * sketch.fs).astype(int)[:, None] + steps
    slopes = np.diff(sketch.signal[:, index.clip(0, sketch.signal.shape[1] - 1)].swapaxes(0, 1))
    slopes = np.nan_to_num(observed_median(slopes))
    inner = slopes[:, np.abs(steps[1:]) <= _QRS * sketch.fs]
    slower, faster = np.sort([inner.max(1).clip(0), (-inner).max(1).clip(0)], axis=0)
    heights = np.ptp(slopes.cumsum(1), axis=1)
    return float(divide(slower * sketch.fs, heights).max()), float(divide(slower, faster).max())
