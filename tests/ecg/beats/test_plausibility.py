"""What is no ECG is refused or warned of, and a poor ECG is neither."""

import warnings

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from torchfrechet import ecg
from torchfrechet.ecg._beats import plausibility
from torchfrechet.ecg._internal import noise_signs


def assert_objects(signal, fs, cause):
    with warnings.catch_warnings(action="error"), pytest.raises((ValueError, ecg.SignalWarning), match=cause):
        ecg.detect_beats(signal, fs)


def pulse_wave(rate):
    """Twenty seconds at 125 Hz of a quick rise, a slow fall and a dicrotic wave."""
    phase = np.arange(2500) / 125 * rate / 60 % 1
    noise = 0.002 * np.random.default_rng(0).standard_normal(2500)
    return (phase / 0.16) ** 2 * np.exp(2 - phase / 0.08) + 0.2 * np.exp(-(((phase - 0.5) / 0.12) ** 2)) + noise


@pytest.mark.parametrize("rate", [50, 75, 110])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_pulse_wave_is_named_as_one(rate, sign):
    assert_objects(sign * pulse_wave(rate), 125, "PPG")


def test_a_doubt_is_kept_on_the_result_of_that_record_alone(synthetic):
    with pytest.warns(ecg.SignalWarning) as caught:
        doubted, sound = ecg.average_records([pulse_wave(150), synthetic.record(fs=125, seconds=8).signal], 125)
    assert (doubted.doubt, sound.doubt) == (str(caught[0].message), "")


def test_a_noisy_fibrillating_heart_passes(synthetic):
    rng, time = np.random.default_rng(0), np.arange(7500) / 250
    peaks = np.cumsum(rng.uniform(0.4, 1.2, 34))
    signal = sum(rng.uniform(0.8, 1.2) * synthetic.beat(time - peak)[0] for peak in peaks)
    found = ecg.detect_beats(signal + 0.12 * rng.standard_normal(7500), 250)
    np.testing.assert_allclose(found / 250, peaks, atol=0.015)


def test_a_recorded_eeg_and_electrode_motion_do_not_pass(data):
    assert_objects(np.load(data / "reported" / "eeg.npy"), 250, "noise")
    for minute in ecg.read_record(data / "nstdb" / "em", stop=360).signal[0].reshape(6, -1):
        assert_objects(minute, 360, "noise")


def test_a_few_beats_in_a_long_silence_are_doubted(synthetic):
    signal = 0.01 * np.random.default_rng(0).standard_normal(15_000)
    signal[:1500] = synthetic.record(seconds=6).signal
    assert_objects(signal, 250, "noise")


def test_the_signs_that_the_weights_are_fitted_to_all_tell_noise_from_an_ecg(synthetic):
    clean = synthetic.record(noise=0.02).signal
    noise = sosfiltfilt(butter(2, 8, fs=250, output="sos"), np.random.default_rng(0).standard_normal(7500) ** 5)
    difference = noise_signs(noise, 250) - noise_signs(clean, 250)
    assert (difference * plausibility._WEIGHTS >= 0).all()
    assert_objects(noise, 250, "noise|no ECG")
