import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchfrechet import frechet_mean, principal_components

TIME = torch.linspace(0, 1, 100)


def bump(centre, time=TIME):
    return torch.exp(-(((time - centre) / 0.05) ** 2))


def cosines(found, planted):
    return torch.cosine_similarity(found, planted, dim=-1).abs()


@pytest.fixture(scope="module")
def planted():
    """Curves with two modes of timing and two of amplitude, whose scores are uncorrelated."""
    draws = torch.randn(40, 4, generator=torch.Generator().manual_seed(0))
    scores = torch.linalg.qr(draws - draws.mean(0)).Q * 39**0.5 * torch.tensor([0.015, 0.006, 0.2, 0.1])
    times = TIME - scores[:, :2] @ torch.sin(torch.pi * torch.tensor([[1], [2]]) * TIME)
    heights = [1, 1 + scores[:, 2:3], 1, 1 + scores[:, 3:], 1]
    curves = sum(
        height * bump(centre, times) for height, centre in zip(heights, (0.1, 0.3, 0.5, 0.7, 0.9), strict=True)
    )
    return frechet_mean(curves), scores


def test_planted_modes_scores_and_variances_are_recovered(planted):
    result, scores = planted
    components = principal_components(result, 2)
    shapes = torch.sin(torch.pi * torch.tensor([[1], [2]]) * TIME), torch.stack([bump(0.3), bump(0.7)])
    for part, modes, truth in zip((components.timing, components.amplitude), shapes, scores.split(2, 1), strict=True):
        assert cosines(part.modes, modes).min() > 0.97
        assert cosines(part.scores.T, truth.T).min() > 0.98
        assert_close(part.variances, truth.var(0) * modes.square().mean(1), rtol=0.15, atol=0)
    assert components.timing.scores[:, 0] @ scores[:, 0] > 0  # a positive score is a late curve


@given(st.integers(0, 99), st.integers(1, 5), st.sampled_from([1e-15, 1.0, 1e15]))
def test_it_is_the_eigendecomposition_of_the_covariance_within_groups(planted, seed, k, unit):
    data, groups = np.random.default_rng(seed).normal(size=(40, 2, 3)), np.arange(40) % 2
    data += 9 * groups[:, None, None]
    aligned = unit * torch.tensor(data)
    result = dataclasses.replace(planted[0], aligned=aligned, mean=aligned[:2], groups=torch.tensor(groups))
    part = principal_components(result, k).amplitude
    means = np.stack([data[groups == group].mean(0) for group in (0, 1)])
    centred = (data - means[groups]).reshape(40, 6)
    values, vectors = (array[..., ::-1] for array in np.linalg.eigh(centred.T @ centred / 38))
    np.testing.assert_allclose(part.mean / unit, means)
    np.testing.assert_allclose(part.variances / unit**2, values[:k] / 6)
    np.testing.assert_allclose(part.explained, values[:k] / values.sum())
    np.testing.assert_allclose(part.scores @ part.modes.flatten(1) / unit, centred @ vectors[:, :k] @ vectors[:, :k].T)


def test_timing_is_in_the_unit_of_time(planted):
    in_years = dataclasses.replace(planted[0], given_time=2 + 18 * TIME[None])
    assert_close(
        principal_components(in_years, 2).timing.scores, 18 * principal_components(planted[0], 2).timing.scores
    )


def test_gaps_do_not_shrink_the_scores(planted):
    whole = principal_components(planted[0], 2).amplitude
    aligned = planted[0].aligned.where(torch.rand(40, 100) > 0.5, torch.nan)
    aligned[:, 0] = torch.nan
    part = principal_components(dataclasses.replace(planted[0], aligned=aligned), 2).amplitude
    assert_close(part.variances, whole.variances, rtol=0.05, atol=0)
    assert cosines(part.scores.T, whole.scores.T).min() > 0.99
    assert part.mean.isnan().tolist() == [True] + [False] * 99


def test_equal_curves_have_no_variance(planted):
    part = principal_components(dataclasses.replace(planted[0], aligned=torch.ones(40, 100)), 2).amplitude
    assert part.variances.tolist() == part.explained.tolist() == [0, 0]


def test_bad_arguments_are_named(planted):
    with pytest.raises(TypeError, match="result must be an Alignment"):
        principal_components(planted[0].aligned, 2)
    with pytest.raises(ValueError, match="k must be at most 39 for 40 curves"):
        principal_components(planted[0], 40)
    with pytest.raises(ValueError, match="k must be at least 1"):
        principal_components(planted[0], 0)
