"""What the cheapest paths from one curve to many templates cost, without the paths.

Templates lie side by side in memory, so that one vector instruction serves many. `best_paths` is the kernel's twin.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..warps import lanes, launch
from .groups import CHUNK_SAMPLES
from .path import COLUMNS, MOVES, PathColumns, PathRows, best_paths


class PathCosts:
    """For paths that stay within the margin of these `columns` from no warp."""

    def __init__(self, columns: PathColumns, *, compiled: bool) -> None:
        self.columns = columns
        self.compiled = compiled
        self.blocks = [_side_by_side(part) for part in (columns.values, columns.barriers)] if compiled else []

    def of_all(self, curve: PathRows, prices: Tensor) -> Tensor:
        """`(templates,)`, for one curve and one row of `best_paths`' prices."""
        count = len(self.columns.values)
        if not self.compiled:
            chunks = torch.arange(count, device=prices.device).split(CHUNK_SAMPLES // self.columns.values.shape[-1])
            return torch.cat([self.paths(curve, prices, templates)[1] for templates in chunks])
        from .path_lanes import least_costs  # this loads numba

        costs = prices.new_empty(len(self.blocks[0]), lanes().WIDTH)
        bends = prices[0] * (torch.arange(MOVES, 0, -1).to(prices) / COLUMNS).log().square()
        work = partial(least_costs, self.columns.margin, float(prices[1]))
        launch(work, self.blocks[0].numel(), *self.blocks, *(part[0] for part in curve), bends, costs)
        return costs.flatten()[:count]

    def paths(self, curve: PathRows, prices: Tensor, templates: Tensor) -> tuple[Tensor, Tensor]:
        """By how many columns the paths to these `templates` move each row, and their costs."""
        straight = COLUMNS * torch.arange(curve.values.shape[-1], device=prices.device)[None]
        pairs = torch.stack([torch.zeros_like(templates), templates], 1)
        given = curve, self.columns, pairs, prices.expand(len(pairs), 2), straight, self.columns.margin
        paths, costs = best_paths(*given, compiled=self.compiled)
        return paths - straight, costs


def _side_by_side(values: Tensor) -> Tensor:
    """`(templates, ...)` as `(blocks, ..., WIDTH)`."""
    width = lanes().WIDTH
    return pad(values.movedim(0, -1), (0, -len(values) % width)).unflatten(-1, (-1, width)).movedim(-2, 0).contiguous()
