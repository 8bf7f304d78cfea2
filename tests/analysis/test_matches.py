import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter, welch
from torch.testing import assert_close

from torchfrechet import find_matches
from torchfrechet.analysis._matches import chance, search

LENGTH = 80


def chirp(length=LENGTH, bend=0.0):
    time = np.linspace(0, 1, length)
    time = time + bend * np.sin(np.pi * time) / np.pi
    return np.sin(5 * np.pi * time**1.5)


def bump(length=LENGTH):
    return np.exp(-0.5 * (np.linspace(-4, 4, length)) ** 2)


def white(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def smooth(samples, seed=0):
    noise = gaussian_filter1d(white(samples, seed=seed), LENGTH / 15)
    return noise / noise.std()


def plant(copies, gap=100, noise=0.03):
    """The signal, and each copy's start and stop."""
    silence = np.zeros((*copies[0].shape[:-1], gap))
    signal = np.concatenate([silence, *(part for copy in copies for part in (copy, silence))], -1)
    lengths = np.array([copy.shape[-1] for copy in copies])
    stops = (lengths + gap).cumsum()
    return signal + noise * white(*signal.shape), np.c_[stops - lengths, stops]


def assert_found(matches, spans, within=2):
    assert len(matches) == len(spans)
    np.testing.assert_allclose(np.c_[matches.start, matches.stop], spans, rtol=0, atol=within)


def test_the_manuals_example_averages_every_stride():
    names = {}
    page = (Path(__file__).parents[2] / "docs" / "matches.md").read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    lengths = np.arange(70, 170, 5)
    assert_found(names["matches"], 500 + np.c_[lengths.cumsum() - lengths, lengths.cumsum()], within=15)
    assert (names["mean"] - names["stride"](100)).square().mean().sqrt() < 0.06  # the noise is 0.1


def test_bent_copies_are_found_from_half_to_twice_the_speed_and_put_on_the_templates_time():
    lengths = np.geomspace(LENGTH / 2, 2 * LENGTH, 13).round().astype(int)
    signal, spans = plant([chirp(length, 0.25 * (-1) ** index) for index, length in enumerate(lengths)])
    matches = find_matches(signal, chirp())
    assert_found(matches, spans, within=3)
    assert (matches.aligned.numpy() - chirp()).std(1).max() < 0.08
    assert matches.cost.max() < 0.01


@settings(max_examples=5)
@given(st.floats(-6, 6), st.floats(-1e3, 1e3), st.floats(0.5, 2))
def test_each_copy_may_have_its_own_gain_and_offset(log_gain, offset, duration):
    signal, spans = plant([chirp(round(duration * LENGTH))])
    both = np.r_[signal, 10 ** (log_gain / 6) * (signal + offset / 100)]
    assert_found(find_matches(10**log_gain * (both + offset), 3 * chirp() - 7), np.r_[spans, spans + len(signal)], 3)


def test_other_shapes_and_speeds_are_left_out():
    signal, spans = plant([chirp(), bump(), -bump(), chirp(4 * LENGTH), chirp(LENGTH // 4), chirp()])
    assert_found(find_matches(signal, chirp()), spans[[0, -1]])


def test_an_inverted_copy_is_no_match():
    signal, spans = plant([bump(), -bump(), bump()], gap=300)
    assert_found(find_matches(signal, bump()), spans[[0, 2]], within=10)


def test_cycles_that_touch_are_each_found_once():
    lengths = np.random.default_rng(0).integers(60, 110, 30)
    signal, spans = plant([bump(length) for length in lengths], gap=0, noise=0.01)
    assert_found(find_matches(signal, bump()), spans, within=10)


NOISES = {
    "flat": np.ones,
    "white": white,
    "heavy tails": lambda samples: np.random.default_rng(0).standard_t(2, samples),
    "red": lambda samples: lfilter([1], [1, -0.9], white(samples)),
    "random walk": lambda samples: white(samples).cumsum(),
    "smooth": smooth,
    "smooth and white": lambda samples: smooth(samples) + 0.1 * white(samples, seed=1),
}


@pytest.mark.parametrize("noise", NOISES)
def test_noise_has_no_match_even_for_a_single_bump(noise):
    matches = find_matches(NOISES[noise](40 * LENGTH), bump())
    assert len(matches) == 0
    assert (matches.start.dtype, matches.cost.shape, matches.aligned.shape) == (torch.int64, (0,), (0, LENGTH))


def test_bumps_are_told_from_nearly_all_waves_of_smooth_noise():
    signal, spans = plant([4 * bump(length) for length in range(60, 140, 10)], gap=200, noise=0.01)
    background = smooth(len(signal))
    for start, stop in spans:
        background[stop:] += background[start] - background[stop]
        background[start:stop] = background[start]
    matches = find_matches(signal + background, bump())
    errors = np.abs(np.c_[matches.start, matches.stop][:, None] - spans).max(2)
    assert errors.min(0).max() <= 10
    assert len(matches) <= len(spans) + 1  # the bar allows 3 % false ones, and some twenty waves come close


def test_a_noisy_template_finds_weak_copies_in_white_noise():
    signal, spans = plant([bump()] * 12, noise=0.27)
    matches = find_matches(signal, bump() + 0.1 * white(LENGTH, seed=1))
    np.testing.assert_allclose((matches.start + matches.stop) / 2, spans.mean(1), atol=10)  # noise hides the flat ends


def test_a_surrogate_keeps_the_spectrum_and_the_channels_correlation():
    first = lfilter([1], [1, -0.8], white(60_000))
    steps = np.stack([first, first + first.std() * white(60_000, seed=1)])
    made = chance.make_surrogate(torch.tensor(steps), 200).diff().numpy()
    spectra = [welch(x / x.std(1, keepdims=True), nperseg=32)[1] for x in (made, steps)]
    np.testing.assert_allclose(*spectra, rtol=0.2)
    assert np.corrcoef(made)[0, 1] == pytest.approx(0.5**0.5, abs=0.03)


def test_channels_share_a_warp_and_each_has_its_own_gain():
    def pair(length, second=1):
        return np.stack([chirp(length), second * bump(length), np.zeros(length)])

    signal, spans = plant([pair(60), pair(80, second=-1), pair(130)])
    scale = np.array([[1e-3], [1e3], [1]])
    matches = find_matches(scale * (signal + 5), pair(LENGTH))
    assert_found(matches, spans[[0, 2]])
    assert np.abs(matches.aligned.numpy() / scale - 5 - pair(LENGTH)).mean() < 0.04


def test_short_gaps_are_bridged_and_a_long_one_is_not():
    signal, spans = plant([chirp()] * 3)
    signal[:50] = signal[130:133] = signal[310:330] = np.nan
    for given_as in (signal, np.ma.masked_invalid(signal)):
        matches = find_matches(given_as, chirp())
        assert_found(matches, spans[[0, 2]])
        assert matches.aligned.isfinite().all()
    assert len(find_matches(np.full(500, np.nan), chirp())) == 0


def test_copies_at_the_signals_ends_count_unless_they_are_cut_short():
    assert_found(find_matches(chirp(), chirp()), [[0, LENGTH]], within=1)
    signal, spans = plant([chirp()] * 2)
    assert_found(find_matches(signal[100:-130], chirp()), spans[:1] - 100)


def test_the_borders_of_blocks_neither_lose_nor_double_a_match(monkeypatch):
    monkeypatch.setattr(search, "BLOCK", 1)  # the least: 8 overlaps
    signal, spans = plant([chirp(length) for length in [50, 155, 80] * 20], gap=10)
    assert_found(find_matches(signal, chirp()), spans, within=3)


@pytest.mark.parametrize("length", [16, 1500])
def test_templates_may_be_short_or_long(length):
    signal, spans = plant([chirp(length), chirp(length * 3 // 2)], gap=length // 8, noise=0.01)
    assert_found(find_matches(signal, chirp(length)), spans, within=max(1, length // 200))


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_the_result_keeps_dtype_and_device_and_leaves_the_random_state_alone(dtype, device):
    if (dtype, device.type) == (torch.float64, "mps"):
        pytest.skip("Apple's GPUs have no float64")
    signal, spans = plant([chirp()])
    signal = torch.tensor(signal, dtype=dtype, device=device, requires_grad=True)
    state = torch.get_rng_state()
    with torch.autocast("cpu"):
        matches = find_matches(signal, chirp().tolist())
    assert (matches.aligned.dtype, matches.aligned.device, matches.aligned.grad_fn) == (dtype, signal.device, None)
    assert_close(matches.start.cpu(), torch.tensor(spans[:, 0]), rtol=0, atol=2)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("signal", "template", "message"),
    [
        (white(2, 300), chirp(), "same channels"),
        (white(300, 1), chirp(), r"\(channels, samples\)"),
        (white(1, 1, 300), chirp(), r"got \(1, 1, 300\)"),
        (white(300), chirp(15), "at least 16 samples"),
        (chirp(), white(300), "which comes first"),
        (white(300), np.ones(LENGTH), "must not be flat"),
        (white(300), np.r_[chirp(), np.nan], "template must be finite"),
        (np.r_[np.nan, np.inf, white(300)], chirp(), r"infinite value at index \(1,\)"),
    ],
)
def test_bad_input_is_named(signal, template, message):
    with pytest.raises(ValueError, match=message):
        find_matches(signal, template)


def test_the_pressure_has_a_match_for_each_beat_of_the_ecg(data):
    import wfdb

    path = str(data / "awkward" / "03700181")
    pressure = wfdb.rdrecord(path, channel_names=["ABP"], sampto=15_000).p_signal[:, 0]
    marks = wfdb.rdann(path, "gqrsh")
    beats = (marks.sample * 125 / marks.fs).round().astype(int)
    beats = beats[beats < len(pressure)]
    matches = find_matches(pressure, pressure[beats[10] : beats[11]])
    counts = np.histogram((matches.start + matches.stop).numpy() / 2, beats)[0]
    steady = np.abs(np.diff(beats) / np.median(np.diff(beats)) - 1) < 0.25
    assert steady.sum() > 150 and (counts[steady] == 1).mean() >= 0.98


def test_k_gives_the_best_few_in_order_of_time_however_poor():
    signal, spans = plant([chirp(), chirp(100, 0.3), chirp(70)])
    signal[slice(*spans[1])] += 0.5 * white(100)
    assert_found(find_matches(signal, chirp(), k=2), spans[[0, 2]])
    assert_found(find_matches(signal, chirp(), k=3), spans, within=5)
    poor = find_matches(white(3000), chirp(), k=7)
    assert len(poor) == 7 and poor.cost.min() > 0.35 and not len(find_matches(white(3000), chirp()))
    with pytest.raises(ValueError, match="k must be at least 1"):
        find_matches(signal, chirp(), k=0)


def test_the_best_match_in_a_random_walk_is_found_though_it_does_not_beat_chance(data):
    with np.load(data / "hard_cases/best_match.npz") as case:
        assert abs(int(find_matches(case["signal"], case["template"], k=1).start) - case["best"]) <= 5


def test_the_gain_is_each_channels_size_over_the_templates():
    template = np.stack([3 * chirp() + 10, bump(), np.ones(LENGTH)])
    gains = np.array([[2, 0.5, 1], [0.1, 4, 1]])
    signal = plant([gain[:, None] * (template - template[:, :1]) for gain in gains], noise=0.003)[0]
    found = find_matches(signal, template).gain
    np.testing.assert_allclose(found[:, :2], gains[:, :2], rtol=0.03)
    assert found[:, 2].isnan().all()


@pytest.mark.parametrize("idle", [white, smooth, lambda n: white(n).cumsum(), lambda n: np.full(n, 3.3)])
@pytest.mark.parametrize("cut_from_signal", [True, False])
def test_an_idle_channel_costs_no_match(idle, cut_from_signal):
    signal, spans = plant([chirp(length) for length in (80, 60, 110, 90, 70)])
    signal = np.stack([signal, idle(len(signal) + 7)[7:]])
    found = find_matches(signal, signal[:, slice(*spans[0])] if cut_from_signal else np.stack([chirp(), bump()]))
    assert_found(found, spans, within=3)
    assert found.aligned.shape == (5, 2, LENGTH)


@pytest.mark.parametrize("count", [1, 2])
def test_a_channel_whose_shape_occurs_only_at_some_matches_of_another_still_decides(count):
    second = [np.cos(np.linspace(0, 7 * np.pi, LENGTH)) * (j < count) for j in range(5)]
    signal, spans = plant([np.stack([chirp(), shape]) for shape in second])
    assert_found(find_matches(signal, np.stack([chirp(), second[0]])), spans[:count])
