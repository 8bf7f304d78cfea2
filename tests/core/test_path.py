import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet._core.path import COLUMNS, FORBIDDEN, MOVES, PathColumns, PathRows, best_paths


def problem(seed, rows, channels, margin):
    torch.manual_seed(seed)
    columns = COLUMNS * (rows - 1) + 1 + 2 * margin
    curves = PathRows(torch.randn(2, channels, rows), torch.rand(2, channels, rows), torch.rand(2, rows))
    templates = PathColumns(torch.randn(2, channels, columns), FORBIDDEN * (torch.rand(2, columns) > 0.3), margin)
    return curves, templates, torch.tensor([[0, 1], [1, 0]]), torch.rand(2, 2)


def cost(path, curves, templates, pair, prices):
    """The definition, a row at a time."""
    (curve, template), total = pair, 0.0
    for row, column in enumerate(path):
        at = column + templates.margin
        misfit = curves.weights[curve, :, row] @ (curves.values[curve, :, row] - templates.values[template, :, at]) ** 2
        total += min(misfit, curves.escapes[curve, row] + templates.barriers[template, at])
    total += prices[0] * sum(math.log((b - a) / COLUMNS) ** 2 for a, b in itertools.pairwise(path))
    return float(total + prices[1] * (abs(path[0]) + abs(path[-1] - COLUMNS * (len(path) - 1))))


@pytest.mark.parametrize("compiled", [False, True])
def test_no_path_in_the_band_is_cheaper(compiled):
    curves, templates, pairs, prices = problem(0, rows=3, channels=2, margin=4)
    centres = COLUMNS * torch.arange(3)
    paths, costs = best_paths(curves, templates, pairs, prices, centres[None], 4, compiled=compiled)
    allowed = itertools.product(*(range(centre - 4, centre + 5) for centre in centres))
    allowed = [path for path in allowed if all(1 <= b - a <= MOVES for a, b in itertools.pairwise(path))]
    for path, found, pair, price in zip(paths.tolist(), costs.tolist(), pairs, prices, strict=True):
        least = min(cost(other, curves, templates, pair, price) for other in allowed)
        assert (found, cost(path, curves, templates, pair, price)) == pytest.approx((least, least), rel=1e-5)


@given(seed=st.integers(0, 999), rows=st.integers(2, 20), channels=st.integers(1, 3), reach=st.integers(3, 10))
def test_the_kernel_and_its_torch_twin_agree_in_a_winding_band(seed, rows, channels, reach):
    given = problem(seed, rows, channels, margin=12)
    centres = COLUMNS * torch.arange(rows) + torch.randint(-2, 3, (2, rows))
    kernel, twin = (best_paths(*given, centres, reach, compiled=flag) for flag in (True, False))
    torch.testing.assert_close(kernel[1], twin[1], rtol=1e-5, atol=1e-5)
    for path, least, pair, price in zip(kernel[0].tolist(), twin[1].tolist(), *given[2:], strict=True):
        assert cost(path, *given[:2], pair, price) == pytest.approx(least, rel=1e-4)
