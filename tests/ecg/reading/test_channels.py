"""Which channels are leads: by their names, and by their signals where names do not say."""

import edfio
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import butter, sosfiltfilt

from torchfrechet.ecg import read_record

FS = 500
NOISE = np.random.default_rng(0).standard_normal((40, 100))


def write_table(folder, names, signal=NOISE):
    np.savetxt(folder / "ecg.csv", signal[: len(names)].T, "%.5f", ",", header=",".join(names), comments="")
    return folder / "ecg.csv"


def write_array(folder, *rows):
    np.save(folder / "ecg.npy", np.vstack(rows))
    return folder / "ecg.npy"


@pytest.fixture(scope="module")
def heart(synthetic):
    return synthetic.record(fs=FS, seconds=12, leads=3, rate=80)


@pytest.fixture(scope="module")
def others(heart):
    """Signals that are no leads, most of them driven by the heart."""
    rng, time = np.random.default_rng(1), np.arange(heart.signal.shape[1]) / FS
    since = time - heart.peaks[:, None] / FS

    def pulse(delay):
        rise = (since - delay).clip(0) / 0.06
        return (rise**2 * np.exp(-rise) + 0.1 * np.exp(-(((since - delay - 0.4) / 0.06) ** 2))).sum(0)

    signals = {
        "pressure": 80 + 70 * pulse(0.18),
        "early pressure": 70 * pulse(-0.02),
        "breathing": 30 * np.sin(1.5 * time),
        "scalp": sosfiltfilt(butter(1, (1, 12), "band", fs=FS, output="sos"), rng.standard_normal(len(time))),
        "catheter": (np.sin(2 * np.pi * 90 * since) * np.exp(-((since / 0.01) ** 2))).sum(0),
    }
    return {name: signal + 0.002 * np.ptp(signal) * rng.standard_normal(len(time)) for name, signal in signals.items()}


@pytest.mark.parametrize("kind", ["pressure", "early pressure", "breathing", "scalp", "catheter"])
def test_an_unnamed_signal_that_is_no_lead_is_left_out_and_named(tmp_path, heart, others, kind):
    path = write_array(tmp_path, others[kind], heart.signal)
    with pytest.warns(UserWarning, match=r"left out .*: ch1 \(.*--leads"):
        record = read_record(path, fs=FS, start=3, stop=3.5)
    assert record.leads == ["ch2", "ch3", "ch4"]
    assert_array_equal(record.signal, heart.signal[:, 1500:1750])
    assert_array_equal(read_record(path, fs=FS, leads="ch1").signal[0], others[kind])


def test_a_lead_that_is_noisy_faint_or_off_for_a_while_is_kept(tmp_path, synthetic):
    rng, signal = np.random.default_rng(0), synthetic.record(seconds=70, leads=4).signal
    signal[0] += 0.5 * rng.standard_normal(signal.shape[1])
    signal[1] *= 1e-4
    signal[2, 4000:] = rng.standard_normal(signal.shape[1] - 4000)
    assert_array_equal(read_record(write_array(tmp_path, signal), fs=250).signal, signal)


def test_rows_that_were_not_recorded_together_are_warned_of(tmp_path, synthetic, heart):
    path = write_array(tmp_path, heart.signal[:2], synthetic.record(fs=FS, seconds=12, rate=57).signal)
    with pytest.warns(UserWarning, match="do not share their beats .ch1, ch2 against ch3"):
        assert len(read_record(path, fs=FS).leads) == 3


def test_names_that_may_be_those_of_leads_leave_it_to_the_signals(tmp_path, heart, others):
    signal = np.vstack([heart.signal, others["breathing"]])
    with pytest.warns(UserWarning, match=r"left out .*: z \("):
        assert read_record(write_table(tmp_path, ["II", "C2", "X", "z"], signal), fs=FS).leads == ["II", "C2", "X"]
    assert read_record(write_table(tmp_path, ["ECG", "x", "y", "z"], signal), fs=FS).leads == ["ECG"]


@pytest.mark.parametrize(
    "name",
    ["\N{MINUS SIGN}aVR", "aVRneg", "dV1", "daVF", "V 2", "V3-Ref", "Frank X", "Y", "C4", "RV4", "Derivación III"],
)
def test_a_lead_is_not_dropped_for_its_spelling(tmp_path, name):
    assert read_record(write_table(tmp_path, ["I", name, "LV"]), fs=FS).leads == ["I", name]


@pytest.mark.parametrize(("name", "asked"), [("aVRneg", "-avr"), ("V3-Ref", "Lead V3"), ("ECG Lead V 2", "v2")])
def test_a_lead_is_found_under_another_spelling(tmp_path, name, asked):
    assert read_record(write_table(tmp_path, ["I", name]), fs=FS, leads=asked).leads == [name]


def test_a_unit_that_was_split_into_words_is_known(tmp_path):
    record = read_record(write_table(tmp_path, ["Ii (M V)"]), fs=FS)
    assert (record.leads, record.units) == (["Ii"], ["mV"])


def test_columns_that_are_merely_numbered_are_all_read(tmp_path):
    names = [f"V{number}" for number in range(1, 13)]
    assert read_record(write_table(tmp_path, names), fs=FS).leads == names


@pytest.mark.parametrize(
    "names",
    [
        [f"{bank}{number}" for bank in "CD" for number in range(1, 17)],
        ["Fp1", "F3", "C3", "C4", "Cz", "O1"],
        ["CS 1-2", "HIS d", "RVa"],
    ],
    ids=["banks", "10-20", "catheters"],
)
def test_scalp_electrodes_and_catheters_are_no_leads(tmp_path, refused, names):
    def write(*more):
        labels = [*names, *more]
        signals = [edfio.EdfSignal(NOISE[i], 100, label=one, physical_dimension="uV") for i, one in enumerate(labels)]
        edfio.Edf(signals).write(tmp_path / "ecg.edf")
        return tmp_path / "ecg.edf"

    assert read_record(write("II")).leads == ["II"]
    refused(write(), "nothing named like an ECG lead.*--leads")
