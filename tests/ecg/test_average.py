import numpy as np
import pytest

from torchfrechet import TranslationWarp, ecg, frechet_mean
from torchfrechet.ecg import _solving
from torchfrechet.ecg._average import solve_beats
from torchfrechet.ecg._cutting import cut_beats
from torchfrechet.ecg._pooling import reduced_shape


@pytest.fixture(scope="module")
def record(synthetic):
    return synthetic.record(fs=150, leads=2, seconds=40, every=5, t_jitter=0.035)


@pytest.fixture(scope="module")
def average(record):
    return ecg.average_beats(record.signal, record.fs)


def test_alignment_restores_a_t_wave_that_the_plain_mean_blurs(synthetic, average):
    t_wave = (average.time > 0.15) & (average.time < 0.38)
    height = synthetic.beat(average.time)[0, t_wave].max()
    assert average.euclidean[0, 0, t_wave].max() < 0.92 * height
    assert average.means[0, 0, t_wave].max() == pytest.approx(height, rel=0.04)


def test_each_group_has_its_own_mean_on_every_lead(synthetic, record, average):
    np.testing.assert_array_equal(average.group, record.ventricular)
    qrs = np.abs(average.time) < 0.1
    for group, ventricular in enumerate([False, True]):
        truth = synthetic.beat(average.time[qrs], leads=2, ventricular=ventricular)
        np.testing.assert_allclose(average.means[group][:, qrs], truth, atol=0.06)


def test_all_leads_are_read_at_the_beats_one_warp(average):
    beat, grid = 1, np.linspace(0, 1, len(average.time))
    assert np.abs(average.positions[beat] - grid).max() > 0.005
    slow = (average.time > 0.1) & (average.time < 0.45)
    for before, after in zip(average.beats[beat], average.aligned[beat], strict=True):
        np.testing.assert_allclose(after[slow], np.interp(average.positions[beat], grid, before)[slow], atol=0.012)


@pytest.mark.parametrize("factors", [[-1, -1], [1e6, 1e6], [-1e-6, 1e3]], ids=str)
def test_inverting_or_rescaling_leads_does_the_same_to_their_means_and_nothing_else(record, average, factors):
    factors = np.array(factors)[:, None]
    other = ecg.average_beats(record.signal * factors, record.fs)
    np.testing.assert_array_equal([other.peaks, other.group], [average.peaks, average.group])
    np.testing.assert_allclose(other.means / factors, average.means, atol=1e-3)


@pytest.mark.parametrize("method", ["gauss-newton", "procrustes"])
def test_a_real_records_means_are_the_same_in_millivolts_and_in_microvolts(method):
    record = ecg.demo_record()
    signal = record.signal[:, 40_000:52_000]
    millivolts, microvolts = (ecg.average_beats(unit * signal, record.fs, method=method).means for unit in (1, 1000))
    np.testing.assert_allclose(microvolts, 1000 * millivolts, atol=0.5, rtol=0)


def test_the_detected_peaks_passed_back_give_the_same_average(record, average):
    other = ecg.average_beats(record.signal, record.fs, ecg.detect_beats(record.signal, record.fs))
    np.testing.assert_array_equal(other.means, average.means)


def test_where_a_neighbour_hides_every_beat_the_mean_holds_and_has_no_band(synthetic):
    average = ecg.average_beats(synthetic.record(fs=100, seconds=15).signal, 100, window=(0.3, 1.2))
    # The last beat has no neighbour, but one beat makes no mean.
    hidden = average.time > 0.95
    assert not average.support[..., hidden].any()
    assert np.isnan(average.lower[..., hidden]).all()
    assert np.ptp(average.means[..., hidden]) == 0


def test_a_flat_lead_averages_to_zero_and_a_missing_one_to_nan(synthetic):
    signal = synthetic.record(fs=100, leads=3, seconds=10).signal
    alone = ecg.average_beats(signal[0], 100)
    signal[1], signal[2] = 7, np.nan
    means = ecg.average_beats(signal, 100).means[0]
    np.testing.assert_allclose(means[0], alone.means[0, 0], atol=0.01)
    assert (means[1] == 0).all()
    assert np.isnan(means[2]).all()


def test_identical_beats_are_their_own_mean(synthetic):
    average = ecg.average_beats(np.tile(synthetic.beat(np.arange(-0.4, 0.6, 0.005)), 20), 200)
    np.testing.assert_allclose(average.means[0], synthetic.beat(average.time), atol=0.01)


def test_records_solved_together_come_out_as_they_do_alone(synthetic, record, average, monkeypatch):
    batches, solve = [], _solving.find_warps
    monkeypatch.setattr(_solving, "find_warps", lambda x, *rest: batches.append(len(x)) or solve(x, *rest))
    others = [1000 * synthetic.record(fs=150, leads=leads, seconds=10, seed=1).signal for leads in (2, 1)]
    window = -average.time[0], average.time[-1]
    together = solve_beats([cut_beats(signal, 150, window=window) for signal in (*others, record.signal)])
    assert sorted(batches) == [9, 9 + len(average.peaks)]
    np.testing.assert_allclose(together[2].means, average.means, atol=2e-3)


def test_a_group_too_large_for_a_batch_is_pooled_from_parts(synthetic, monkeypatch):
    signal = synthetic.record(fs=100, seconds=130, noise=0.03, t_jitter=0.01).signal
    whole = ecg.average_beats(signal, 100)
    batches, solve = [], _solving.find_warps
    monkeypatch.setattr(_solving, "find_warps", lambda x, *rest: batches.append(len(x)) or solve(x, *rest))
    monkeypatch.setattr(_solving, "_BATCH", 45 * reduced_shape(cut_beats(signal, 100))[1])
    pooled = ecg.average_beats(signal, 100)
    assert max(batches) <= 45 < sum(batches) == whole.counts[0]
    np.testing.assert_allclose(pooled.means, whole.means, atol=0.01)
    np.testing.assert_allclose(pooled.means[0], np.nanmean(pooled.aligned, axis=0), atol=1e-5)
    assert np.median((pooled.upper - pooled.lower) / (whole.upper - whole.lower)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "procrustes"},
        {"method": "descent", "smoothing": "fourier"},
        {"warp": TranslationWarp(periodic=False)},
    ],
    ids=["default", "procrustes", "descent", "translation"],
)
def test_every_method_finds_the_beat_and_reports_its_progress(synthetic, options):
    fractions = []
    average = ecg.average_beats(synthetic.record(fs=150, seconds=10).signal, 150, progress=fractions.append, **options)
    np.testing.assert_allclose(average.means[0], synthetic.beat(average.time), atol=0.05)
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"method": "newton"}, "method"), ({"smoothing": "box"}, "smoothing"), ({"smoothing": "wavelet"}, "descent")],
)
def test_bad_options_are_refused_before_the_signal_is_looked_at(options, cause):
    with pytest.raises(ValueError, match=cause):
        ecg.average_beats(np.zeros(1000), 100, **options)


def test_warps_found_on_a_few_components_align_every_lead_at_the_full_rate_despite_a_gap(synthetic):
    signal = synthetic.record(fs=500, leads=12, seconds=20, t_jitter=0.02).signal
    signal[3, 2000:5000] = np.nan
    average = ecg.average_beats(signal, 500)
    t_wave = (average.time > 0.15) & (average.time < 0.4)
    assert np.nanstd(average.beats[..., t_wave], axis=0).mean(1).min() > 0.025
    assert np.nanstd(average.aligned[..., t_wave], axis=0).mean(1).max() < 0.012  # the noise is 0.01


def test_the_band_is_that_of_an_alignment(synthetic):
    beats = cut_beats(synthetic.record(fs=100, seconds=15, t_jitter=0.02).signal, 100)
    average = solve_beats([beats])[0]
    lower, upper = frechet_mean(beats.curves).confidence_band()
    assert np.median((average.upper - average.lower)[0] / (upper - lower).numpy()) == pytest.approx(1, abs=0.03)
