import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import ecg
from torchfrechet.ecg import _signal


def assert_finds(record, signal=None, expected=None):
    found = ecg.detect_beats(record.signal if signal is None else signal, record.fs)
    np.testing.assert_allclose(found, record.peaks if expected is None else expected, atol=0.012 * record.fs)


@given(fs=st.floats(100, 2000), rate=st.floats(35, 220), leads=st.sampled_from([1, 2, 12]), seed=st.integers(0, 99))
def test_every_beat_of_a_resting_ecg_is_found_at_any_sampling_and_heart_rate(synthetic, fs, rate, leads, seed):
    assert_finds(synthetic.record(fs=fs, rate=rate, leads=leads, seconds=10, seed=seed))


@pytest.mark.parametrize(
    "options", [{"every": 2}, {"every": 5}, {"t_wave": 3.5}, {"t_wave": 12}, {"noise": 0.1}, {"noise": 0}], ids=str
)
def test_early_beats_tall_t_waves_and_noise_neither_add_nor_hide_beats(synthetic, options):
    assert_finds(synthetic.record(**options))


@pytest.mark.parametrize("apart", [0.04, 0.08, 0.11])
def test_a_qrs_whose_r_and_s_are_of_a_size_keeps_one_peak_and_one_group(apart):
    rng, time = np.random.default_rng(0), np.arange(40 * 250) / 250
    signal = 0.01 * rng.standard_normal(len(time))
    for beat in np.arange(0.6, 39, 0.84):
        for height, centre, width in (rng.normal(1, 0.06), 0, 0.015), (-1, apart, 0.015), (0.3, 0.36, 0.05):
            signal += height * np.exp(-0.5 * ((time - beat - centre) / width) ** 2)
    average = ecg.average_beats(signal, 250)
    assert len(average.means) == 1 and set(average.labels) == {"N"}
    np.testing.assert_allclose(np.diff(average.peaks) / 250, 0.84, atol=0.009)


@pytest.mark.parametrize("factor", [-1, 1e-9, -1e9])
def test_peaks_do_not_depend_on_polarity_units_or_offset(factor):
    signal = ecg.demo_record().signal[0, :30_000]
    np.testing.assert_array_equal(ecg.detect_beats(factor * (signal + 500), 360), ecg.detect_beats(signal, 360))


def test_the_demos_wide_beats_are_found_on_its_one_lead():
    # It has 507 labelled beats.
    assert 495 <= len(ecg.detect_beats(ecg.demo_record().signal, 360)) <= 512


@pytest.mark.parametrize("fault", ["flat", "gap", "noise"])
def test_a_useless_lead_costs_no_beats(synthetic, fault):
    record = synthetic.record(leads=2)
    record.signal[0] = {"flat": 3, "gap": np.nan, "noise": 50 * np.random.default_rng(0).standard_normal(7500)}[fault]
    assert_finds(record)


def test_leads_that_fail_in_turn_cover_for_each_other(synthetic):
    record = synthetic.record(leads=2)
    record.signal[0, :3500] = record.signal[1, 4000:] = np.nan
    assert_finds(record)


@given(start=st.integers(0, 40), seconds=st.integers(2, 18), value=st.sampled_from([np.nan, 0.0, 5.0]))
def test_a_gap_or_flat_stretch_costs_only_the_beats_in_it(synthetic, start, seconds, value):
    record = synthetic.record(seconds=60)
    first, last = 250 * start + 25, 250 * (start + seconds) + 25
    record.signal[:, first:last] = value
    assert_finds(record, expected=record.peaks[(record.peaks < first) | (record.peaks >= last)])


def test_a_long_pause_holds_no_beats(synthetic):
    record = synthetic.record(seconds=60)
    record.signal[0, 5000:9000] = 0.01 * np.random.default_rng(0).standard_normal(4000)
    assert_finds(record, expected=record.peaks[(record.peaks < 5000) | (record.peaks >= 9000)])


def test_beats_on_the_border_of_two_blocks_are_found_once(synthetic, monkeypatch):
    monkeypatch.setattr(_signal, "_BLOCK", 0.61)
    assert_finds(synthetic.record(seconds=20, rate=100))


def test_lists_tensors_integers_and_read_only_arrays_are_signals(synthetic):
    record = synthetic.record(seconds=10)
    counts = np.rint(record.signal * 20_000).astype(np.int16)
    counts.flags.writeable = False
    for signal in (counts, counts[0].tolist(), torch.tensor(record.signal, requires_grad=True)):
        assert_finds(record, signal)


@given(fs=st.sampled_from([100, 360, 1000]), seconds=st.integers(10, 60), leads=st.integers(1, 3), brown=st.booleans())
def test_noise_is_refused_as_noise(fs, seconds, leads, brown):
    noise = np.random.default_rng(seconds).standard_normal((leads, fs * seconds))
    with pytest.raises(ValueError, match="noise"):
        ecg.detect_beats(noise.cumsum(1) if brown else noise, fs)


@pytest.mark.parametrize(
    ("signal", "fs", "cause"),
    [
        (np.full(5000, 2.0), 250, "flat"),
        (np.repeat([0.0, 1.0], 2500), 250, "flat"),
        (np.full(5000, np.nan), 250, "gap"),
        (np.sin(np.arange(5000) * 2 * np.pi / 5), 250, "noise"),
        (np.sin(np.arange(5000) * 2 * np.pi / 250), 250, "too few beats"),
        (np.arange(100.0), 250, "too few beats"),
        (np.empty(0), 250, "too few beats"),
        (np.r_[np.arange(5000.0), np.inf], 250, "infinite"),
        (np.ones((5000, 2)), 250, r"\(leads, samples\)"),
        (np.ones((2, 2, 5000)), 250, r"\(leads, samples\)"),
        *[(np.arange(5000.0), fs, "fs must") for fs in (0, -250, np.nan, 1e9, "250", None)],
    ],
)
def test_a_signal_without_beats_is_refused_with_the_cause(signal, fs, cause):
    with pytest.raises(ValueError, match=cause):
        ecg.detect_beats(signal, fs)


def test_two_beats_are_too_few(synthetic):
    with pytest.raises(ValueError, match="too few beats: found 2"):
        ecg.detect_beats(synthetic.record(seconds=2.5).signal, 250)


def test_complex_samples_are_refused():
    with pytest.raises(TypeError, match="real numbers"):
        ecg.detect_beats(np.arange(5000) * 1j, 250)


@pytest.mark.parametrize("name", ["102", "108", "208"])
def test_hard_mit_bih_records_agree_with_their_labels(data, name):
    record = ecg.read_record(data / "mitdb" / name)
    labelled, found = (
        ecg.read_peaks(data / "mitdb" / name, "atr", record.fs),
        ecg.detect_beats(record.signal, record.fs),
    )
    close = np.abs(found[:, None] - labelled) <= 0.15 * record.fs
    assert close.any(0).mean() > 0.99
    assert close.any(0).sum() / len(found) > 0.99


def test_every_lead_of_a_1000_hz_record_finds_the_same_beats(data):
    record = ecg.read_record(data / "awkward" / "s0010_re")
    together = ecg.detect_beats(record.signal, record.fs)
    for lead in record.signal:
        np.testing.assert_allclose(ecg.detect_beats(lead, record.fs), together, atol=100)


@pytest.mark.parametrize("name", ["bw", "ma", "em"])
def test_recorded_noise_is_refused(data, name):
    record = ecg.read_record(data / "nstdb" / name, stop=300)
    with pytest.raises(ValueError, match="noise"):
        ecg.detect_beats(record.signal, record.fs)


def test_a_calibration_pulse_is_no_beat(synthetic):
    record = synthetic.record(seconds=10, leads=2)
    assert_finds(record, np.c_[record.signal, np.tile(np.repeat([0.0, 1.0, 0.0], 50), (2, 1))])
