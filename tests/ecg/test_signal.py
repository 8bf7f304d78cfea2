import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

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
