"""Faults of single leads: an electrode that came off, and an amplifier at its limit."""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from .._arrays import release, slices
from .._signal import MIN_BEATS, lead_extremes

CELL = 0.1  # s of the heart's time: long enough for the stroke of a QRS, and too short for drift

_STRETCH = 21  # cells, which hold a beat at 30 a minute
_CONTRAST = 2.2  # a stretch's liveliest cell over its average one: about 1.5 for noise, and 5 with a QRS
_FAINT = 0.1  # of a lead's usual QRS: under this, a stretch without beats is detached
_SILENT = 0.01  # under this it is so whatever it holds, such as a last bit that flips now and then
_BEATING = 0.5  # over this, a lead shows that the heart did not pause

_RIM = 0.1  # of a lead's range: the band inside its extreme value, through which an unclipped peak passes
_CLIPPED = 0.002  # of the samples: a few ms of each beat


def find_detached(signal: np.ndarray, cell: int) -> np.ndarray:
    """`(leads, cells)`: where a lead of a sketch holds next to nothing while another shows beats.

    Where all leads are quiet at once the heart may have paused, and that must not be hidden as a gap.
    """
    count = signal.shape[1] // cell
    if len(signal) < 2 or count < _STRETCH:
        return np.zeros((len(signal), count), bool)
    quiet = np.zeros((len(signal), count), bool)
    beating = np.zeros(count, bool)
    for lead, samples in enumerate(signal):
        ranges = np.ptp(samples[: count * cell].reshape(count, cell).T.copy(), axis=0)
        release(signal)
        shown = minimum_filter1d(~np.isnan(ranges), _STRETCH, mode="constant")
        ranges = np.nan_to_num(ranges)
        liveliest = maximum_filter1d(ranges, _STRETCH)
        has_beats = liveliest > _CONTRAST * uniform_filter1d(ranges, _STRETCH)
        if (has_beats & shown).any():
            usual = np.median(liveliest[has_beats & shown])
            # The usual beats may be too small to see on a lead that shows only ectopic ones, but its noise goes on.
            faint = min(_FAINT * usual, np.quantile(ranges[has_beats & shown], 0.75))
            quiet[lead] = shown & (liveliest < np.where(has_beats, _SILENT * usual, faint))
            beating |= liveliest > usual * _BEATING
    # Each cell stood for the stretch around it. One more on either side holds the moment of the fault.
    return maximum_filter1d(quiet & beating, _STRETCH + 2, axis=1)


def find_clipped(signal: np.ndarray) -> np.ndarray:
    """`(leads,)`: whether a lead keeps dwelling on its highest or lowest value, twice as long as just short of it."""
    highest, lowest = (extreme[:, None] for extreme in lead_extremes(signal))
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
