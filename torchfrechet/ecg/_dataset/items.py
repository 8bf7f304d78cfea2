"""From a record's average to arrays of one shape."""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.sparse import csr_array

from ...warps import fill_gaps
from .._measuring import AMPLITUDES
from .._result import BeatAverage

INTERVALS = ("rr", "pr", "qrs", "qt", "qtc")
AXES = ("p", "qrs", "t")
TIMING = ("rr_sd", "rr_rmssd", "pr_sd", "qrs_sd", "qt_sd", "warp_before", "warp_after", "other_beats")

_LOBES = 8
"""Lobes of the Lanczos kernel that resamples a beat. Its gain is within 1 % up to 3/4 of the lower Nyquist rate."""

_MOST_BEATS = 2000
"""A median and the warps' spread are taken over this many evenly spaced beats at most, to bound memory."""


@dataclass(frozen=True)
class Entry:
    """What is kept of a record: its `arrays`, or the `error` that left it without, and any `doubt` about them."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    error: str = ""
    doubt: str = ""


@dataclass(frozen=True)
class Recipe:
    """Every setting that decides an entry."""

    rate: float
    window: tuple[float, float]
    median: bool
    intervals: bool
    timing: bool
    amplitudes: bool = False
    axes: tuple[str, ...] = ()  # the leads' names, if the axes are wanted

    @property
    def time(self) -> np.ndarray:
        """Seconds from the R peak, which is on a sample."""
        before = round(self.window[0] * self.rate)
        return (np.arange(round(sum(self.window) * self.rate)) - before) / self.rate

    def entry(self, average: BeatAverage) -> Entry:
        """Make the entry of a record from the largest group of its `average`."""
        places = (self.time - average.time[0]) * average.fs
        nearest, weights = np.rint(places).astype(int), _lanczos(places, len(average.time), self.rate / average.fs)
        mask = average.support[0].take(nearest, -1, mode="clip") > 0
        mask &= (nearest >= 0) & (nearest < len(average.time))
        rows = np.flatnonzero(average.group == 0)
        arrays = {"beat": np.nan_to_num(average.means[0]) @ weights}
        some = rows[:: -(-len(rows) // _MOST_BEATS)]
        if self.median:
            arrays["median"] = _median(average.beats[some]) @ weights
        if self.intervals:
            arrays["intervals"] = np.array([average.intervals[name][0] for name in INTERVALS])
        if self.timing:
            arrays["timing"] = _timing(average, some)
        if self.amplitudes:
            arrays["amplitudes"] = np.stack([average.amplitudes[name][0] for name in AMPLITUDES], axis=1)
        if self.axes:
            axes = average.axes(self.axes)
            arrays["axes"] = np.array([axes[name][0] for name in AXES])
        arrays = {name: values.astype(np.float32) for name, values in arrays.items()}
        missing = int((~mask.any(1)).sum())
        doubts = [
            average.doubt,
            f"{missing} of its leads have no samples, and are zeros" * (missing > 0),
        ]
        return Entry(arrays | {"mask": mask, "count": np.array(len(rows))}, doubt="; ".join(filter(None, doubts)))

    def blank(self, leads: int) -> dict[str, np.ndarray]:
        """The arrays of a record that failed."""
        shape = (leads, len(self.time))
        shapes = {"beat": shape, "median": shape, "intervals": (len(INTERVALS),), "timing": (len(TIMING),)}
        shapes |= {"amplitudes": (leads, len(AMPLITUDES)), "axes": (len(AXES),)}
        arrays = {name: np.full(size, np.nan, np.float32) for name, size in shapes.items() if getattr(self, name, True)}
        return arrays | {"mask": np.zeros(shape, bool), "count": np.array(0)}


def _lanczos(places: np.ndarray, length: int, ratio: float) -> csr_array:
    """`(length, len(places))` weights that read a curve at `places` without aliasing. Its end values are held."""
    cutoff = min(ratio, 1.0)
    reach, places = int(np.ceil(_LOBES / cutoff)), places.clip(0, length - 1)
    taps = np.floor(places).astype(int) + np.arange(-reach, reach + 1)[:, None]
    distance = (taps - places) * cutoff
    kernel = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
    columns = np.broadcast_to(np.arange(len(places)), taps.shape)
    weights = (kernel / kernel.sum(0)).ravel(), (taps.clip(0, length - 1).ravel(), columns.ravel())
    return csr_array(weights, shape=(length, len(places)))


def _median(beats: np.ndarray) -> np.ndarray:
    """Each sample's median over the beats that observed it. Samples that no beat observed are interpolated."""
    ordered, counts = np.sort(beats, 0), np.isfinite(beats).sum(0, keepdims=True)  # NaN sorts last
    middle = (np.take_along_axis(ordered, (counts - 1) // 2, 0) + np.take_along_axis(ordered, counts // 2, 0))[0] / 2
    return fill_gaps(torch.from_numpy(middle), torch.from_numpy(counts[0] > 0)).numpy()


def _timing(average: BeatAverage, some: np.ndarray) -> np.ndarray:
    """The values that `TIMING` names."""
    each, usual = average.beat_intervals, average.group == 0
    times = average.positions[some] * (average.time[-1] - average.time[0])
    peak = int(np.abs(average.time).argmin())
    spread = (times - times[:, [peak]]).var(0, ddof=1)
    return np.array(
        [
            _spread(each["rr"]),
            _spread(np.diff(each["rr"]), centred=False),
            *(_spread(each[name][usual]) for name in ("pr", "qrs", "qt")),
            np.sqrt(spread[:peak].mean()),
            np.sqrt(spread[peak + 1 :].mean()),
            1 - usual.sum() / (usual | (average.group > 0) | (average.reason == "rare shape")).sum(),
        ]
    )


def _spread(values: np.ndarray, *, centred: bool = True) -> float:
    """The standard deviation, or the root mean square, of the values that were measured."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return np.nan
    return float(values.std(ddof=1) if centred else np.sqrt(np.mean(values**2)))
