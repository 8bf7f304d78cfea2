"""The mean beats as tables: those of the groups, and those over time and by heart rate."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._reading import Record
from .._result import BeatAverage
from .._result_files import TREND_COLUMNS, TREND_MEAN_COLUMNS
from .._trends import Trend, mean_trend
from .folders import FORMAT_VERSION
from .measures import GROUP_MEASURES, MORE_MEASURES, as_cells, group_measures, lead_cells, rounded
from .tables import as_text, write_csv

TREND, TREND_MEANS = "trend.csv", "trend_mean.csv"
_BY = {"minutes": "time_s", "bpm": "heart_rate_bpm"}


def mean_rows(record: Record, average: BeatAverage) -> Iterator[list[Any]]:
    """The cells of `MEAN_COLUMNS`, for each group, lead and time."""
    times = [f"{time:.6f}" for time in average.time.tolist()]
    for at in np.ndindex(average.means.shape[:2]):
        curves = [values[at].tolist() for values in (average.means, average.lower, average.upper, average.euclidean)]
        start = [at[0], as_text(record.leads[at[1]]), as_text(record.units[at[1]])]
        for time, support, *values in zip(times, average.support[at].tolist(), *curves, strict=True):
            yield [*start, time, *(f"{value:.7g}" if value == value else "" for value in values), support]


def write_trends(folder: Path, record: Record, average: BeatAverage, every: Mapping[str, float]) -> list[str]:
    """Write group 0's trend for each of `every`, which are arguments of `mean_trend`, and return the files' names."""
    trends: dict[str, Trend] = {}
    for name, width in every.items():
        try:
            trends[_BY[name]] = mean_trend(average, **{name: width})  # type: ignore[arg-type]
        except ValueError as error:  # the rest of the result stands
            warnings.warn(f"no trend: {error}", stacklevel=2)
    if not trends:
        return []
    rows = []
    for by, trend in trends.items():
        offset = record.first / record.fs if by == "time_s" else 0
        for place, group in enumerate(group_measures(trend.average, record.leads)):
            start, stop = (rounded(offset + bound[place]) for bound in (trend.start, trend.stop))
            cells, leads = as_cells(group), lead_cells(group, record.leads, record.units)
            if cells["t_end_ms"] is not None and cells["t_end_uncertainty_ms"] is None:  # carried, with its doubt
                cells["t_end_uncertainty_ms"] = rounded(1000 * average.wave_uncertainty["t_end"][0])
            measures = map(cells.get, (*GROUP_MEASURES, *MORE_MEASURES))
            rows.append(
                [by, place, start, stop, trend.average.counts[place], *measures, FORMAT_VERSION, *leads.values()]
            )
    write_csv(folder / TREND, [*TREND_COLUMNS, *GROUP_MEASURES, *MORE_MEASURES, "format_version", *leads], rows)
    means = ([by, *row] for by, trend in trends.items() for row in mean_rows(record, trend.average))
    write_csv(folder / TREND_MEANS, TREND_MEAN_COLUMNS, means)
    return [TREND, TREND_MEANS]
