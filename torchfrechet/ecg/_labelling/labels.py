"""Label every beat of a record, a stretch at a time, or say why a beat gets no label."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from .._aligned import AlignedBeats
from .._beats import Beats, Tracing
from .features import describe
from .network import LABELS, BeatNetwork, load_network, shipped_network
from .rhythm import episodes, is_regular, signs
from .stretch import cut_stretch, running_quantile, shifted, stretches

RHYTHMS = ("fibrillation", "other")

_N, _S, _V, _Q = range(len(LABELS))
_REFRACTORY = 0.3  # s after a beat at an ordinary rate, in which the ventricles do not beat again
_ON_TIME = 0.12  # of the usual RR, by which a sinus interval may differ from it


class Labelled(NamedTuple):
    """`(beats,)` each."""

    labels: np.ndarray
    reasons: np.ndarray  # why the label is Q, or ""


def with_fibrillation(beats: Beats, network: BeatNetwork | None = None) -> Tracing | None:
    """The record's tracing, with its fibrillating beats marked by the shipped network or by this one."""
    if beats.tracing is None or _why_not(beats):
        return beats.tracing
    return replace(beats.tracing, fibrillation=find_fibrillation(beats.tracing, network))


def with_given_rhythms(tracing: Tracing, rhythms: np.ndarray) -> Tracing:
    """The tracing with the user's `rhythms`, `(beats,)`. A beat whose entry is `""` keeps the rhythm that it has."""
    fibrillation, given = tracing.fibrillation.copy(), rhythms != ""
    fibrillation[tracing.chosen[given]] = rhythms[given] == RHYTHMS[0]
    return replace(tracing, fibrillation=fibrillation)


def find_fibrillation(tracing: Tracing, network: BeatNetwork | None = None) -> np.ndarray:
    """`(all beats,)` bool. Every average pays for this, so a stretch that keeps time is not looked at."""
    log_odds = np.full(len(tracing.times), -np.inf, np.float32)
    for rows in stretches(len(log_odds)):
        if not is_regular(tracing.rr[rows]):
            stretch, chosen = cut_stretch(tracing, rows), network or shipped_network()
            with torch.no_grad():
                found = chosen.fibrillation(torch.from_numpy(signs(stretch)).to(chosen.rhythm))
            log_odds[rows] = found.float().numpy(force=True) * stretch.seen.any(1)
    return episodes(log_odds)


def score_beats(tracing: Tracing, network: BeatNetwork) -> np.ndarray:
    """`(all beats, 4)`: the probability of each label, and 0 for all where no lead shows the beat."""
    chances = np.empty((len(tracing.times), len(LABELS)), np.float32)
    for rows in stretches(len(chances)):
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            features = describe(cut_stretch(tracing, rows), network.registration)
            logits = network(*(torch.from_numpy(part)[None].to(network.rhythm.device) for part in features))
        chances[rows] = logits[:, 0].float().softmax(2).mean(0).numpy(force=True) * features.seen.any(1, keepdims=True)
    false = _splits_an_interval(tracing.rr) & ~tracing.fibrillation & (shifted(chances.argmax(1), 1) != _V)
    chances[false] = np.eye(len(LABELS))[_Q]
    on_time = tracing.fibrillation | np.r_[False, false[:-1]]  # in fibrillation no beat is early
    chances[on_time, _N] += chances[on_time, _S]
    chances[on_time, _S] = 0
    return chances


def _splits_an_interval(rr: np.ndarray) -> np.ndarray:
    """`(beats,)`: whether a detection lies between two beats that keep their time, too near one of them to be a beat.

    Training meets too few of these for the network to learn that.
    """
    after, usual = np.r_[rr[1:], np.nan], running_quantile(np.nan_to_num(rr), 0.5, 9)
    return np.asarray((np.minimum(rr, after) < _REFRACTORY) & (np.abs(rr + after - usual) < _ON_TIME * usual))


def most_probable(chances: np.ndarray) -> Labelled:
    """From what `score_beats` gave."""
    reasons = np.select([~chances.any(1), chances.argmax(1) == _Q], ["incomplete", "artefact"], "")
    return Labelled(np.where(reasons == "", np.array(LABELS)[chances.argmax(1)], "Q"), reasons)


def find_labels(average: AlignedBeats, network: BeatNetwork | None = None) -> Labelled:
    """The model's labels, by the shipped network or by this one."""
    if reason := _why_not(average):
        return Labelled(np.full(len(average.peaks), "Q"), np.full(len(average.peaks), reason))
    assert average.tracing is not None
    return most_probable(score_beats(average.tracing, network or shipped_network())[average.tracing.chosen])


def label_beats(average: AlignedBeats, weights: str | os.PathLike[str]) -> np.ndarray:
    """Label a record's beats with a classifier that you have trained, as `average.labels` does with the shipped one.

    Args:
        average: What `average_beats` gave.
        weights: The `weights.npz` that a run of `configs/classifier_shipped.yaml` wrote.

    Returns:
        `(beats,)` `"N"`, `"S"`, `"V"` or `"Q"`, which `average.with_labels` takes.
    """
    return find_labels(average, load_network(Path(weights))).labels


def _why_not(record: Beats | AlignedBeats) -> str:
    if record.time_scale != 1:
        return "not a human heart"
    if record.doubt:
        return "signal in doubt"
    return "averaged by an earlier release" if record.tracing is None else ""


def check_given(kind: str, entries: ArrayLike, choices: tuple[str, ...], count: int) -> np.ndarray:
    """The user's label or rhythm, as `kind` says, for each of `count` beats, as a new array of strings."""
    given = np.array(entries, dtype=str)
    if given.shape != (count,):
        raise ValueError(f"{kind}s must have one entry for each of the {count} beats, got shape {given.shape}")
    if unknown := sorted(set(given.tolist()) - {*choices, ""}):
        raise ValueError(f"a {kind} must be one of {', '.join(choices)}, or '' for the model's, got {unknown[0]!r}")
    return given.astype(np.array(choices).dtype)


def with_given_labels(ours: Labelled, given: np.ndarray | None) -> Labelled:
    """The user's labels in place of ours. One that agrees with ours keeps our reason."""
    if given is None:
        return ours
    kept = (given == "") | (given == ours.labels)
    reasons = np.select([kept, given == "Q"], [ours.reasons, "given as Q"], "")
    return Labelled(np.where(kept, ours.labels, given), reasons)


def commonest_labels(labels: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    """`(count,)`: the label that most beats of each group have."""
    votes = [np.bincount(group[(group >= 0) & (labels == label)], minlength=count) for label in LABELS]
    return np.array(LABELS)[np.argmax(votes, axis=0)]
