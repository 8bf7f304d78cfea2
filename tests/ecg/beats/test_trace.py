"""Mains hum and spikes leave the signal, and nothing else does."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import ecg
from torchfrechet.ecg._beats.trace import Trace
from torchfrechet.ecg._internal import cut_beats


def cleaned(signal, fs):
    return next(Trace(signal, fs).blocks()).samples


def hum(record, frequency, size):
    return size * np.sin(2 * np.pi * frequency * np.arange(record.signal.shape[1]) / record.fs + 1)


@given(
    fs=st.sampled_from([128, 250, 360, 1000]),
    mains=st.sampled_from([50, 60]),
    offset=st.floats(-0.3, 0.3),
    size=st.sampled_from([0.05, 2]),
)
def test_hum_goes_and_takes_nothing_of_the_qrs_with_it(synthetic, fs, mains, offset, size):
    record = synthetic.record(fs=fs, seconds=10, noise=0.003)
    error = cleaned(record.signal + hum(record, mains + offset, size), fs) - record.signal
    assert np.abs(error).max() < 0.005  # a notch filter takes 0.02 mV from this R wave


def test_a_harmonic_goes_too_and_a_lead_without_hum_is_left_as_it_was(synthetic):
    record = synthetic.record(fs=500, seconds=10, leads=2, noise=0.003)
    signal = record.signal + np.outer([1, 0], hum(record, 50, 0.5) + hum(record, 150, 0.1))
    signal[0, 2000:2600] = np.nan
    error = np.delete(cleaned(signal, 500) - record.signal, np.s_[2000:2600], axis=1)
    assert np.abs(error[0]).max() < 0.005
    assert not error[1].any()


@pytest.mark.parametrize("rate", [60, 300, 600, 750])
def test_the_harmonic_of_a_steady_heart_is_not_taken_for_hum(synthetic, rate):
    signal = np.tile(synthetic.beat(np.arange(-160, 240) / 400), 60)
    np.testing.assert_array_equal(cleaned(signal, 400 * rate / 60), signal)


@pytest.mark.parametrize("mains", [50, 60])
def test_the_warps_leave_no_hum_in_the_mean(synthetic, mains):
    record = synthetic.record(seconds=20)
    clean, humming = (ecg.average_beats(record.signal + hum(record, mains + 0.02, size), 250) for size in (0, 0.05))
    assert np.abs(humming.means - clean.means).max() < 0.003


@pytest.mark.parametrize(("fs", "width"), [(250, 1), (500, 1), (1000, 2), (4000, 8)])
@pytest.mark.parametrize("delay", [0.18, 0.05], ids=["atrial", "ventricular"])
def test_pacing_spikes_are_bridged(synthetic, fs, width, delay):
    record = synthetic.record(fs=fs, seconds=8)
    paced = record.signal.copy()
    paced[0, (record.peaks[:, None] - round(delay * fs) + np.arange(width)).ravel()] -= 10
    np.testing.assert_allclose(cleaned(paced, fs), record.signal, atol=0.07)


@given(fs=st.sampled_from([100, 360, 1000]), share=st.floats(0, 1), value=st.sampled_from([20, -6e4, 1e12]))
def test_a_wild_sample_anywhere_costs_no_beat(synthetic, fs, share, value):
    record = synthetic.record(fs=fs, seconds=8)
    record.signal[0, round(share * (8 * fs - 1))] = value
    beats = cut_beats(record.signal, fs)
    np.testing.assert_allclose(beats.peaks, record.peaks, atol=0.012 * fs)
    assert np.nanmax(np.abs(beats.curves)) < 1.3


@pytest.mark.parametrize(("fs", "speed"), [(64, 1), (100, 1), (125, 2), (100, 8), (400, 15)])
def test_a_brief_qrs_is_no_spike(synthetic, fs, speed):
    signal = synthetic.record(fs=fs, seconds=20).signal
    np.testing.assert_array_equal(cleaned(signal, fs * speed), signal)


@pytest.mark.parametrize("fs", [2000, 50_000])
def test_memory_is_a_small_multiple_of_the_samples_at_any_rate(synthetic, fs):
    signal = synthetic.record(fs=fs, seconds=500_000 / fs, noise=0).signal
    tracemalloc.start()
    try:
        cut_beats(signal, fs)
        assert tracemalloc.get_traced_memory()[1] < 12 * signal.nbytes
    finally:
        tracemalloc.stop()


def test_a_second_pass_over_a_long_record_is_cleaned_like_the_first(synthetic):
    record = synthetic.record(fs=250, seconds=310, noise=0.003)
    signal = record.signal + hum(record, 50, 0.5)
    signal[0, record.peaks - 15] += 5
    trace = Trace(signal, 250)
    first, second = (np.hstack([block.samples for block in trace.blocks()]) for _ in range(2))
    assert first.max() < record.signal.max() + 0.05
    np.testing.assert_array_equal(second, first)
