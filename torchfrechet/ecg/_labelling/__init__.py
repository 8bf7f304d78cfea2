"""From a record's tracing to the class of each beat, and to the stretches of atrial fibrillation."""

from .features import Features, describe
from .labels import (
    RHYTHMS,
    Labelled,
    check_given,
    commonest_labels,
    find_fibrillation,
    find_labels,
    label_beats,
    most_probable,
    score_beats,
    with_fibrillation,
    with_given_labels,
    with_given_rhythms,
)
from .network import DILATIONS, LABELS, WEIGHTS_FILE, BeatNetwork, labeller_version, load_network, save_network
from .rhythm import N_SIGNS, without_fibrillating_p
from .stretch import Stretch, cut_stretch, stretches

__all__ = [
    "DILATIONS",
    "LABELS",
    "N_SIGNS",
    "RHYTHMS",
    "WEIGHTS_FILE",
    "BeatNetwork",
    "Features",
    "Labelled",
    "Stretch",
    "check_given",
    "commonest_labels",
    "cut_stretch",
    "describe",
    "find_fibrillation",
    "find_labels",
    "label_beats",
    "labeller_version",
    "load_network",
    "most_probable",
    "save_network",
    "score_beats",
    "stretches",
    "with_fibrillation",
    "with_given_labels",
    "with_given_rhythms",
    "without_fibrillating_p",
]
