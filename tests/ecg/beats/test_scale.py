"""Hearts of any size and speed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import ecg
from torchfrechet.ecg._internal import cut_beats


@given(speed=st.floats(3, 15) | st.floats(0.28, 0.33), every=st.sampled_from([None, 5]), seed=st.integers(0, 99))
def test_a_record_played_faster_or_slower_keeps_its_beats_groups_and_waves(synthetic, speed, every, seed):
    record = synthetic.record(seconds=25, every=every, seed=seed)
    beats = cut_beats(record.signal, 250 * speed)
    np.testing.assert_allclose(beats.peaks, record.peaks, atol=3)
    np.testing.assert_array_equal(beats.group, record.ventricular)
    assert 0.6 < beats.time_scale * speed < 1.7
    offsets = (record.peaks[1:4] - record.peaks[2]) / 250  # a wide window reaches the neighbours' waves
    expected = sum(synthetic.beat(beats.time * speed - offset) for offset in offsets)
    np.testing.assert_allclose(beats.curves[2], expected, atol=0.07)
    assert beats.time[0] * speed < -0.24
    assert beats.time[-1] * speed > 0.42


@pytest.mark.parametrize("rate", [20, 35, 120, 200])
@pytest.mark.parametrize("t_wave", [1, 8])
def test_a_human_heart_has_a_scale_of_exactly_one_at_any_rate(synthetic, rate, t_wave):
    record = synthetic.record(rate=rate, t_wave=t_wave if rate < 100 else 1, seconds=20)
    beats = cut_beats(record.signal, 250)
    assert beats.time_scale == 1
    np.testing.assert_allclose(beats.peaks, record.peaks, atol=3)


def test_given_peaks_of_a_fast_heart_are_cut_on_its_scale_too(synthetic):
    record = synthetic.record(seconds=20)
    assert cut_beats(record.signal, 2000, record.peaks[::2]).time[-1] == pytest.approx(0.65 / 8, rel=0.25)


@pytest.mark.parametrize(("name", "count"), [("rabbit", 217), ("mouse", 510)])
def test_the_beats_of_real_animals_are_found_and_form_one_group(data, name, count):
    record = ecg.read_record(data / "reported" / name)
    beats = cut_beats(record.signal, record.fs)
    assert len(beats.peaks) == pytest.approx(count, abs=1)
    assert (beats.group == 0).mean() > 0.97
    assert beats.time_scale < 0.4


def test_a_few_huge_ventricular_beats_do_not_make_a_heart_slow(data):
    record = ecg.read_record(data / "mitdb" / "221", start=1200, stop=1260)
    assert cut_beats(record.signal[1], record.fs).time_scale == 1
