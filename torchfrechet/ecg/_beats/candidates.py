"""Which humps are beats: Pan and Tompkins' rules of refractory time, T waves and searching back, on all leads at once.

Times are on the heart's own clock. The limits are round figures between what beats and other humps reach on MIT-BIH,
clean and under recorded noise; `experiments/ecg_beats.py` measures the result.
"""

import numpy as np
from scipy.ndimage import median_filter, percentile_filter, uniform_filter1d

from .._signal import MIN_BEATS
from .humps import Humps, unsteadiness

_NEARBY = 15  # humps that say what is usual: enough to outvote a few odd beats, and few enough to follow the rhythm

# Seconds between two humps
_SAME = 0.22  # a little over the ventricles' refractory time: closer humps are one beat
_APART = 0.3  # the least between a faint beat and a sure one, which keeps out the latter's P and T waves
_CLOSE = 0.36  # Pan and Tompkins' reach of a T wave

# Heights, as shares of a typical beat's or of a neighbour's
_TALL = 0.75  # beats of one shape vary by less than this with breathing
_HALF = 0.5  # P and T waves stay below this in the band of the QRS, as do most artefacts
_LOW = 0.35  # a beat whose axis lies across the leads
_LOWEST = 0.2  # worth taking only where the rhythm says that a beat is due

# Contrasts: how many times a hump exceeds its background
_RAISED = 1.3  # all that is left between the beats of a fast, wide tachycardia
_CROWDED = 2.2  # a beat whose background holds its neighbours' waves
_ABOVE_NOISE = 2.5  # about what the humps of plain noise reach
_DISTINCT = 4.5  # what noise seldom reaches even once in a pause
_ISOLATED = 6.0  # a hump on a quiet baseline

# Steepness: the share of a hump's height that lies above 15 Hz
_BLUNT = 0.12  # T waves have less, and so do only the widest beats
_STEEP = 0.3  # narrow beats have more, and electrode motion less

# Intervals between the beats on either side of a hump, in usual intervals
_ORDINARY = 1.3  # a sinus rhythm seldom slows by more from one beat to the next
_TOO_LONG = 1.4  # there is room for a beat
_ONE_MISSING = 2.3  # there is room for no more than one
_STEADY = 0.08  # change from one interval to the next, as a share: noise has several times as much


def likely_beats(humps: Humps) -> Humps:
    """Drop the humps that are P or T waves, duplicates, or artefacts between two beats."""
    # Dropping one extra hump may show its neighbour to be another.
    for is_false in (_is_t_wave, _is_echo, _is_faint, _is_extra, _is_extra):
        if len(humps.times) > 1:
            humps = humps.only(~is_false(humps))
    return humps


def stand_out(humps: Humps) -> np.ndarray:
    """Whether each hump lies among beats that rise well above the background, or rise a little and keep time."""
    if len(humps.times) < MIN_BEATS:
        return humps.contrasts > _ABOVE_NOISE
    contrast = _usual(humps.contrasts)
    steady = _usual(np.pad(unsteadiness(humps.times), 1, mode="edge")) < _STEADY
    return (contrast > _ABOVE_NOISE) | (steady & (contrast > _RAISED)) | (humps.contrasts > _ISOLATED)


def _usual(values: np.ndarray) -> np.ndarray:
    return median_filter(values, _NEARBY, mode="mirror")


def _is_t_wave(humps: Humps) -> np.ndarray:
    """A blunt wave soon after a steep one. If it is tall, most beats must have one, or it is an early beat."""
    before, after = humps.steepness[:-1], humps.steepness[1:]
    # In a wide tachycardia every beat is blunt and soon, but none is much blunter than the last.
    blunt = (np.diff(humps.times) < _CLOSE) & (after < _BLUNT) & (after < before / 2)
    most_have_one = uniform_filter1d(blunt - (before > _BLUNT) / 2, _NEARBY) > 0
    lower = humps.heights[1:] < _TALL * humps.heights[:-1]
    return np.r_[False, blunt & (most_have_one | lower)]


def _is_echo(humps: Humps) -> np.ndarray:
    """A second sighting of one QRS, or the P or T wave of a much stronger neighbour."""
    first, second = humps.heights[:-1], humps.heights[1:]
    same = np.diff(humps.times) < _SAME
    close = np.diff(humps.times) < _CLOSE
    # A huge neighbour counts as a typical beat, or it would hide the ordinary beat beside it.
    trails = (same & (second <= first)) | (close & (second < _HALF * np.minimum(first, 1)))
    leads = (same & (first < second)) | (close & (first < _HALF * np.minimum(second, 1)))
    return np.r_[False, trails] | np.r_[leads, False]


def _is_faint(humps: Humps) -> np.ndarray:
    """A low hump, unless it is clearly a QRS, or lies in an interval that is too long without it."""
    times, heights, steepness, contrasts = humps
    sure = (
        (heights > _TALL)
        | ((heights > _HALF) & (contrasts > _CROWDED))
        | ((heights > _LOW) & (contrasts > _ISOLATED) & (steepness > _STEEP))
    )
    beats = times[sure]
    if len(beats) < MIN_BEATS:
        return ~sure
    following = np.searchsorted(beats, times).clip(1, len(beats) - 1)
    since = times - beats[following - 1]
    until = beats[following] - times
    # The lower quartile, since the missing beats have lengthened some intervals.
    usual = percentile_filter(np.diff(beats), 25, _NEARBY, mode="mirror")[following - 1]
    room = (since + until) / usual
    # Where just one beat is missing a faint hump will do. In a pause, it must be more than noise.
    visible = (heights > _LOW) | (contrasts > _DISTINCT) | ((heights > _LOWEST) & (room < _ONE_MISSING))
    found_again = visible & (room > _TOO_LONG) & (np.minimum(since, until) > _APART)
    return ~(sure | found_again)


def _is_extra(humps: Humps) -> np.ndarray:
    """A weak hump between two beats that are an ordinary interval apart."""
    times, heights = humps.times, humps.heights
    weak = heights[1:-1] < _TALL * np.minimum(heights[:-2], heights[2:])
    needless = times[2:] - times[:-2] < _ORDINARY * _usual(np.diff(times))[1:]
    return np.r_[False, weak & needless, False]
