"""Mean beats as the rows of a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._reading import Record
from .._result import BeatAverage
from .tables import as_text


def mean_rows(record: Record, average: BeatAverage) -> Iterator[list[Any]]:
    """The cells of `MEAN_COLUMNS`, for each group, lead and time."""
    times = [f"{time:.6f}" for time in average.time.tolist()]
    for at in np.ndindex(average.means.shape[:2]):
        curves = [values[at].tolist() for values in (average.means, average.lower, average.upper, average.euclidean)]
        start = [at[0], as_text(record.leads[at[1]]), as_text(record.units[at[1]])]
        for time, support, *values in zip(times, average.support[at].tolist(), *curves, strict=True):
            yield [*start, time, *(f"{value:.7g}" if value == value else "" for value in values), support]
