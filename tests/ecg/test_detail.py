import numpy as np
import pytest

from torchfrechet import ecg
from torchfrechet.ecg._detail import blurred_times, holding_gain


@pytest.mark.parametrize("hz", [80, 150])
def test_the_mean_keeps_a_late_potential_while_it_aligns_the_t_wave(synthetic, hz):
    record = synthetic.record(fs=1000, seconds=25, t_jitter=0.015, noise=0.003)
    time = np.arange(record.signal.shape[1])
    since = (time - record.peaks[np.abs(time[:, None] - record.peaks).argmin(1)]) / 1000

    def burst(time):
        return np.exp(-0.5 * ((time - 0.11) / 0.01) ** 2) * np.cos(2 * np.pi * hz * (time - 0.11))

    average = ecg.average_beats(record.signal + 0.02 * burst(since), 1000, record.peaks)
    shape = burst(average.time)
    assert average.means[0, 0] @ shape / (shape @ shape) == pytest.approx(0.02, rel=0.1)
    assert np.nanstd(average.beat_intervals["qt"]) == pytest.approx(0.015, rel=0.15)


@pytest.mark.parametrize("leads", [1, 12])
def test_neither_noise_nor_hum_in_step_with_the_beats_passes_for_detail(leads):
    rng, time = np.random.default_rng(0), np.arange(-150, 250) / 500
    positions = np.linspace(0, 1, 128) + 0.01 * rng.standard_normal((20, 1))
    noise = rng.standard_normal((20, leads, len(time)))
    for curves in (noise, noise + 10 * np.sin(2 * np.pi * 60 * time)):
        assert not blurred_times(curves, positions, time).any()


def test_twelve_leads_together_show_detail_that_is_too_faint_on_each():
    rng, time = np.random.default_rng(0), np.arange(-150, 250) / 500
    positions = np.linspace(0, 1, 128) + 0.01 * rng.standard_normal((20, 1))
    burst = 0.6 * np.exp(-0.5 * ((time - 0.1) / 0.015) ** 2) * np.cos(2 * np.pi * 150 * time)
    blurred = blurred_times(burst + rng.standard_normal((20, 12, len(time))), positions, time)
    assert np.linspace(time[0], time[-1], 128)[blurred].mean() == pytest.approx(0.1, abs=0.01)


def test_holding_one_time_still_moves_a_level_stretch_and_spares_a_steep_one():
    mean = np.array([[0, 0, 0, 0, 0, 1, 2.0]])
    effects = np.array([[1, 0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0, 1.0]])
    gain = holding_gain(mean, effects, np.arange(7) == 3)
    np.testing.assert_allclose(gain @ effects, [[1, 0, 0, 1, 0, 0, 0]], atol=1e-3)
