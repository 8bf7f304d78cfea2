import math
from pathlib import Path

import numpy as np
import pytest
import torch

from torchfrechet.lightning import BeatEndings, Forecaster
from torchfrechet.lightning._dtw import cheapest_path, forecast_errors, squared_differences


def paths(i, j):
    """Every warping path from (0, 0) to (i, j)."""
    if i == j == 0:
        return [[(0, 0)]]
    before = [(a, b) for a, b in ((i - 1, j - 1), (i - 1, j), (i, j - 1)) if min(a, b) >= 0]
    return [[*path, (i, j)] for cell in before for path in paths(*cell)]


def test_dtw_its_soft_form_and_the_distortion_index_match_a_list_of_all_paths():
    x, y = torch.randn(2, 3, 5, dtype=torch.float64)
    costs, every = squared_differences(x.requires_grad_(), y), paths(4, 4)
    sums = torch.stack([sum(costs[:, i, j] for i, j in path) for path in every], 1)
    soft, expected = cheapest_path(costs, 0.5), -0.5 * (sums / -0.5).logsumexp(1)
    torch.testing.assert_close(soft, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value.sum(), x, retain_graph=True) for value in (soft, expected)))
    with torch.inference_mode():
        errors = forecast_errors(x.clone(), y.clone())
    torch.testing.assert_close(errors["dtw"], sums.amin(1).sqrt())
    distortions = [sum((i - j) ** 2 for i, j in every[best]) / 25 for best in sums.argmin(1)]
    assert errors["tdi"].tolist() == pytest.approx(distortions)


def test_a_perfect_forecast_has_no_error_even_where_it_is_flat():
    flat = torch.tensor([[0.0, 0, 0, 1, 1]])
    assert [float(error) for error in forecast_errors(flat, flat).values()] == [0, 0, 0]


def test_training_learns_and_the_test_scores_every_beat(run, beat_endings, table):
    options = [f"--data.folder={beat_endings}", "--trainer.max_epochs=25", "--trainer.log_every_n_steps=1"]
    run("fit", "forecast_registration", *options)
    checkpoint = next(Path().rglob("*.ckpt"))
    run("test", "forecast_registration", *options, f"--ckpt_path={checkpoint}")
    beats = torch.from_numpy(np.loadtxt(beat_endings / "ECG5000_TEST.tsv", np.float32)[:, 1:])
    expected = (Forecaster.load_from_checkpoint(checkpoint)(beats[:, :84]) - beats[:, 84:]).square().mean(1)
    assert [float(row["mse"]) for row in table(next(Path().rglob("errors.csv")))] == pytest.approx(
        expected.tolist(), rel=1e-3
    )
    assert expected.mean() < 0.2 * beats[:, 84:].square().mean()


def test_validation_beats_are_not_trained_on(beat_endings):
    data = BeatEndings(folder=str(beat_endings))
    data.setup("fit")
    assert (len(data.train), len(data.validation)) == (16, 4) and torch.cdist(data.train, data.validation).min() > 0.01


@pytest.mark.parametrize("text", ["1 2 3\n1 2 3", "label\tvalue", f"{f'{math.nan} ' * 141}\n" * 2])
def test_a_missing_or_wrong_file_is_named(text):
    with pytest.raises(FileNotFoundError, match=r"ECG5000_TRAIN.tsv.*UCR"):
        BeatEndings(folder=".").setup("fit")
    Path("ECG5000_TRAIN.tsv").write_text(text)
    with pytest.raises(ValueError, match=r"ECG5000_TRAIN.tsv must hold"):
        BeatEndings(folder=".").setup("fit")
