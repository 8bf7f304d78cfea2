"""The kernel of `PathCosts`. Importing this loads numba."""

import numpy as np

from ..warps import Floats, kernel, lanes
from .path import COLUMNS, MOVES

WIDTH, if_below, load, store = lanes().WIDTH, lanes().if_below, lanes().load, lanes().store


@kernel
def least_costs(
    reach: int,
    end_price: float,
    first: int,
    stop: int,
    templates: Floats,
    barriers: Floats,
    values: Floats,
    weights: Floats,
    escapes: Floats,
    bends: Floats,
    costs: Floats,
) -> None:
    channels, count = values.shape
    columns = barriers.shape[1]
    width = 2 * reach + 1
    # The last row's totals and this one's lie between stretches of padding, so that a move from outside needs no test
    totals = np.full((2, (width + MOVES) * WIDTH), 1e30, np.float32)
    inset = MOVES - COLUMNS
    for block in range(first, stop):
        for row in range(count):
            before = totals[1 - row % 2]
            here = totals[row % 2]
            price = end_price if row == 0 or row == count - 1 else 0.0
            for k in range(width):
                column = COLUMNS * row + k
                escape = load(barriers, (block * columns + column) * WIDTH) + escapes[row]
                misfit = escape * 0
                for channel in range(channels):
                    gap = (
                        load(templates, ((block * channels + channel) * columns + column) * WIDTH)
                        - values[channel, row]
                    )
                    misfit = misfit + gap * gap * weights[channel, row]
                total = if_below(misfit, escape, misfit, escape) + price * abs(k - reach)
                if row:
                    least = load(before, k * WIDTH) + bends[0]
                    for move in range(1, MOVES):
                        other = load(before, (k + move) * WIDTH) + bends[move]
                        least = if_below(other, least, other, least)
                    total = total + least
                store(here, (inset + k) * WIDTH, total)
        least = load(here, inset * WIDTH)
        for k in range(1, width):
            other = load(here, (inset + k) * WIDTH)
            least = if_below(other, least, other, least)
        store(costs, block * WIDTH, least)
