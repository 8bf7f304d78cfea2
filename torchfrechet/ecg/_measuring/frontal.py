"""What the limb leads show of the frontal plane: the waves' axes, and whether the arm electrodes were swapped."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._aligned import AlignedBeats
from .._reading import short_name
from .amplitudes import between, levelled, wave_spans

# Each limb lead's view of the heart vector (leftwards, downwards). Augmented leads are √3/2 as sensitive as the rest.
_LIMB_LEADS = {
    name: gain * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    for gain, leads in (
        (1, {"i": 0, "ii": 60, "iii": 120}),
        (np.sqrt(3) / 2, {"avr": -150, "-avr": 30, "avl": -30, "avf": 90}),
    )
    for name, degrees in leads.items()
}
_LEFT_CHEST = ("v5", "v6")  # they look from the left, as lead I does, and do not depend on which arm is which
_REVERSED = -0.25  # the agreement, from -1 to 1, under which lead I is upside down. It is seldom under 0.25 otherwise


def measure_axes(average: AlignedBeats, waves: Mapping[str, np.ndarray], leads: Sequence[str]) -> dict[str, np.ndarray]:
    """`(groups,)` for each wave: the mean direction of the heart vector, in degrees from lead I towards the feet.

    The QRS axis comes from each lead's net deflection, its highest point less its deepest, as a reader takes it. By
    area, the wide S wave of a right bundle branch block would decide. In the P and T waves each moment counts by
    the vector's squared length.
    """
    names = _plain_names(leads, average.means.shape[1])
    axes = {name: np.full(len(average.means), np.nan) for name in ("p", "qrs", "t")}
    for group in range(len(average.means)):
        mean = levelled(average, waves, group)
        for name, span in wave_spans(waves, group).items():
            wave = between(mean, average.time, *span)
            if name == "qrs":
                wave = wave.max(1, keepdims=True).clip(min=0) + wave.min(1, keepdims=True).clip(max=0)
            vector = _frontal(wave, names)
            left, down = vector @ np.hypot(*vector)
            axes[name][group] = np.degrees(np.arctan2(down, left))
    return axes


def arms_swapped(average: AlignedBeats, waves: Mapping[str, np.ndarray], leads: Sequence[str]) -> bool:
    """Whether lead I is upside down, over the waves of the largest group.

    A heart's waves point to the left, and lead I resembles the left chest leads. Both count, since a right axis breaks
    the first rule and a rotated heart the second.
    """
    names = _plain_names(leads, average.means.shape[1])
    group = int(average.counts.argmax())
    mean = levelled(average, waves, group)
    agreements = []
    for span in wave_spans(waves, group).values():
        wave = between(mean, average.time, *span)
        vector = _frontal(wave, names)
        left = wave[names.index("i")] if "i" in names else vector[0]
        chest = wave[np.isin(names, _LEFT_CHEST) & np.isfinite(wave).all(1)]
        # Without the chest, a lead I that is small beside the whole vector says little.
        size = np.linalg.norm(left if len(chest) else vector)
        if size > 0 and np.isfinite(left).all():
            references = [one for one in (np.hypot(*vector), chest.sum(0)) if np.linalg.norm(one) > 0]
            agreements += [left @ one / (size * np.linalg.norm(one) * len(references)) for one in references]
    return bool(sum(agreements) / 3 < _REVERSED)  # a wave that is not marked counts as 0


def _frontal(curves: np.ndarray, names: list[str]) -> np.ndarray:
    """The heart vector, `(2, samples)`, by least squares from the limb leads that are observed; NaN if under two."""
    views = np.array([_LIMB_LEADS.get(name, (0, 0)) for name in names], float)
    seen = np.isfinite(curves).all(1) & views.any(1)
    if seen.sum() < 2 or np.linalg.matrix_rank(views[seen]) < 2:
        return np.full((2, curves.shape[1]), np.nan)
    return np.linalg.pinv(views[seen]) @ curves[seen]


def _plain_names(leads: Sequence[str], count: int) -> list[str]:
    """Such as "avf" for "Lead aVF" or "ECG AVF"."""
    if isinstance(leads, str) or not all(isinstance(name, str) for name in leads) or len(leads) != count:
        raise ValueError(f"leads must list a name for each of the {count} leads, such as 'aVF', got {leads!r}")
    return [short_name(name) for name in leads]
