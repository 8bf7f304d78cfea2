"""A signal's checks, gaps and filters, taken a block at a time so that memory does not grow with its length."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from numbers import Real

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import fft

from ..warps import Floats, kernel
from ._arrays import release, slices

MIN_FS, MAX_FS = 64.0, 50_000.0
MAX_LEADS = 256
MIN_BEATS = 3
STRIDES = 192  # a block can be sampled at any stride that divides this number

_BLOCK = 300.0  # s
_MARGIN = 10.0  # s added on either side of a block, so that filters and thresholds have settled inside it
_FLAT = 1.0  # a lead that holds one value for so many seconds counts as disconnected
_PLATEAU = 0.15  # so many seconds are enough if it leapt to that value, as in a calibration pulse
_LEAP = 0.2  # the share of a lead's range that counts as a leap
_CACHED_GAINS = 2**16  # a filter's gains are kept for the next block if there are no more than this

Progress = Callable[[float], None] | None


def stage(progress: Progress, start: float, stop: float) -> Progress:
    """The progress of a stage that takes the whole from `start` to `stop`."""
    return progress and (lambda fraction: progress(start * (1 - fraction) + stop * fraction))


def check_fs(fs: float) -> float:
    """`fs` as a float."""
    if not isinstance(fs, Real) or not MIN_FS <= float(fs) <= MAX_FS:
        raise ValueError(f"fs must be a sampling rate between {MIN_FS:g} and {MAX_FS:g} Hz, got {fs!r}")
    return float(fs)


def as_leads(signal: ArrayLike, fs: float) -> np.ndarray:
    """`signal` as `(leads, samples)`, without a copy, once it and `fs` have passed their checks."""
    return leads_and_extremes(signal, fs)[0]


def leads_and_extremes(signal: ArrayLike, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """`as_leads`, with the `lead_extremes` that its checks have needed."""
    check_fs(fs)
    if isinstance(signal, torch.Tensor):
        signal = signal.detach().cpu().to(torch.promote_types(signal.dtype, torch.float32))
    if isinstance(signal, np.ma.MaskedArray):
        signal = np.ma.filled(signal.astype(float), np.nan)
    leads = np.atleast_2d(np.asarray(signal))
    if leads.dtype.kind not in "iuf":
        raise TypeError(f"signal must hold real numbers, got dtype {leads.dtype}")
    if leads.ndim != 2 or len(leads) > MAX_LEADS:
        raise ValueError(
            f"signal must be (samples,) or (leads, samples) with at most {MAX_LEADS} leads, got shape {leads.shape}"
        )
    if not leads.size or leads.shape[1] < fs:
        raise ValueError(f"too few beats: the signal, of shape {leads.shape} at {fs:g} Hz, is under a second long")
    highest, lowest = extremes = lead_extremes(leads)
    if np.isinf(extremes).any():
        raise ValueError("signal must not hold infinite samples: mark gaps with NaN")
    if np.isnan(highest).all():
        raise ValueError("the signal is one long gap: every sample is NaN")
    if not (highest > lowest).any():
        raise ValueError("the signal is flat: no lead ever changes")
    return leads, extremes


def lead_extremes(signal: np.ndarray) -> np.ndarray:
    """`(2, leads)`: each lead's largest and smallest sample. A signal in a temporary file is read a part at a time."""
    highest = lowest = signal[:, 0]
    for part in slices(signal.shape[1], len(signal)):
        highest = np.fmax(highest, np.fmax.reduce(signal[:, part], axis=1))
        lowest = np.fmin(lowest, np.fmin.reduce(signal[:, part], axis=1))
        release(signal)
    return np.stack([highest, lowest])


@dataclass(frozen=True)
class Block:
    """Some minutes of a signal, with margins that it shares with its neighbours.

    The filters are zero-phase Butterworth filters with mirrored ends. Each multiplies the block's cosine transform,
    which is computed once. Inverting only the transform's first coefficients lowers the sampling rate at no cost.
    """

    samples: np.ndarray  # (leads, length), float64, with gaps and flat stretches bridged by straight lines
    observed: np.ndarray  # like samples: False where they are bridged
    fs: float
    offset: int  # where samples[:, 0] lies in the signal
    start: int  # without its margins, the block holds the signal's samples from start to before stop
    stop: int

    def band(self, low: float, high: float, *, order: int = 2, stride: int = 1) -> np.ndarray:
        """The samples between two frequencies in Hz, at the middle of every `stride`. `order` is even."""
        length = self._spectrum.shape[1]
        gains = _band_gains if length <= _CACHED_GAINS * stride else _band_gains.__wrapped__
        return self._filtered(gains(length, stride, low / self.fs, min(high / self.fs, 0.45), order), stride)

    def above(self, low: float) -> np.ndarray:
        """The samples above a frequency in Hz."""
        tones = _tones(self._spectrum.shape[1], 1)
        return self._filtered(1 / (1 + _fourth(np.tan(np.pi * low / self.fs) / tones) ** 2), 1)

    def thinned(self, stride: int) -> np.ndarray:
        """The samples at the middle of every `stride`, low-pass filtered against aliasing."""
        share = np.linspace(0, 1, self._spectrum.shape[1] // stride)
        return self._filtered(np.sin(np.pi / 2 * np.minimum(2.5 * (1 - share), 1)) ** 2, stride)

    def seen(self, stride: int) -> np.ndarray:
        """`observed` for the samples at this stride."""
        whole = self.samples.shape[1] // stride
        if self.observed.all():
            return self.observed[:, :whole]
        return np.min(self.observed[:, : whole * stride].reshape(-1, whole, stride), axis=2)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        length = self.samples.shape[1]
        padding = STRIDES * fft.next_fast_len(math.ceil(length / STRIDES), real=True) - length
        padded, mirrored = np.empty((len(self.samples), length + padding)), (length + np.arange(padding)) % (2 * length)
        np.subtract(self.samples, self.samples[:, :1], out=padded[:, :length])
        padded[:, length:] = padded[:, np.minimum(mirrored, 2 * length - 1 - mirrored)]
        return fft.dct(padded, norm="forward", overwrite_x=True)

    def _filtered(self, gains: np.ndarray, stride: int) -> np.ndarray:
        filtered = fft.idct(self._spectrum[:, : len(gains)] * gains, norm="forward", overwrite_x=True)
        return filtered[:, : self.samples.shape[1] // stride]

    def owned(self, peaks: np.ndarray) -> slice:
        """Which of these increasing sample indices lie in the block, without its margins."""
        return slice(*np.searchsorted(peaks, (self.start, self.stop)))

    def cut(self, values: np.ndarray, peaks: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`values` at `steps` samples from each peak, and where they are observed: `(peaks, leads, steps)` each."""
        index = peaks[:, None] - self.offset + steps
        inside = index.clip(0, values.shape[1] - 1)
        observed = self.observed.take(inside, 1) & (inside == index)
        return values.take(inside, 1).swapaxes(0, 1), observed.swapaxes(0, 1)


def blocks(signal: np.ndarray, fs: float, progress: Progress = None) -> Iterator[Block]:
    """Blocks of about equal length that cover `signal`, `(leads, samples)`, and start at multiples of `STRIDES`."""
    length, margin = signal.shape[1], STRIDES * math.ceil(_MARGIN * fs / STRIDES)
    starts = np.linspace(0, length, math.ceil(length / (_BLOCK * fs)), endpoint=False) // STRIDES * STRIDES
    for start, stop in pairwise([*np.unique(starts).astype(int).tolist(), length]):
        offset = max(start - margin, 0)
        samples = np.array(signal[:, offset : stop + margin], dtype=float, order="C")
        release(signal)
        observed = np.empty(samples.shape, bool)
        _find_observed(samples, _PLATEAU * fs, float(round(_FLAT * fs)), observed)
        bridge(samples, observed)
        yield Block(samples, observed, fs, offset, start, stop)
        if progress:
            progress(stop / length)


@kernel(fastmath=False)
def _find_observed(samples: Floats, plateau: float, flat: float, observed: Floats) -> None:
    """`observed` is False in gaps, and where a lead holds a value for `flat` samples, or `plateau` after a leap."""
    for lead in range(len(samples)):
        row, start, leap = samples[lead], 0, np.nan
        for i in range(1, len(row) + 1):
            observed[lead, i - 1] = not np.isnan(row[i - 1])
            if i < len(row) and row[i] == row[i - 1]:
                continue
            if i - start >= plateau:
                leap = _LEAP * (np.nanmax(row) - np.nanmin(row)) if np.isnan(leap) else leap
                if i - start >= flat or abs(row[start] - row[max(start - 1, 0)]) > leap:
                    observed[lead, start:i] = False
            start = i


def bridge(samples: np.ndarray, known: np.ndarray) -> None:
    """Draw straight lines, in place, across the samples of each lead that are not known."""
    for lead in np.flatnonzero(~known.all(1)):
        inside, outside = np.flatnonzero(known[lead]), np.flatnonzero(~known[lead])
        samples[lead, outside] = np.interp(outside, inside, samples[lead, inside]) if len(inside) else 0


def alike_rows(mask: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows and True columns of each distinct row of `mask`, so that leads with the same gaps are done at once."""
    for pattern in {row.tobytes(): row for row in mask if row.any()}.values():
        yield np.flatnonzero((mask == pattern).all(1)), np.flatnonzero(pattern)


def stride_for(fs: float, rate: float) -> int:
    """The longest stride that a block's filters take, and that leaves at least `rate` samples a second, or else 1."""
    return next((stride for stride in range(min(int(fs / rate), STRIDES), 1, -1) if STRIDES % stride == 0), 1)


def _tones(length: int, stride: int) -> np.ndarray:
    """The frequencies of a cosine transform that are left at this stride, prewarped for the bilinear transform."""
    angles = np.maximum(np.arange(length // stride, dtype=np.float32), 1e-9) * (np.pi / 2 / length)
    return np.tan(angles).astype(float)  # NumPy vectorises the tangent only in float32


@lru_cache(maxsize=32)
def _band_gains(length: int, stride: int, low: float, high: float, order: int) -> np.ndarray:
    """A band-pass filter's gain at each of `_tones`. `low` and `high` are in cycles a sample."""
    tones, low, high = _tones(length, stride), math.tan(math.pi * low), math.tan(math.pi * high)
    return 1 / (1 + _fourth((tones - low * high / tones) / (high - low)) ** (order // 2))


def _fourth(values: np.ndarray) -> np.ndarray:
    return np.square(np.square(values))


def divide(numerator: ArrayLike, denominator: np.ndarray | np.floating) -> np.ndarray:
    """The quotient, or 0 where the denominator, which is never negative, is 0."""
    return np.asarray(numerator) / np.where(denominator > 0, denominator, np.inf)


def vertex(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
    """How many steps from the middle one a parabola through three values has its top; 0 if it has none."""
    return divide(right - left, 2 * (2 * middle - left - right))
