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


def cheapest(centres, reach, curves, templates, pair, prices):
    """Dynamic programming over all columns, with those outside the band forbidden."""
    (curve, template), (bend, end) = pair, prices
    columns = torch.arange(templates.values.shape[-1]) - templates.margin
    gaps = curves.values[curve].T[:, :, None] - templates.values[template]
    cells = (curves.weights[curve].T[:, :, None] * gaps**2).sum(1)
    cells = cells.minimum(curves.escapes[curve, :, None] + templates.barriers[template])
    cells = cells.where((columns - torch.tensor(centres)[:, None]).abs() <= reach, torch.inf)
    moves = columns - columns[:, None]
    bends = (bend * (moves / COLUMNS).log() ** 2).where((moves >= 1) & (moves <= MOVES), torch.inf)
    totals = cells[0] + end * columns.abs()
    for row in cells[1:]:
        totals = row + (totals[:, None] + bends).amin(0)
    return float((totals + end * (columns - COLUMNS * (len(cells) - 1)).abs()).min())


def test_no_path_in_the_band_is_cheaper():
    curves, templates, pairs, prices = problem(0, rows=3, channels=2, margin=4)
    centres = COLUMNS * torch.arange(3)
    paths, costs = best_paths(curves, templates, pairs, prices, centres[None], 4)
    allowed = itertools.product(*(range(centre - 4, centre + 5) for centre in centres))
    allowed = [path for path in allowed if all(1 <= b - a <= MOVES for a, b in itertools.pairwise(path))]
    for path, found, pair, price in zip(paths.tolist(), costs.tolist(), pairs, prices, strict=True):
        least = min(cost(other, curves, templates, pair, price) for other in allowed)
        assert (found, cost(path, curves, templates, pair, price)) == pytest.approx((least, least), rel=1e-5)


@given(seed=st.integers(0, 999), rows=st.integers(2, 20), channels=st.integers(1, 3), reach=st.integers(3, 10))
def test_the_path_in_a_winding_band_costs_what_a_plain_recurrence_finds(seed, rows, channels, reach):
    curves, templates, pairs, prices = problem(seed, rows, channels, margin=12)
    centres = COLUMNS * torch.arange(rows) + torch.randint(-2, 3, (2, rows))
    paths, costs = best_paths(curves, templates, pairs, prices, centres, reach)
    for path, found, pair, price, own in zip(paths.tolist(), costs.tolist(), pairs, prices, centres, strict=True):
        least = cheapest(own.tolist(), reach, curves, templates, pair, price.tolist())
        assert (found, cost(path, curves, templates, pair, price)) == pytest.approx((least, least), rel=1e-4)


def test_the_path_is_a_well_formed_operator():
    curves, templates, pairs, prices = problem(0, rows=5, channels=2, margin=4)
    arguments = *curves, *templates[:2], pairs, prices, COLUMNS * torch.arange(5)[None], 9, 4
    torch.library.opcheck(
        torch.ops.torchfrechet.best_paths.default, arguments, test_utils=("test_schema", "test_faketensor")
    )
