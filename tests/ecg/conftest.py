from types import SimpleNamespace

import numpy as np
import pytest

# (mV, seconds from the R peak at 60 beats a minute, width in seconds) of each wave
NORMAL = [(0.15, -0.17, 0.022), (-0.12, -0.028, 0.008), (1.2, 0, 0.01), (-0.25, 0.03, 0.009), (0.3, 0.28, 0.045)]
VENTRICULAR = [(-1.6, 0, 0.03), (0.4, 0.06, 0.02), (0.5, 0.26, 0.05)]


def _beat(time, *, rate=60, leads=1, ventricular=False, t_wave=1.0, t_delay=0.0):
    """(leads, len(time)): a sum of Gaussians. The P and T waves close in as the heart speeds up."""
    waves, squeeze = VENTRICULAR if ventricular else NORMAL, min(60 / rate, 1.2) ** 0.6
    gains = np.random.default_rng(1).uniform(0.6, 1.2, (12, 5)) * np.resize([1, -1, 1], 12)[:, None]
    gains[0] = 1
    total = np.zeros((leads, len(time)))
    for wave, (height, centre, width) in enumerate(waves):
        if abs(centre) > 0.1:
            centre, width = centre * squeeze, width * squeeze
        if centre > 0.08:
            height, centre = height * t_wave, centre + t_delay
        total += gains[:leads, [wave]] * height * np.exp(-0.5 * ((time - centre) / width) ** 2)
    return total


def _record(*, fs=250, seconds=30, rate=60, leads=1, noise=0.01, every=None, t_wave=1.0, t_jitter=0.0, seed=0):
    """An ECG with known beats. One beat in `every` is ventricular and early, with a pause after it."""
    rng, interval = np.random.default_rng(seed), 60 / rate
    times = np.arange(0.6, seconds - 0.7, interval)
    times += rng.uniform(-0.02, 0.02, len(times)) * interval
    ventricular = np.arange(len(times)) % every == every - 1 if every else np.zeros(len(times), bool)
    peaks = np.rint((times - 0.5 * min(interval, 1) * ventricular) * fs).astype(int)
    signal = noise * rng.standard_normal((leads, round(seconds * fs)))
    for peak, kind in zip(peaks, ventricular, strict=True):
        near = np.arange(max(peak - round(fs), 0), min(peak + round(fs), signal.shape[1]))
        shape = {"ventricular": kind, "t_wave": t_wave, "t_delay": t_jitter * rng.standard_normal()}
        signal[:, near] += _beat((near - peak) / fs, rate=rate, leads=leads, **shape)
    return SimpleNamespace(signal=signal, fs=fs, peaks=peaks, ventricular=ventricular)


@pytest.fixture(scope="session")
def synthetic():
    """`synthetic.record(...)` makes an ECG, and `synthetic.beat(time, ...)` is its true beat."""
    return SimpleNamespace(record=_record, beat=_beat)
