"""From a record's tracing to the class of each beat, and to the stretches of atrial fibrillation."""

from .features import Features, describe
from .labels import (
    RHYTHMS,
    Labelled,
    check_given,
    commonest_labels,
    decide,
    find_labels,
    judge,
    label_beats,
    mean_classes,
    told_intervals,
    why_unlabelled,
    with_given_labels,
    with_given_rhythms,
)
from .network import DILATIONS, LABELS, WEIGHTS_FILE, BeatNetwork, labeller_version, load_network, save_network
from .rhythm import N_SIGNS, without_fibrillating_p
from .stretch import TIME, Stretch, cut_stretch, stretches

__all__ = [
    "DILATIONS",
    "LABELS",
    "N_SIGNS",
    "RHYTHMS",
    "TIME",
    "WEIGHTS_FILE",
    "BeatNetwork",
    "Features",
    "Labelled",
    "Stretch",
    "check_given",
    "commonest_labels",
    "cut_stretch",
    "decide",
    "describe",
    "find_labels",
    "judge",
    "label_beats",
    "labeller_version",
    "load_network",
    "mean_classes",
    "save_network",
    "stretches",
    "told_intervals",
    "why_unlabelled",
    "with_given_labels",
    "with_given_rhythms",
    "without_fibrillating_p",
]
