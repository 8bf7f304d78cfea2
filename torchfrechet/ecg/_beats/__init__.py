"""From a signal to its beats: cleaning, detection, grouping and cutting."""

from .cleaning import observed_mean, observed_median, observed_sum, spread_over
from .cutting import Beats, check_window, cut_beats
from .detection import detect_beats, noise_signs
from .leads import screen_channels
from .plausibility import SignalWarning
from .trace import Tracing

__all__ = [
    "Beats",
    "SignalWarning",
    "Tracing",
    "check_window",
    "cut_beats",
    "detect_beats",
    "noise_signs",
    "observed_mean",
    "observed_median",
    "observed_sum",
    "screen_channels",
    "spread_over",
]
