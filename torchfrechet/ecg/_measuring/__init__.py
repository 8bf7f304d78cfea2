"""From mean beats to numbers: the waves' boundaries, intervals, heights and axes, and how far to trust them."""

from . import wave_network
from .amplitudes import AMPLITUDES, measure_amplitudes
from .beats import carry, measure_beats, timing_weights
from .frontal import arms_swapped, measure_axes
from .intervals import QTC_FORMULA, corrected_qt, coupling_intervals, measure_means, preceding_intervals
from .marker import mark_waves
from .marks import WAVES, Marks, Measured, check_waves, in_order, in_window, with_given, without_p
from .quality import beat_variance, flag_leads, residual_noise
from .rate import Rate, measure_rate
from .variability import measure_variability, steady_beats

__all__ = [
    "AMPLITUDES",
    "QTC_FORMULA",
    "WAVES",
    "Marks",
    "Measured",
    "Rate",
    "arms_swapped",
    "beat_variance",
    "carry",
    "check_waves",
    "corrected_qt",
    "coupling_intervals",
    "flag_leads",
    "in_order",
    "in_window",
    "mark_waves",
    "measure_amplitudes",
    "measure_axes",
    "measure_beats",
    "measure_means",
    "measure_rate",
    "measure_variability",
    "preceding_intervals",
    "residual_noise",
    "steady_beats",
    "timing_weights",
    "wave_network",
    "with_given",
    "without_p",
]
