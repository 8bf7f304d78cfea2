"""A signal's checks, gaps and filters, taken a block at a time so that memory does not grow with its length."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Real

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import fft

from ._arrays import release, slices

MIN_FS, MAX_FS = 64.0, 50_000.0
MAX_LEADS = 256
MIN_BEATS = 3
STRIDES = 192  # a multiple of every stride at which a block can be sampled

_BLOCK = 300.0  # s
_MARGIN = 10.0  # s on either side of a block, in which filters and thresholds settle
_FLAT = 1.0  # s without any change, after which a lead counts as disconnected
_PLATEAU = 0.15  # s likewise, after a leap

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
    highest, lowest = lead_extremes(leads)
    if np.isinf([highest, lowest]).any():
        raise ValueError("signal must not hold infinite samples: mark gaps with NaN")
    if np.isnan(highest).all():
        raise ValueError("the signal is one long gap: every sample is NaN")
    if not (highest > lowest).any():
        raise ValueError("the signal is flat: no lead ever changes")
    return leads


def lead_extremes(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each lead's largest and smallest sample, by parts: a signal in a temporary file must not come in whole."""
    highest = lowest = signal[:, 0]
    for part in slices(signal.shape[1], len(signal)):
        highest = np.fmax(highest, np.fmax.reduce(signal[:, part], axis=1))
        lowest = np.fmin(lowest, np.fmin.reduce(signal[:, part], axis=1))
        release(signal)
    return highest, lowest


def lead_spans(signal: np.ndarray) -> np.ndarray:
    """Each lead's largest sample less its smallest: 0 for a flat lead, NaN for one that is all gap."""
    highest, lowest = lead_extremes(signal)
    return highest.astype(float) - lowest


@dataclass(frozen=True)
class Block:
    """Some minutes of a signal, with margins that it shares with its neighbours.

    Its filters are Butterworth's, run forwards and backwards over mirrored ends. They multiply a cosine transform,
    which all share, and which gives a lower sampling rate for nothing.
    """

    samples: np.ndarray  # (leads, length), float64, with gaps and flat stretches bridged by straight lines
    observed: np.ndarray  # like samples: False where they are bridged
    fs: float
    offset: int  # where samples[:, 0] lies in the signal
    start: int  # the block answers for the signal's samples from start to before stop
    stop: int

    def band(self, low: float, high: float, *, order: int = 2, stride: int = 1) -> np.ndarray:
        """The samples between two frequencies in Hz, at the middle of every `stride`. `order` is even."""
        tones = _tones(self._spectrum.shape[1], stride)
        low, high = np.tan(np.pi / self.fs * np.array([low, min(high, 0.45 * self.fs)]))
        return self._filtered(1 / (1 + _fourth((tones - low * high / tones) / (high - low)) ** (order // 2)), stride)

    def above(self, low: float) -> np.ndarray:
        """The samples above a frequency in Hz."""
        tones = _tones(self._spectrum.shape[1], 1)
        return self._filtered(1 / (1 + _fourth(np.tan(np.pi * low / self.fs) / tones) ** 2), 1)

    def thinned(self, stride: int) -> np.ndarray:
        """The samples at the middle of every `stride`, without what so few cannot hold."""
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
        """Which of these increasing sample indices the block answers for."""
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
        observed = ~np.isnan(samples) & ~_is_flat(samples, fs)
        bridge(samples, observed)
        yield Block(samples, observed, fs, offset, start, stop)
        if progress:
            progress(stop / length)


def _is_flat(samples: np.ndarray, fs: float) -> np.ndarray:
    """Where a lead holds one value for long, or for a while after leaping to it, as in a calibration pulse."""
    flat, changes = np.zeros(samples.shape, bool), samples[:, 1:] != samples[:, :-1]
    half = int(_PLATEAU * fs - 1) // 2  # any such run covers a whole cell of this length
    cells = changes[:, : changes.shape[1] // half * half].reshape(len(samples), -1, half)
    for lead in np.flatnonzero(~cells.any(2).all(1)):
        starts = np.flatnonzero(np.r_[True, changes[lead]])
        runs, levels = np.diff(starts, append=samples.shape[1]), samples[lead, starts]
        leapt = np.abs(np.diff(levels, prepend=levels[0])) > 0.2 * lead_spans(levels[None])
        flat[lead] = np.repeat(runs >= np.where(leapt, _PLATEAU * fs, round(_FLAT * fs)), runs)
    return flat


def bridge(samples: np.ndarray, known: np.ndarray) -> None:
    """Draw straight lines, in place, across the samples of each lead that are not known."""
    for lead in np.flatnonzero(~known.all(1)):
        inside, outside = np.flatnonzero(known[lead]), np.flatnonzero(~known[lead])
        samples[lead, outside] = np.interp(outside, inside, samples[lead, inside]) if len(inside) else 0


def alike_rows(mask: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each set of equal rows of `mask` that are True somewhere, and where. Leads with the same gaps can go together."""
    for pattern in {row.tobytes(): row for row in mask if row.any()}.values():
        yield np.flatnonzero((mask == pattern).all(1)), np.flatnonzero(pattern)


def stride_for(fs: float, rate: float) -> int:
    """The longest stride that a block's filters take, and that leaves at least `rate` samples a second, or else 1."""
    return next((stride for stride in range(min(int(fs / rate), STRIDES), 1, -1) if STRIDES % stride == 0), 1)


def _tones(length: int, stride: int) -> np.ndarray:
    """The frequencies of a cosine transform that are left at this stride, as the bilinear transform bends them."""
    return np.tan(np.maximum(np.arange(length // stride), 1e-9) * (np.pi / 2 / length))


def _fourth(values: np.ndarray) -> np.ndarray:
    return np.square(np.square(values))


def divide(numerator: ArrayLike, denominator: np.ndarray | np.floating) -> np.ndarray:
    """The quotient, or 0 where the denominator, which is never negative, is 0."""
    return np.asarray(numerator) / np.where(denominator > 0, denominator, np.inf)


def vertex(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
    """How many steps from the middle one a parabola through three values has its top; 0 if it has none."""
    return divide(right - left, 2 * (2 * middle - left - right))
