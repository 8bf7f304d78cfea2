import numpy as np
import pytest

from torchfrechet import ecg


@pytest.fixture(scope="module")
def record(synthetic):
    return synthetic.record(seconds=20, every=4)


def test_our_own_groups_given_back_make_the_same_means(record):
    ours = ecg.average_beats(record.signal, record.fs)
    again = ecg.average_beats(record.signal, record.fs, ours.peaks, groups=ours.group)
    np.testing.assert_array_equal(again.group, ours.group)
    np.testing.assert_allclose(again.means, ours.means, atol=0.01)
    assert ours.given_groups is None


def test_groups_keep_their_order_and_their_beats_however_small_or_unlike(record):
    groups = np.where(np.arange(len(record.peaks)) < 5, 0, 1)
    groups[6] = -1
    shuffled = np.random.default_rng(0).permutation(len(groups))
    average = ecg.average_beats(record.signal, record.fs, record.peaks[shuffled], groups=groups[shuffled])
    np.testing.assert_array_equal(average.group, groups)
    assert average.reason[6] == "left out"
    assert average.support.max((1, 2)).tolist() == [5, len(groups) - 6]


def test_names_are_sorted_and_a_group_too_small_to_average_is_dropped(record):
    names = np.where(record.ventricular, "V", "N")
    names[:2] = "A", ""
    average = ecg.average_beats(record.signal, record.fs, record.peaks, groups=names.tolist())
    assert average.given_groups.tolist() == ["N", "V"]
    assert average.reason[:2].tolist() == ["rare shape", "left out"]
    assert average.means[1].min() < -1.4 < 1.1 < average.means[0].max()


@pytest.mark.parametrize(
    ("peaks", "groups", "message"),
    [
        (None, [0, 0, 0], "groups needs peaks"),
        ([150, 400, 650], [0, 0], "each of the 3 peaks"),
        ([150, 400, 650], [0, 0.5, 0], "whole numbers"),
        ([150, 400, 650], [0, -2, 0], "whole numbers"),
        ([150, 400, 650], [0, None, 0], "whole numbers"),
        ([150, 400, 650, 400], [0, 0, 0, 1], "sample 400 is given twice"),
        ([150, 400, 650], [-1, -1, -1], "left out: 3"),
    ],
)
def test_bad_groups_are_refused_with_the_cause(record, peaks, groups, message):
    with pytest.raises(ValueError, match=message):
        ecg.average_beats(record.signal, record.fs, peaks, groups=groups)
