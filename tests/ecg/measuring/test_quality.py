import numpy as np
import pytest

from torchfrechet import ecg


def flagged(average):
    return {name: np.flatnonzero(flags).tolist() for name, flags in average.lead_flags.items() if flags.any()}


def test_the_noise_is_the_error_of_the_mean(synthetic):
    record = synthetic.record(leads=2, noise=0, seconds=60)
    noise = np.c_[[0.02, 0.08]] * np.random.default_rng(0).standard_normal(record.signal.shape)
    average = ecg.average_beats(record.signal + noise, record.fs)
    error = (average.means[0] - synthetic.beat(average.time, leads=2)).std(1)
    np.testing.assert_allclose(average.noise[0], error, rtol=0.25)
    assert flagged(average) == {}


def test_a_lead_of_noise_a_clipped_one_and_a_flat_one_are_each_flagged(synthetic):
    signal = synthetic.record(leads=4, seconds=10).signal
    signal[1] = np.random.default_rng(1).standard_normal(2500)
    signal[2] = signal[2].clip(max=0.6 * signal[2].max())
    signal[3] = 0
    assert flagged(ecg.average_beats(signal, 250)) == {"noisy": [1], "clipped": [2], "detached": [3]}


@pytest.mark.parametrize("step", [1e-9, 0.04], ids=["noiseless", "coarse"])
def test_peaks_that_merely_repeat_one_value_are_not_clipped(synthetic, step):
    signal = step * np.rint(synthetic.record(noise=0, seconds=10, fs=500).signal / step)
    assert flagged(ecg.average_beats(signal, 500)) == {}


@pytest.mark.parametrize("share", [0.3, 0.7])
def test_a_lead_that_is_detached_for_a_while_is_a_gap_there(synthetic, share):
    signal = synthetic.record(leads=2).signal
    cut = round(share * signal.shape[1])
    signal[0, :cut] = 3 + 0.002 * np.random.default_rng(1).standard_normal(cut)
    average = ecg.average_beats(signal, 250)
    assert (average.group == 0).all()
    np.testing.assert_allclose(average.means[0], synthetic.beat(average.time, leads=2), atol=0.03)
    assert flagged(average) == {"detached": [0]}


def test_a_pause_on_all_leads_is_no_gap(synthetic):
    signal = synthetic.record(leads=2, noise=0.002).signal
    signal[:, 2550:3750] = 0.002 * np.random.default_rng(1).standard_normal((2, 1200))
    average = ecg.average_beats(signal, 250)
    assert np.nanmax(average.beat_intervals["rr"]) == pytest.approx(6, abs=0.1)
    assert flagged(average) == {}


def test_the_end_of_a_faint_t_wave_is_less_certain_and_a_given_mark_has_no_uncertainty(synthetic):
    clear, faint = (ecg.average_beats(synthetic.record(seconds=8, t_wave=t, noise=0.03).signal, 250) for t in (1, 0.2))
    assert 0.002 < clear.wave_uncertainty["t_end"][0] < faint.wave_uncertainty["t_end"][0] / 1.3
    own = clear.with_waves({"t_end": 0.4}).wave_uncertainty
    assert [name for name, spread in own.items() if np.isnan(spread[0])] == ["t_end"]
