import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfiltfilt

from torchfrechet.ecg._beats import observed_mean, observed_median
from torchfrechet.ecg._internal import blocks


@pytest.mark.parametrize("fs", [100, 360.5, 1000])
def test_filters_are_butterworths_run_forwards_and_backwards(fs):
    signal = np.random.default_rng(0).standard_normal((2, round(30 * fs)))
    block, inner = next(blocks(signal, fs)), np.s_[:, round(12 * fs) : round(18 * fs)]
    for ours, design in [
        (block.band(6, 25), (2, (6, 25), "band")),
        (block.band(15, 40, order=4), (4, (15, 40), "band")),
        (block.above(0.5), (4, 0.5, "high")),
    ]:
        expected = sosfiltfilt(butter(*design, fs=fs, output="sos"), signal)
        np.testing.assert_allclose(ours[inner], expected[inner], atol=1e-5)


def test_a_thinned_sample_lies_in_the_middle_of_those_it_stands_for():
    wave = np.cos(np.arange(4000) / 50)
    thinned = next(blocks(wave[None], 500)).thinned(4)[0] + wave[0]
    np.testing.assert_allclose(thinned[:990], np.cos((4 * np.arange(990) + 1.5) / 50), atol=1e-4)


def test_a_lead_is_unobserved_in_gaps_when_it_stays_flat_and_on_a_plateau_that_it_leapt_to():
    signal, expected = np.sin(np.arange(1000) / 10), np.ones(1000, bool)
    signal[100:199], signal[300:400], signal[500:515], signal[600:614], signal[700] = *signal[[100, 300]], 5, 5, np.nan
    expected[300:400] = expected[500:515] = expected[700] = False
    np.testing.assert_array_equal(next(blocks(signal[None], 100)).observed[0], expected)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(seed=st.integers(0, 99), axis=st.integers(0, 2), level=st.floats(0, 1))
def test_means_and_quantiles_of_what_is_observed_are_numpys(seed, axis, level):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((5, 2, 7)) < 0.6, np.nan, rng.standard_normal((5, 2, 7)))
    np.testing.assert_allclose(observed_mean(values, axis), np.nanmean(values, axis), atol=1e-12)
    np.testing.assert_allclose(observed_median(values, level), np.nanquantile(values, level, 0), atol=1e-12)
