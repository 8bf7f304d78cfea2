from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

from torchfrechet import ConvergenceWarning, DiffeomorphicWarp, TranslationWarp, frechet_mean
from torchfrechet.ecg import Record
from torchfrechet.lightning import DescentMean, RecordBeats
from torchfrechet.lightning._study import _cut_at_maxima, slope_ratio

SMALL = ["--data.seconds=10", "--data.group=0", "--data.window=[0.1,0.2]", "--trainer.precision=64-true"]
RUNS = Path("runs/ventricular_translation")


def checkpoint(version=0):
    [file] = RUNS.glob(f"version_{version}/checkpoints/*.ckpt")
    return file


@pytest.mark.parametrize(
    ("config", "warp"),
    [("ventricular_translation", TranslationWarp()), ("ventricular_nonrigid", DiffeomorphicWarp(method="rk4"))],
)
def test_fit_equals_frechet_mean_and_logs_only_accepted_losses(config, warp, run, table):
    run("fit", config, *SMALL, "--model.rho=0.02", "--data.smoothing=wavelet")
    saved = np.load(f"runs/{config}/version_0/mean.npz")
    losses = [float(row["loss"]) for row in table(f"runs/{config}/version_0/metrics.csv")]
    with pytest.warns(ConvergenceWarning):  # its own ρ is smaller
        expected = frechet_mean(saved["beats"].astype(float), warp=warp, method="descent", max_iterations=len(losses))
    assert len(losses) > 2
    np.testing.assert_allclose(losses, expected.history[1:], rtol=1e-4)
    np.testing.assert_allclose(saved["theta"], expected.theta, atol=1e-5)
    np.testing.assert_allclose(saved["mean"], expected.mean, atol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:(jsonargparse|lightning).*")  # in load_from_checkpoint
def test_a_resumed_fit_stops_by_the_rho_rule_where_frechet_mean_does(run, table):
    with pytest.warns(ConvergenceWarning, match="--ckpt_path"):
        run("fit", RUNS.name, *SMALL, "--trainer.max_epochs=2")
    with pytest.warns(UserWarning) as caught:
        run("fit", RUNS.name, *SMALL, f"--ckpt_path={checkpoint()}", "--model.rho=0.5")
    assert any("checkpoint's model.rho=0.0001, not 0.5" in str(warning.message) for warning in caught)
    saved = np.load(RUNS / "version_1/mean.npz")
    expected = frechet_mean(saved["beats"].astype(float), warp=TranslationWarp(), method="descent")
    assert 2 + len(table(RUNS / "version_1/metrics.csv")) == expected.iterations
    np.testing.assert_allclose(saved["mean"], expected.mean, atol=1e-5)
    np.testing.assert_allclose(DescentMean.load_from_checkpoint(checkpoint(1))().detach(), expected.mean, atol=1e-4)

    run("test", RUNS.name, *SMALL, f"--ckpt_path={checkpoint(1)}")
    assert float(table(RUNS / "version_2/metrics.csv")[0]["loss"]) == pytest.approx(expected.history[-1], rel=1e-4)
    with pytest.raises(ValueError, match="other beats"):
        run("test", RUNS.name, *SMALL, f"--ckpt_path={checkpoint(1)}", "--data.smoothing=fourier")


@pytest.mark.parametrize("smoothing", ["wavelet", "fourier", None])
def test_a_checkpoints_beats_are_found_again_where_another_detector_misses_some_and_adds_others(smoothing):
    data = RecordBeats(seconds=20, smoothing=smoothing)
    data.setup("fit")
    beats, curves = data.beats[:-1], data.curves[:-1]
    data.beats, data.curves = data.beats[3:], data.curves[3:]
    with pytest.warns(UserWarning, match=f"checkpoint's {len(beats)} beats, not the {len(beats) - 2} found now"):
        data.adopt(curves)
    torch.testing.assert_close((data.beats, data.curves), (beats, curves))

    foreign = torch.cat([curves[1:], curves[:1].flip(1)])
    for others in (foreign, curves[: len(curves) // 2], curves[:, 1:]):
        with pytest.raises(ValueError, match="other beats"):
            data.adopt(others)


def test_beats_are_not_shared_between_processes():
    model = DescentMean()
    model.trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", logger=False)
    with pytest.raises(ValueError, match="one device"):
        model.setup("fit")


def test_a_missing_group_is_an_error():
    with pytest.raises(ValueError, match=r"too few beats.*group=9"):
        RecordBeats(seconds=10, group=9).setup("fit")


@pytest.mark.parametrize(("record", "count"), [(209, 93), (217, 72)])
def test_the_stand_in_records_have_the_papers_counts(record, count, data):
    beats = RecordBeats(record=record, folder=str(data), window=(0.4, 0.4))
    beats.setup("fit")
    assert len(beats.curves) == count


def test_the_mean_of_four_steps_at_different_times_has_a_quarter_of_their_slope():
    steps = (torch.arange(10) > torch.arange(2, 6)[:, None]).float()
    assert slope_ratio(steps.mean(0), steps) == 0.25


@pytest.mark.parametrize("sign", [1, -1])
def test_beats_are_centred_on_one_wave_even_where_the_detector_took_the_other(sign):
    r_waves, signal = np.arange(1, 10) * 360, np.random.default_rng(0).normal(0, 0.01, (1, 3600))
    signal[0, r_waves], signal[0, r_waves + 29] = sign, -sign
    peaks = r_waves + 29 * (np.arange(9) % 3 == 0)
    beats = _cut_at_maxima(Record(signal, 360.0, ["II"], ["mV"], "paced"), peaks, np.arange(-50, 80))
    assert (sign * beats).argmax(1).tolist() == [50] * 9
