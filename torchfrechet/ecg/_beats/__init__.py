"""From a signal to the places and shapes of its beats, and the cleaning of beats that have been cut."""

from .artefact import PAUSE
from .cleaning import drop_artefacts, observed_mean, observed_median, observed_sum, settle_groups, spread_over
from .detection import detect_beats, noise_signs
from .faults import find_clipped
from .grouping import by_size, main_sources, split_by_label
from .leads import screen_channels
from .locating import Located, locate_beats
from .plausibility import SignalWarning
from .trace import Tracing

__all__ = [
    "PAUSE",
    "Located",
    "SignalWarning",
    "Tracing",
    "by_size",
    "detect_beats",
    "drop_artefacts",
    "find_clipped",
    "locate_beats",
    "main_sources",
    "noise_signs",
    "observed_mean",
    "observed_median",
    "observed_sum",
    "screen_channels",
    "settle_groups",
    "split_by_label",
    "spread_over",
]
