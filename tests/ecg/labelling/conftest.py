from types import SimpleNamespace

import numpy as np
import pytest

COUPLING = {"S": 0.65, "V": 0.6}  # of the sinus interval


@pytest.fixture(scope="session")
def rhythm(synthetic):
    """`rhythm("NNSNVNfff")` draws those beats, with f for a fibrillating one and . for one that is blocked."""

    def draw(kinds, *, fs=250, leads=2, interval=0.85, noise=0.015, seed=0):
        rng, times, time, pause = np.random.default_rng(seed), [], 0.0, 0.0
        for kind in kinds:
            share = rng.uniform(0.55, 1.3) if kind == "f" else COUPLING.get(kind, 1 + pause) * rng.normal(1, 0.01)
            time += interval * share
            pause = {"V": 0.4, "S": 0.1}.get(kind, 0.0)
            times += [time] * (kind != ".")
        kinds, clock = np.array(list(kinds.replace(".", ""))), np.arange(round((time + 0.8) * fs)) / fs
        signal = noise * rng.standard_normal((leads, len(clock)))
        for peak, kind in zip(times, kinds, strict=True):
            near = np.abs(clock - peak) < 0.7
            since = clock[near] - peak
            beat = synthetic.beat(since, leads=leads, ventricular=kind == "V")
            signal[:, near] += beat * np.where(since < -0.08, {"f": 0, "S": -0.7}.get(kind, 1), 1)
        wobble = np.sin(2 * np.pi * np.cumsum(rng.normal(6, 60 / np.sqrt(fs) * 4, len(clock))) / fs)
        signal += 0.03 * wobble * (np.interp(clock, times, kinds == "f") > 0.5)
        return SimpleNamespace(signal=signal, fs=fs, kinds=kinds, peaks=np.rint(np.array(times) * fs).astype(int))

    return draw
