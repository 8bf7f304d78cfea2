"""The intervals of each group's mean, and of every beat, to which its warp carries the mean's marks."""

from collections.abc import Mapping

import numpy as np

from .._aligned import AlignedBeats
from .._arrays import chunks, release
from .marks import Measured

QTC_FORMULA = "Fridericia"
SPANS = {"pr": ("p_onset", "qrs_onset"), "qrs": ("qrs_onset", "qrs_end"), "qt": ("qrs_onset", "t_end")}


def preceding_intervals(average: AlignedBeats) -> np.ndarray:
    """`(beats,)` seconds since the beat before."""
    return np.diff(average.origins, prepend=np.nan) / average.fs if average.rr is None else average.rr.astype(float)


def measure_means(average: AlignedBeats, waves: Measured) -> Measured:
    """RR, PR, QRS, QT and QTc of each group. An interval inherits the reason of a mark that it lacks."""
    rr, groups = preceding_intervals(average), []
    for group in range(len(average.means)):
        marks, own = waves.of_group(group), rr[(average.group == group) & np.isfinite(rr)]
        found: dict[str, float | str] = {"rr": float(np.median(own)) if len(own) else "no beat follows another"}
        for name, (first, last) in SPANS.items():
            start, end = marks[first], marks[last]
            found[name] = start if isinstance(start, str) else end if isinstance(end, str) else end - start
        qt, usual = found["qt"], found["rr"]
        found["qtc"] = qt if isinstance(qt, str) else usual if isinstance(usual, str) else qt / np.cbrt(usual)
        groups.append(found)
    return Measured.from_groups(groups)


def measure_beats(average: AlignedBeats, waves: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same for each beat, `(beats,)`."""
    names = sorted({name for span in SPANS.values() for name in span})
    carried = dict(zip(names, _carry(average, np.stack([waves[name] for name in names], axis=1)).T, strict=True))
    found = {"rr": preceding_intervals(average)} | {name: carried[b] - carried[a] for name, (a, b) in SPANS.items()}
    found["pr"][average.fibrillation] = np.nan
    return found | {"qtc": found["qt"] / np.cbrt(found["rr"])}


def _carry(average: AlignedBeats, marks: np.ndarray) -> np.ndarray:
    """`(beats, marks)` seconds from each beat's origin, from `(groups, marks)`; NaN where no lead shows the beat."""
    time, carried = average.time, np.full((len(average.group), marks.shape[1]), np.nan)
    places = np.interp(np.nan_to_num(marks), time, np.arange(len(time)))
    for rows in chunks(average.aligned):  # those of a long record lie on disk
        beats = rows.start + np.flatnonzero(average.group[rows] >= 0)
        place, marked = places[average.group[beats]], np.isfinite(marks[average.group[beats]])
        left = place.astype(int).clip(max=len(time) - 2)
        before, after = (average.positions[beats[:, None], left + side].astype(float) for side in (0, 1))
        seen = np.isfinite(average.aligned[beats[:, None], :, np.rint(place).astype(int)]).any(-1)
        carried[beats] = np.where(seen & marked, before + (place - left) * (after - before), np.nan)
        release(average.positions)
    return time[0] + carried * (time[-1] - time[0])
