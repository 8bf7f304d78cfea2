"""The measurements under the names, and in the units, that they have in files."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._measuring import WAVES
from .._reading import short_name
from .._result import BeatAverage
from .._result_files import BEAT_COLUMNS
from .._trends import qt_slope
from .tables import as_text

_INTERVALS = {name: f"{name}_ms" for name in ("rr", "pr", "qrs", "qt", "qtc")}
_KEYS = _INTERVALS | {"sdqt": "sdqt_ms", "qtvi": "qtvi", "stv": "stv_ms"} | {name: f"{name}_ms" for name in WAVES}
_FORMULAS = {name: f"qtc_{name}_ms" for name in ("bazett", "framingham")}
GROUP_MEASURES = ("heart_rate_bpm", *_KEYS.values(), "unmeasured")
MORE_MEASURES = (
    *_FORMULAS.values(),
    "coupling_interval_ms",
    *(f"{name}_axis_deg" for name in ("p", "qrs", "t")),
    *(f"{name}_uncertainty_ms" for name in WAVES),
)
SLOPE_COLUMNS = ("qt_rr_slope", "qt_rr_slope_error", "qt_rr_lag_s")
BEAT_MEASURES = (*_INTERVALS.values(), "unmeasured")
SPAN_COLUMNS = ("span_start_s", "span_stop_s")
_LABELLING = ("label", "rhythm", "unlabelled", "model_label", "model_rhythm")
BEAT_TABLE = (*BEAT_COLUMNS, *BEAT_MEASURES, *_LABELLING, *SPAN_COLUMNS)
_DECIMALS = 2  # a mouse's QT varies by tenths of a millisecond
_DIGITS = 4  # of an amplitude, whose unit may be any


def group_measures(average: BeatAverage, leads: Sequence[str]) -> list[dict[str, Any]]:
    """Each group's measurements. A single value is None where there is none, and `unmeasured` has the reason."""
    values, reasons = average.intervals | average.variability | average.waves, average.unmeasured
    coupling, qtc = average.coupling_interval, average.qtc
    early = np.isfinite(coupling)
    found = {"heart_rate_bpm": np.where(early, np.nan, 60 / values["rr"])}
    found |= {key: values[name] * (1000 if key.endswith("_ms") else 1) for name, key in _KEYS.items()}
    more = {key: 1000 * qtc[name] for name, key in _FORMULAS.items()} | {"coupling_interval_ms": 1000 * coupling}
    why = {key: reasons[name] for name, key in _KEYS.items()} | dict.fromkeys(_FORMULAS.values(), reasons["qtc"])
    why["heart_rate_bpm"] = np.where(early, "early beats", reasons["rr"])
    why["coupling_interval_ms"] = np.full(len(early), "not early")
    axes = average.axes(leads)
    uncertainty = average.wave_uncertainty
    amplitudes = average.amplitudes
    noise = average.noise
    groups = []
    for group in range(len(average.means)):
        first, later = ({key: rounded(value[group]) for key, value in part.items()} for part in (found, more))
        groups.append(
            {
                **first,
                "unmeasured": {key: str(why[key][group]) for key, value in (first | later).items() if value is None},
                **later,
                "axes_deg": {name: rounded(degrees[group]) for name, degrees in axes.items()},
                "uncertainty_ms": {name: rounded(1000 * spread[group]) for name, spread in uncertainty.items()},
                "amplitudes": {name: _heights(heights[group]) for name, heights in amplitudes.items()},
                "noise": _heights(noise[group]),
            }
        )
    return groups


def slope_measures(average: BeatAverage, group: int) -> dict[str, Any]:
    """What `qt_slope` finds."""
    found = qt_slope(average, group)
    slope, error = (rounded(value, 4) for value in (found.slope, found.error))
    return {"slope": slope, "slope_error": error, "lag_s": rounded(found.lag), "unmeasured": found.reason}


def as_cells(group: Mapping[str, Any]) -> dict[str, Any]:
    """A group of a summary of any version, with its nested values under the names of a table's columns."""
    slope = dict(group.get("qt_rr", {}))
    reasons = dict(group.get("unmeasured", {"all": "made by a version that measured nothing"}))
    if reason := slope.pop("unmeasured", ""):
        reasons["qt_rr_slope" if slope["slope"] is None else "qt_rr_lag_s"] = reason
    return {
        **group,
        **{f"{name}_axis_deg": value for name, value in group.get("axes_deg", {}).items()},
        **{f"{name}_uncertainty_ms": value for name, value in group.get("uncertainty_ms", {}).items()},
        **{f"qt_rr_{name}": value for name, value in slope.items()},
        "unmeasured": in_one_cell(reasons),
    }


def lead_cells(group: Mapping[str, Any], leads: Sequence[str], units: Sequence[str]) -> dict[str, float | None]:
    """A group's amplitudes and noise under names such as `r_v5_mv`. Uncalibrated ones never share a column with mV."""
    heights = group["amplitudes"] | {"noise": group["noise"]} if "amplitudes" in group else {}
    names = [as_text(short_name(lead) or lead).lower().replace(" ", "_") for lead in leads]  # one for all spellings
    names = [f"{name}-{names[:row].count(name) + 1}" if name in names[:row] else name for row, name in enumerate(names)]
    return {
        f"{wave}_{name}_{'mv' if unit == 'mV' else 'raw'}": values[row]
        for row, (name, unit) in enumerate(zip(names, units, strict=True))
        for wave, values in heights.items()
    }


def beat_measures(average: BeatAverage) -> Iterator[list[Any]]:
    """Each beat's `BEAT_MEASURES`, as cells of a table."""
    values, reasons = average.beat_intervals, average.beat_unmeasured
    table = 1000 * np.stack([values[name] for name in _INTERVALS], 1)
    complete = np.isfinite(table).all(1)
    for beat, (row, whole) in enumerate(zip(table.round(_DECIMALS), complete, strict=True)):
        if whole:
            yield [*row.tolist(), ""]
        else:
            unmeasured = {key: str(reasons[name][beat]) for name, key in _INTERVALS.items() if reasons[name][beat]}
            yield [*map(rounded, row.tolist()), in_one_cell(unmeasured)]


def in_one_cell(unmeasured: Mapping[str, str]) -> str:
    """Such as `pr_ms: no P wave | qt_ms qtc_ms: flat T wave`."""
    keys: dict[str, list[str]] = {}
    for key, reason in unmeasured.items():
        keys.setdefault(reason, []).append(key)
    return " | ".join(f"{' '.join(names)}: {reason}" for reason, names in keys.items())


def rounded(value: float, decimals: int = _DECIMALS) -> float | None:
    """None for NaN."""
    return round(float(value), decimals) if math.isfinite(value) else None


def _heights(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None for value in values.tolist()]
