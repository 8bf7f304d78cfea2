"""Faults of single leads: an electrode that came off, and an amplifier at its limit."""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from .._arrays import release, slices
from .._signal import MIN_BEATS
from .cleaning import observed_median

# A lead's activity is its peak-to-peak range in short cells. Times are divided by the heart's time scale.
CELL = 0.1  # s: long enough for the stroke of a QRS, and too short for drift
_STRETCH = 21  # cells that are judged together: enough to hold a beat at 30 a minute
_CONTRAST = 2.2  # a stretch has beats if its most active cell is this many times its average. Noise has 1.5, a QRS 5

# A stretch's greatest activity, as a share of the lead's usual QRS
_FAINT = 0.1  # under this, a stretch without beats is detached
_SILENT = 0.01  # under this any stretch is, even if a last bit that flips now and then passes for beats
_BEATING = 0.5  # over this, the lead shows that the heart did not pause

_RIM = (
    0.1  # the share of a lead's range, next to its extreme value, in which a clipped lead spends less time than on it
)
_CLIPPED = 0.002  # the least share of the samples that a clipped lead has at its extreme: a few ms of each beat


def find_detached(signal: np.ndarray, cell: int) -> np.ndarray:
    """`(leads, cells)`: where a lead of a sketch holds next to nothing while another shows beats.

    Where all leads are quiet at once the heart may have paused, and that must not be hidden as a gap.
    """
    count = signal.shape[1] // cell
    if len(signal) < 2 or count < _STRETCH:
        return np.zeros((len(signal), count), bool)
    ranges = np.empty((count, len(signal)), signal.dtype)
    for part in slices(count, len(signal) * cell):
        cells = signal[:, : count * cell].reshape(len(signal), count, cell)[:, part]
        ranges[part] = np.ptp(cells.T.copy(), axis=0)  # NumPy reduces slowly along a short last axis
        release(signal)
    shown = minimum_filter1d(~np.isnan(ranges), _STRETCH, axis=0, mode="constant")
    ranges[np.isnan(ranges)] = 0
    liveliest = maximum_filter1d(ranges, _STRETCH, axis=0)
    has_beats = liveliest > _CONTRAST * uniform_filter1d(ranges, _STRETCH, axis=0)
    usual = observed_median(np.where(has_beats & shown, liveliest, np.nan))  # NaN for a lead that never has beats
    # The usual beats may be too small to see on a lead that shows only ectopic ones, but its noise goes on.
    faint = np.minimum(_FAINT * usual, observed_median(np.where(has_beats & shown, ranges, np.nan), 0.75))
    quiet = shown & np.where(has_beats, liveliest < _SILENT * usual, liveliest < faint)
    beating = (liveliest > usual * _BEATING).any(1)
    # A quiet cell means that its whole stretch is quiet. One more cell on either side holds the moment of the fault.
    return maximum_filter1d(quiet.T & beating, _STRETCH + 2, axis=1)


def find_clipped(signal: np.ndarray, extremes: np.ndarray) -> np.ndarray:
    """`(leads,)`: whether a lead keeps dwelling on its highest or lowest value, twice as long as just short of it."""
    highest, lowest = extremes[..., None]
    rim = _RIM * (highest.astype(float) - lowest)
    at, plateaus, near = np.zeros((3, 2, len(signal)))
    for part in slices(signal.shape[1], len(signal)):
        samples = signal[:, part]
        for side, (limit, close) in enumerate([(highest, samples > highest - rim), (lowest, samples < lowest + rim)]):
            equal = samples == limit
            at[side] += np.count_nonzero(equal, axis=1)
            plateaus[side] += np.count_nonzero(~equal[:, :-2] & equal[:, 1:-1] & equal[:, 2:], axis=1)
            near[side] += np.count_nonzero(close & ~equal, axis=1)
        release(signal)
    # A lead that is at its limit most of the time rests there, as a generated one does between its waves.
    dwells = (
        (plateaus >= MIN_BEATS) & (at > np.maximum(2 * near, _CLIPPED * signal.shape[1])) & (at < signal.shape[1] / 3)
    )
    return dwells.any(0)
