import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import TranslationWarp, frechet_mean
from torchfrechet.lightning import ShiftedCurves
from torchfrechet.lightning._simulation import shape_error
from torchfrechet.simulate import deformable_model


@given(st.floats(-1, 1), st.floats(-0.5, 0.5))
def test_shape_error_ignores_a_shift_and_counts_an_offset(shift, offset):
    time = 2 * torch.pi * torch.arange(64) / 64
    moved = torch.sin(time - 2 * torch.pi * shift) + offset
    assert shape_error(moved, torch.sin(time)) == pytest.approx(offset**2, abs=1e-5)


def test_the_table_holds_each_estimators_error_on_the_papers_model(run, table):
    run("test", "simulation", "--data.sigmas=[0.5]", "--data.replications=3")
    rows = table("runs/simulation/version_0/errors.csv")
    errors = {(row["replication"], row["estimator"]): float(row["mse"]) for row in rows}
    assert len(rows) == len(errors) == 12
    assert all(float(row["shape_mse"]) <= float(row["mse"]) + 1e-8 for row in rows)

    warp, sigma = TranslationWarp(), 0.5 * ((0.2**2 + 0.1**2) / 2) ** 0.5
    drawn = deformable_model(warp=warp, spread=0.004**0.5, variation=sigma, noise=sigma, zero_sum=False, seed=2)
    smoothed = frechet_mean(drawn.curves, warp=warp, method="descent", smoothing="fourier").mean
    for name, mean in {"euclidean": drawn.curves.mean(0), "smoothed": smoothed}.items():
        assert errors["2", name] == pytest.approx(float((mean - drawn.mean).square().mean()), rel=1e-2)
    logged = table("runs/simulation/version_0/metrics.csv")[0]["mse/0.5/smoothed"]
    assert float(logged) == pytest.approx(sorted(errors[number, "smoothed"] for number in "012")[1])


@pytest.mark.parametrize("sigmas", [[], [0.0], [1.0, 1.0]])
def test_bad_sigmas_are_refused(sigmas):
    with pytest.raises(ValueError, match="sigmas"):
        ShiftedCurves(sigmas=sigmas)
