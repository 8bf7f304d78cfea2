from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import cosdg

from torchfrechet import ecg

MARKS = {"p_onset": -0.2, "p_end": -0.1, "qrs_onset": -0.048, "qrs_end": 0.048, "t_peak": 0.28, "t_end": 0.36}
LIMB = ["I", "II", "III", "aVR", "aVL", "aVF"]


@pytest.fixture(scope="module")
def showing(made):
    """`showing(leads)` is an average with this mean, `(leads, length)` at `showing.time`, and the marks `MARKS`."""
    blank = made(np.zeros(5))

    def show(leads):
        means, beats = np.array(leads)[None], np.tile(leads, (5, 1, 1))
        curves = {"means": means, "lower": means, "upper": means, "support": 5 * np.isfinite(means), "aligned": beats}
        return replace(blank, **curves).with_waves(MARKS)

    show.time = blank.time
    return show


def arch(time, start, stop):
    return np.sin(np.pi * np.clip((time - start) / (stop - start), 0, 1)) ** 2


def beat(time, p=0.0, qrs=(0, 0, 0), t=0.0):
    corners = np.linspace(-0.048, 0.048, len(qrs) + 1)
    waves = (height * arch(time, *corners[index : index + 2]) for index, height in enumerate(qrs))
    return sum(waves) + p * arch(time, -0.2, -0.1) + t * arch(time, 0.2, 0.36)


@pytest.mark.parametrize(
    ("qrs", "expected"),
    [
        ((-0.2, 1.5, -0.4), (-0.2, 1.5, -0.4)),
        ((0.1, -1.0), (0, 0.1, -1.0)),
        ((-1.0,), (-1.0, 0, 0)),
        ((0.3, -0.6, 1.0), (0, 1.0, -0.6)),
        ((0.01, -1.0), (-1.0, 0, 0)),
    ],
    ids=["qRs", "rS", "QS", "rsR'", "QS after a ripple"],
)
def test_heights_are_signed_named_as_a_reader_names_them_and_taken_from_before_the_qrs(showing, qrs, expected):
    shifted = 0.1 * ((showing.time > 0.07) & (showing.time < 0.2))
    found = showing([7 + beat(showing.time, 0.15, qrs, -0.4) + shifted]).amplitudes
    wanted = dict(zip("qrs", expected, strict=True)) | {"p": 0.15, "t": -0.4, "st_j": 0, "st_60": 0.1}
    assert {name: heights.item() for name, heights in found.items()} == pytest.approx(wanted, abs=0.005)


def test_a_height_is_nan_without_its_marks_or_its_lead(showing):
    lead = beat(showing.time, 0.1, (0, 1, 0), 0.3)
    found = showing([lead, np.nan * lead]).with_waves({"p_onset": np.nan}).amplitudes
    assert [name for name, heights in found.items() if np.isnan(heights[0, 0])] == ["p"]
    assert all(np.isnan(heights[0, 1]) for heights in found.values())


def limb_leads(time, p, qrs, t):
    """From the potentials of the three electrodes, for waves that point in these directions."""
    right, left, foot = (
        beat(time, 0.1 * cosdg(p - place), [cosdg(qrs - place)], 0.3 * cosdg(t - place)) for place in (-150, -30, 90)
    )
    augmented = [right - (left + foot) / 2, left - (right + foot) / 2, foot - (right + left) / 2]
    return np.array([left - right, foot - right, foot - left, *augmented])


@given(st.tuples(*[st.floats(-179, 179)] * 3), st.permutations(range(6)), st.integers(2, 6))
def test_any_two_limb_leads_give_the_axes(showing, angles, order, count):
    rows = order[:count]
    axes = showing(limb_leads(showing.time, *angles)[rows]).axes([f"Lead {LIMB[row].upper()}" for row in rows])
    np.testing.assert_allclose(np.ravel(list(axes.values())), angles, atol=0.01)


def test_one_limb_lead_gives_no_axis_and_a_wrong_list_of_names_is_refused(showing):
    average = showing(limb_leads(showing.time, 50, 40, 30)[:2])
    assert np.isnan(list(average.axes(["II", "V1"]).values())).all()
    for leads in ("II", ["I"], [1, 2]):
        with pytest.raises(ValueError, match="a name for each of the 2 leads"):
            average.axes(leads)


def test_swapped_arms_are_told_from_an_axis_to_the_right(showing):
    normal, rightward = (limb_leads(showing.time, 50, qrs, 40) for qrs in (40, 120))
    swapped = normal[[0, 2, 1, 4, 3, 5]] * np.c_[[-1, 1, 1, 1, 1, 1]]
    assert [showing(leads).arms_swapped(LIMB) for leads in (normal, rightward, swapped)] == [False, False, True]
    assert [showing([lead, normal[1]]).arms_swapped(["I", "V6"]) for lead in (normal[0], swapped[0])] == [False, True]
    assert not showing([normal[0], normal[1], -normal[0]]).arms_swapped(["I", "II", "V6"])  # a rotated heart
    assert not showing(swapped[:1]).arms_swapped(["I"])


def test_in_flutter_the_mean_is_zero_just_before_the_qrs_and_not_on_a_flutter_wave():
    time = (np.arange(5000) / 500 + 0.25) % 0.5 - 0.25
    flutter = 0.15 * np.cos(2 * np.pi * (time + 0.13) / 0.25)
    average = ecg.average_beats(beat(time, qrs=(-0.1, 1.5, -0.3)) + flutter, 500)
    assert abs(np.interp(-0.055, average.time, average.means[0, 0])) < 0.05  # 0.2 from the crest
