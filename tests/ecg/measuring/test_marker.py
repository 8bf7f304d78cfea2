import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from torchfrechet import ecg
from torchfrechet.ecg._internal import WAVES, wave_network

CURVES = ("means", "lower", "upper", "support")


def marks(average, group=0):
    return np.array([times[group] for times in average.waves.values()])


def showing(average, means, time=None):
    """One group with these noiseless means, `(leads, length)`."""
    curves = dict.fromkeys(CURVES, means[None]) | {"support": np.isfinite(means)[None] * 9}
    time, count = average.time if time is None else time, len(average.group)
    curves |= dict.fromkeys(("beats", "aligned"), np.broadcast_to(means, (count, *means.shape)))
    positions = np.broadcast_to(np.linspace(0, 1, len(time)), (count, len(time)))
    return replace(average, time=time, group=0 * average.group, positions=positions, **curves)


def test_a_normal_beat_has_normal_intervals_and_a_ventricular_one_is_wide_with_no_p_wave(real):
    intervals = real.intervals
    assert 0.12 < intervals["pr"][0] < 0.17
    assert 0.06 < intervals["qrs"][0] < 0.1 < 0.13 < intervals["qrs"][1] < 0.2
    assert 0.31 < intervals["qt"][0] < 0.37
    assert np.isnan(intervals["pr"][1])
    assert real.unmeasured["pr"][:2].tolist() == ["", "no P wave"]
    assert (np.diff(marks(real)) > 0).all()


def test_a_value_is_nan_exactly_where_it_has_a_reason(real):
    values = real.waves | real.intervals | real.variability
    assert list(values) == list(real.unmeasured)
    for name, reasons in real.unmeasured.items():
        np.testing.assert_array_equal(np.isnan(values[name]), reasons != "")


def test_the_marks_of_gaussian_waves_lie_two_to_three_widths_from_their_centres(real, synthetic):
    time = np.arange(-0.45, 0.65, 0.002)
    found = marks(showing(real, synthetic.beat(time, leads=3), time))
    centres, widths = np.array([-0.17, -0.17, -0.028, 0.03, 0.28]), np.array([-0.022, 0.022, -0.008, 0.009, 0.045])
    np.testing.assert_allclose((found[[0, 1, 2, 3, 5]] - centres) / widths, 2.6, atol=0.9)
    assert found[4] == pytest.approx(0.28, abs=0.006)


@settings(max_examples=8)
@given(st.permutations(range(4)), st.lists(st.sampled_from([-1e12, -1, 1e-9, 200]), min_size=4, max_size=4))
def test_neither_order_nor_unit_nor_polarity_of_the_leads_moves_a_mark(real, synthetic, order, gains):
    leads = synthetic.beat(real.time, leads=4, rate=100)
    altered = ((leads + 3) * np.array(gains)[:, None])[order]
    np.testing.assert_allclose(marks(showing(real, altered)), marks(showing(real, leads)), atol=1e-5)


@pytest.mark.parametrize(("fs", "tolerance"), [(64, 0.02), (128, 0.008), (1000, 0.003), (50_000, 0.003)])
def test_the_sampling_rate_hardly_moves_a_mark(real, fs, tolerance):
    time = np.arange(np.ceil(real.time[0] * fs), real.time[-1] * fs) / fs
    again = showing(real, CubicSpline(real.time, real.means[0], axis=1)(time), time)
    np.testing.assert_allclose(marks(again), marks(real), atol=tolerance)


@pytest.mark.parametrize("shift", [-0.03, 0.03])
def test_the_peak_may_lie_anywhere_in_the_qrs(real, shift):
    np.testing.assert_allclose(marks(replace(real, time=real.time + shift)) - shift, marks(real), atol=0.008)


def test_leads_that_are_flat_missing_or_only_noise_have_no_say(real):
    noise = np.random.default_rng(0).standard_normal(len(real.time))
    average = showing(real, np.stack([real.means[0, 0], 0 * noise, np.nan * noise, noise]))
    average = replace(average, upper=average.means + np.array([0, 0, 0, 4])[:, None])
    np.testing.assert_allclose(marks(average), marks(showing(real, real.means[0])), atol=1e-6)


@pytest.mark.parametrize(("start", "stop", "lost", "kept"), [(-0.1, 1, "pr", "qt"), (-1, 0.22, "qt", "pr")])
def test_a_wave_that_the_window_cuts_off_is_not_guessed(real, start, stop, lost, kept):
    inside = (start < real.time) & (real.time < stop)
    average = showing(real, real.means[0][:, inside], real.time[inside])
    assert average.unmeasured[lost][0] == "outside the window"
    assert average.intervals[kept][0] == pytest.approx(real.intervals[kept][0], abs=0.015)


def test_a_beat_without_a_t_wave_gets_no_qt(real, synthetic):
    average = showing(real, synthetic.beat(real.time, rate=100, t_wave=0))
    assert average.unmeasured["qt"][0] == average.unmeasured["qtc"][0] == "flat T wave"
    assert np.isfinite(average.intervals["qrs"][0])


@pytest.mark.parametrize("leads", [1, 8])
@pytest.mark.parametrize("qrs", [0.07, 0.1, 0.14])
def test_sharp_corners_are_marked_where_they_are(real, leads, qrs):
    time, rng = np.arange(-0.4, 0.6, 0.002), np.random.default_rng(0)
    onset, end, p_onset, t_end = -qrs / 2, qrs / 2, -qrs / 2 - 0.16, 0.36
    p_wave, t_wave = (
        np.sin(np.pi * np.interp(time, span, (0, 1))) for span in ((p_onset, p_onset + 0.1), (0.18, t_end))
    )
    heights = rng.uniform(0.6, 1.4, (leads, 5)) * (0.15, -0.15, 1.2, -0.5, 0.4)
    corners = np.linspace(onset, end, 5)
    means = [p * p_wave + np.interp(time, corners, (0, q, r, s, 0)) + t * t_wave for p, q, r, s, t in heights]
    found = marks(showing(real, np.array(means), time))
    np.testing.assert_allclose(found[[0, 2, 3, 5]], (p_onset, onset, end, t_end), atol=0.007)


def test_a_p_wave_hard_on_the_last_t_wave_is_found(synthetic):
    record = synthetic.record(rate=130, seconds=8)
    assert ecg.average_beats(record.signal, record.fs).intervals["pr"][0] == pytest.approx(0.1, abs=0.02)


def test_neither_early_atrial_beats_nor_a_fast_rate_hide_a_plain_p_wave(data):
    for signal in (ecg.read_record(data / "misread/JS20004").signal, np.load(data / "misread/tachycardia_120.npy")):
        assert ecg.average_beats(signal, 500).intervals["pr"][0] == pytest.approx(0.14, abs=0.02)


def test_twelve_lead_intervals_agree_with_a_machines(data):
    record = ecg.read_record(data / "reported/ge_muse.xml")
    intervals = ecg.average_beats(record.signal, record.fs).intervals
    assert [intervals[name][0] for name in ("pr", "qrs", "qt")] == pytest.approx([0.138, 0.096, 0.452], abs=0.012)


def test_another_animal_gets_no_marks_but_its_owners(real):
    mouse = replace(real, time_scale=0.15)
    assert {mouse.unmeasured[name][0] for name in (*WAVES, "qt", "sdqt")} == {"not a human heart"}
    assert mouse.intervals["rr"][0] == real.intervals["rr"][0]
    assert mouse.with_waves({"qrs_onset": -0.01, "t_end": 0.05}).intervals["qt"][0] == pytest.approx(0.06)


def test_marking_neither_draws_random_numbers_nor_heeds_autocast(real):
    wave_network.load.cache_clear()
    state = torch.get_rng_state()
    with torch.autocast("cpu"), torch.device("meta"):
        found = marks(replace(real))
    assert torch.equal(state, torch.get_rng_state())
    np.testing.assert_array_equal(found, marks(real))


def test_the_weights_are_small_plain_credited_and_versioned(tmp_path):
    path = wave_network.WEIGHTS_FILE
    assert path.stat().st_size < 500_000
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    assert all(name in str(arrays["credit"]) for name in ("LUDB", "QT Database", "Chapman"))
    np.savez(tmp_path / "later.npz", **arrays | {"format_version": 2})
    with pytest.raises(ValueError, match="format version 2"):
        wave_network.read(tmp_path / "later.npz")


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="training needs a newer torch than the package does")
def test_the_training_command_writes_networks_that_load(data, tmp_path):
    for name in ("ludb/1", "ludb/2", "qtdb/sel100", "chapman/JS00001"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        for file in data.glob(f"{name}.*"):
            (tmp_path / file.relative_to(data)).write_bytes(file.read_bytes())
    table = (data / "chapman/machine.csv").read_text().splitlines()
    (tmp_path / "chapman/machine.csv").write_text("\n".join(table[:2]))
    script, out = Path(__file__).parents[3] / "experiments/train_marker.py", tmp_path / "weights.npz"
    subprocess.run([sys.executable, script, tmp_path, "--steps", "2", "--out", out], check=True)
    networks = wave_network.read(out)
    assert len(networks) == len(wave_network.load())
    assert all(network["scores_bias"].abs().sum() > 0 for network in networks)
