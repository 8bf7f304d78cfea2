"""Find mains hum in a continuous signal, and subtract it.

A notch filter would ring after each QRS and take a part of it. Instead, the hum's amplitude and phase are measured in
short cells, and smoothed with little weight on the cells that hold a QRS.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import convolution_matrix

from .._signal import divide

_MAINS = (50.0, 60.0)  # Hz
_HARMONICS = (100.0, 120.0, 150.0, 180.0, 250.0, 300.0)  # Hz
_SEGMENT = 4.0  # s in each segment of the spectrum
_STRAY = 0.75  # Hz by which a line may miss its nominal frequency
_SURROUNDINGS = 17.0  # Hz to either side of a line: so wide that even the fastest heart has another harmonic there
_PROMINENCE = 3.0  # a line must have this many times the highest power in its surroundings
_CELL = 0.08  # s in which the hum is measured: short enough to fit between one QRS and the next
_LAGS = np.linspace(-3, 3, 61)  # the smoothing kernel's lags, a cell apart, in its standard deviations of 0.8 s
_BANDS = [convolution_matrix(np.exp(-0.5 * _LAGS**2) * _LAGS**power, len(_LAGS) - 1) for power in range(3)]


class Hum(NamedTuple):
    """One line of the mains in a block of samples."""

    leads: np.ndarray  # those that show it
    phasors: (
        np.ndarray
    )  # (leads, cells, 2), float32 to keep a day's small: the amplitudes of the carrier's two rows in each cell
    carrier: np.ndarray  # (leads, 2, cell): a cosine and a sine of the lead's mean amplitude

    def subtract(self, samples: np.ndarray) -> None:
        for lead, phasors, carrier in zip(*self, strict=True):
            samples[lead] -= (phasors @ carrier).reshape(-1)[: samples.shape[1]]


def remove_hum(samples: np.ndarray, observed: np.ndarray, fs: float, known: list[Hum] | None = None) -> list[Hum]:
    """Subtract the hum from `samples`, `(leads, length)`, in place, and return it. It is measured unless `known`."""
    if known is not None:
        for hum in known:
            hum.subtract(samples)
        return known
    found = []
    for frequency, leads in _lines(samples, fs):
        found.append(Hum(leads, *_follow(samples[leads], observed[leads], frequency / fs, max(round(_CELL * fs), 12))))
        found[-1].subtract(samples)
    return found


def _lines(samples: np.ndarray, fs: float) -> list[tuple[float, np.ndarray]]:
    """The frequency of each line that stands out in the spectrum, the strongest first, and the leads that show it."""
    frequencies, power = _spectrum(samples, fs)
    aliases = [abs(mains - fs * round(mains / fs)) for mains in _MAINS]
    nominal = np.array([line for line in (*aliases, *_HARMONICS) if 2 < line < fs / 2 - 1])
    distances = np.abs(frequencies - nominal[:, None])
    clear, found = (distances > 4 * _STRAY).all(0), []
    for distance in distances:
        near = distance <= _STRAY
        surroundings = power[:, clear & (distance < _SURROUNDINGS)].max(1)
        if len(leads := np.flatnonzero(power[:, near].max(1) > _PROMINENCE * surroundings)):
            total = power[leads][:, near].sum(0)
            found.append((total.max(), float(frequencies[near] @ total / total.sum()), leads))
    return [line[1:] for line in sorted(found, key=lambda line: -line[0])]


def _spectrum(samples: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Welch's spectrum of each lead's slopes, clipped so that neither the QRS nor a spike drowns a faint line."""
    slopes = np.diff(samples)
    sizes = np.abs(slopes[:, ::7])
    limit = 3 * np.minimum(sizes, 3 * sizes.mean(1, keepdims=True)).mean(1, keepdims=True)
    slopes *= divide(1, limit)
    count = max(int(slopes.shape[1] / (_SEGMENT * fs)), 1)
    length = slopes.shape[1] // count
    segments = slopes[:, : count * length].clip(-1, 1).astype(np.float32).reshape(-1, count, length)
    size = fft.next_fast_len(length, real=True)
    spectra = fft.rfft(segments * np.hanning(length).astype(np.float32), size)
    return fft.rfftfreq(size, 1 / fs), (spectra.real**2 + spectra.imag**2).sum(1)


def _follow(samples: np.ndarray, observed: np.ndarray, frequency: float, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """The `phasors` and `carrier` of the hum near `frequency`, in cycles a sample, which drifts slowly on each lead."""
    leads, length = samples.shape
    count, ticks = length // cell, np.arange(cell) - (cell - 1) / 2
    carrier, taper = np.exp(2j * np.pi * frequency * ticks), np.sin(np.pi * (ticks / cell + 0.5))
    # Each cell is fitted by least squares with the sinusoid, and with a parabola for the heart's slow waves.
    basis = np.c_[carrier.real, -carrier.imag, np.vander(ticks / cell, 3)]
    fit = (np.linalg.pinv(basis * taper[:, None])[:2] * taper).T
    measured = (samples[:, : count * cell].reshape(leads, count, cell) @ fit).view(complex)[..., 0]
    whole = np.min(observed[:, : count * cell].reshape(leads, count, cell), axis=2)
    unit = np.abs(measured).mean(1, keepdims=True)
    measured *= divide(whole, unit)

    # The phase advances steadily if the true frequency is a little off. Take that drift out before smoothing.
    turns = np.exp(2j * np.pi * frequency * cell * np.arange(count + 1))
    weights = _trust(measured, whole)
    smooth = _smoothed(measured / turns[:-1], weights)
    drift = np.angle((divide(smooth[:, 1:], np.abs(smooth[:, 1:])) * smooth[:, :-1].conj()).sum())
    turns *= np.exp(1j * drift * np.arange(count + 1))
    measured /= turns[:-1]
    smooth = _smoothed(measured, weights)
    for _ in range(2):
        smooth += _smoothed(measured - smooth, _trust(measured - smooth, whole))

    phasors = (np.c_[smooth, smooth[:, -1]] * turns).astype(np.complex64)[..., None].view(np.float32)
    carrier *= np.exp(1j * drift * ticks / cell)
    return phasors, unit[..., None] * np.stack([carrier.real, -carrier.imag])


def _trust(errors: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Robust weights, which are small for the cells that a QRS or an artefact has disturbed."""
    sizes = np.abs(errors)
    rank = (0.4 * whole.sum(1, keepdims=True)).astype(int)
    usual = np.take_along_axis(np.sort(np.where(whole, sizes, np.inf)), rank, 1)
    return whole / (1 + (sizes / np.maximum(3 * usual, 1e-12)) ** 2) ** 2


def _smoothed(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Local linear regression on the cells around each. A local mean would lag at the signal's ends."""
    terms = np.stack([weights, weights * values.real, weights * values.imag])
    (count, *level), (centre, *slope) = (_moment(terms, power) for power in (0, 1))
    spread = _moment(weights, 2) + 0.02 * count
    real, imaginary = divide(spread * level - centre * slope, count * spread - centre**2)
    return real + 1j * imaginary


def _moment(values: np.ndarray, power: int) -> np.ndarray:
    """The sum around each cell of `values`, times the kernel and this power of the lag: a banded matrix product."""
    length, reach = values.shape[-1], len(_LAGS) - 1
    padded = np.zeros((values.size // length, (length // reach + 2) * reach))
    padded[:, reach // 2 : reach // 2 + length] = values.reshape(-1, length)
    runs, band = padded.reshape(len(padded), -1, reach), _BANDS[power]
    sums = runs[:, :-1] @ band[:reach] + runs[:, 1:] @ band[reach:]
    return sums.reshape(len(padded), -1)[:, :length].reshape(values.shape)
