"""From the network's output to each beat's label and rhythm, and to the class of mean that it may join."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.ndimage import binary_closing, uniform_filter1d

from .._aligned import AlignedBeats
from .._beats import PAUSE, Located, Tracing
from .._signal import Progress
from .features import FLUTTER_FEATURE, describe
from .network import LABELS, BeatNetwork, load_network, shipped_network
from .rhythm import N_SIGNS, episodes, is_regular
from .stretch import cut_stretch, running_quantile, shifted, stretches

RHYTHMS = ("fibrillation", "other")

_N, _S, _V, _Q = range(len(LABELS))
_REFRACTORY = 0.3  # s after a beat at an ordinary rate, in which the ventricles do not beat again
_ON_TIME = 0.12  # of the usual RR, by which a sinus interval may differ from it
# Where the beats around one have on average this chance of being artefact, it is not believed to be ectopic.
_TURMOIL, _AROUND = 0.04, 31
_PLAIN = 0.01  # unless its own chance of being artefact is under this
_ISLAND = 4  # beats: so few between two that are Q do not make a stretch that can be analysed
_RUN_STEP = 1.1  # the least ratio of two intervals in a row with which an atrial run starts or ends
_RUN_BREAK = 10  # beats called N without such a step, across which a run goes on
_SURE = 0.8  # the chance of being S that is believed even without such a step
_MOSTLY = 0.25  # the mean chance of being S, over the beats around one, that makes a run rather than a single beat
_TWO_TO_ONE = 0.5  # s between beats, at the most, when every second flutter wave is conducted
_LEANING = 0.8  # log odds in favour of fibrillation, which the networks are slow to see in a new patient
_VOTE = 0.5  # the power of its shape's odds of being ventricular, by which a beat's own odds are multiplied
_IN_A_RUN = 2.0  # beside a beat that is surely ventricular, a beat's own odds grow by so many times themselves
_SUSPECT = 0.1  # the chance of being ventricular from which a beat stays out of a mean of other beats


class Labelled(NamedTuple):
    """`(beats,)` each."""

    labels: np.ndarray
    reasons: np.ndarray  # why the label is Q, or ""


def judge(
    tracing: Tracing, network: BeatNetwork | None = None, progress: Progress = None, *, one_shape: bool = False
) -> Tracing:
    """The tracing with each beat's `chances` and `fibrillation`, by the shipped network or by this one.

    If the beats have `one_shape` and none is early or late, all are normal. That spares most short strips the network.
    """
    if one_shape and network is None and _keeps_time(tracing.rr):
        return replace(tracing, chances=np.eye(len(LABELS), dtype=np.float32)[np.full(len(tracing.rr), _N)])
    network, count = network or shipped_network(), len(tracing.times)
    chances, log_odds = np.empty((count, len(LABELS)), np.float32), np.full(count, -np.inf, np.float32)
    for rows in stretches(count):
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            features = describe(cut_stretch(tracing, rows), network.registration)
            leads, seen, beats = (torch.from_numpy(part)[None].to(network.rhythm.device) for part in features)
            logits, odds = network(leads, seen, beats, beats[..., :N_SIGNS], _LEANING)
        shown = np.asarray(features.seen.any(1))
        chances[rows] = logits[:, 0].float().softmax(2).mean(0).numpy(force=True) * shown[:, None]
        # Flutter that is conducted two to one looks like a run of early beats, but for the waves between them.
        flutter, early = (
            uniform_filter1d(one, _RUN_BREAK + 1) for one in (features.beats[:, FLUTTER_FEATURE], chances[rows, _S])
        )
        fast = running_quantile(np.nan_to_num(tracing.rr[rows]), 0.5, _RUN_BREAK + 1) < _TWO_TO_ONE
        _not_early(chances[rows], (flutter > 0) & (early > _MOSTLY) & fast)
        if not is_regular(tracing.rr[rows]):
            log_odds[rows] = odds[:, 0].float().mean(0).numpy(force=True) * shown
        if progress:
            progress(rows.stop / count)
    return replace(tracing, chances=chances, fibrillation=episodes(log_odds))


def _keeps_time(rr: np.ndarray) -> bool:
    """Whether every interval is known, and about as long as the one before. The rate may drift with breathing."""
    return bool(len(rr) > 2 and np.abs(np.diff(np.log(rr[1:]))).max() < _ON_TIME)


def decide(tracing: Tracing) -> Labelled:
    """The label of every beat of a tracing that has been judged: the most probable one that the rhythm allows."""
    assert tracing.chances is not None
    chances = _with_votes(tracing)
    if tracing.paced is not None:
        chances[tracing.paced] = np.eye(len(LABELS))[_N]
    # Artefact comes in bursts, and the network takes some of each burst for ectopic beats.
    turmoil = uniform_filter1d(chances[:, _Q], _AROUND, mode="constant") > _TURMOIL
    turmoil &= chances[:, _Q] > _PLAIN
    false = _splits_an_interval(tracing.rr) & ~tracing.fibrillation & (shifted(chances.argmax(1), 1) != _V)
    false |= chances.argmax(1) == _Q
    # No beat is early in fibrillation, nor can one be called so after a false one.
    on_time = tracing.fibrillation | np.r_[False, false[:-1]]
    _not_early(chances, on_time)
    best = np.where(false, _Q, chances.argmax(1))
    best[_inside_atrial_runs(best == _S, tracing.rr) & (best == _N) & ~on_time] = _S
    best[_gradual_rows(best == _S, tracing.rr, chances[:, _S])] = _N
    # What borders on a stretch without distinct beats is likely to be a part of it.
    hidden = np.r_[False, np.isnan(tracing.rr[1:]), False]
    unclear = (turmoil | hidden[:-1] | hidden[1:]) & (best != _N)
    causes = {"incomplete": ~chances.any(1), "unanalysed": unclear, "artefact": best == _Q}
    reasons = np.select(list(causes.values()), list(causes), "")
    return Labelled(np.where(reasons == "", np.array(LABELS)[best], "Q"), reasons)


def _not_early(chances: np.ndarray, beats: np.ndarray) -> None:
    """In place: add these beats' chance of being S to that of being N."""
    chances[beats, _N] += chances[beats, _S]
    chances[beats, _S] = 0


def _rows(flags: np.ndarray) -> np.ndarray:
    """`(rows, 2)`: where each unbroken row of flagged beats starts, and the beat after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _gradual_rows(early: np.ndarray, rr: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """`(beats,)`: the rows of `early` beats that are nowhere sure, and neither start nor end with a step in rate."""
    (first, stop), padded = _rows(early).T, np.r_[np.nan, rr, np.nan]
    steps = np.fmax(padded[first] / rr[first], padded[stop + 1] / rr[stop - 1])
    sure, gradual = np.r_[0, np.cumsum(chances > _SURE)], np.zeros(len(rr), bool)
    gradual[early] = np.repeat(~(steps > _RUN_STEP) & (sure[stop] == sure[first]), stop - first)
    return gradual


def _with_votes(tracing: Tracing) -> np.ndarray:
    """A copy of the chances, in which that of being ventricular leans towards the shape's and the neighbours'."""
    assert tracing.chances is not None
    chances, own = tracing.chances.copy(), tracing.chances[:, _V]
    chances[:, _V] *= 1 + _IN_A_RUN * np.maximum(shifted(own, -1), shifted(own, 1))
    if tracing.shapes is not None:
        places = tracing.shapes + 1
        shares = (np.bincount(places, own) / np.bincount(places).clip(1)).clip(0.03, 0.97)
        chances[:, _V] *= np.where(places > 0, (shares / (1 - shares))[places] ** _VOTE, 1)
    return chances


def _inside_atrial_runs(early: np.ndarray, rr: np.ndarray) -> np.ndarray:
    """`(beats,)`: the few beats between two rows of `early` ones that keep their pace. A run ends with a pause."""
    inside = np.zeros(len(rr), bool)
    rows = _rows(early)
    lengths = rows[:, 1] - rows[:, 0]
    for row in np.flatnonzero((rows[1:, 0] - rows[:-1, 1] <= _RUN_BREAK) & (lengths[1:] + lengths[:-1] > 2)):
        (first, stop), (second, end) = rows[row : row + 2]
        pace = max(np.median(rr[first:stop]), np.median(rr[second:end]))
        inside[stop:second] = rr[stop : second + 1].max() < _RUN_STEP * pace
    return inside


def _splits_an_interval(rr: np.ndarray) -> np.ndarray:
    """`(beats,)`: whether a detection lies between two beats that keep their time, too near one to be a beat."""
    after, usual = np.r_[rr[1:], np.nan], running_quantile(np.nan_to_num(rr), 0.5, 9)
    return np.asarray((np.minimum(rr, after) < _REFRACTORY) & (np.abs(rr + after - usual) < _ON_TIME * usual))


def mean_classes(tracing: Tracing) -> np.ndarray:
    """`(beats,)`: the label of the means that each of the record's beats may join, or `""` for none.

    A ventricular beat does more harm in a normal mean than a normal beat does by its absence.
    """
    if tracing.chances is None:
        return np.full(len(tracing.chosen), "N")
    labels = decide(tracing).labels
    suspect = (labels != "V") & (tracing.chances[:, _V] > _SUSPECT)
    if tracing.paced is not None:
        suspect &= ~tracing.paced
    return np.where(suspect | (labels == "Q"), "", labels)[tracing.chosen]


def told_intervals(tracing: Tracing, given_labels: np.ndarray | None = None) -> np.ndarray:
    """The tracing's `rr`, with NaN also around each beat that the model doubts and the user has not labelled."""
    if tracing.chances is None:
        return tracing.rr
    doubted = np.isin(decide(tracing).reasons, ["artefact", "unanalysed"])
    if given_labels is not None:
        doubted[tracing.chosen[~np.isin(given_labels, ["", "Q"])]] = False
    doubted |= binary_closing(doubted, np.ones(_ISLAND + 1))
    # A quiet stretch is a pause even if the beats around it are false: it is then longer still.
    return np.where((doubted | np.r_[False, doubted[:-1]]) & ~(tracing.rr > PAUSE), np.nan, tracing.rr)


def find_labels(average: AlignedBeats, network: BeatNetwork | None = None) -> Labelled:
    """The labels of the model that the record was averaged with, or else of this network."""
    if reason := why_unlabelled(average):
        return Labelled(np.full(len(average.peaks), "Q"), np.full(len(average.peaks), reason))
    assert average.tracing is not None
    tracing = average.tracing
    if network or tracing.chances is None:  # release 0.3.0 stored no chances
        tracing = replace(tracing, chances=judge(tracing, network).chances)
    return Labelled(*(column[tracing.chosen] for column in decide(tracing)))


def label_beats(average: AlignedBeats, weights: str | os.PathLike[str]) -> np.ndarray:
    """Label a record's beats with a classifier that you have trained, as `average.labels` does with the shipped one.

    Args:
        average: What `average_beats` gave.
        weights: The `weights.npz` that a run of `configs/classifier_shipped.yaml` wrote.

    Returns:
        `(beats,)` `"N"`, `"S"`, `"V"` or `"Q"`, which `average.with_labels` takes.
    """
    return find_labels(average, load_network(Path(weights))).labels


def why_unlabelled(record: Located | AlignedBeats) -> str:
    """Why the model labels none of a record's beats, or `""`."""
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


def with_given_rhythms(tracing: Tracing, rhythms: np.ndarray) -> Tracing:
    """The tracing with the user's `rhythms`, `(beats,)`. A beat whose entry is `""` keeps the rhythm that it has."""
    fibrillation, given = tracing.fibrillation.copy(), rhythms != ""
    fibrillation[tracing.chosen[given]] = rhythms[given] == RHYTHMS[0]
    return replace(tracing, fibrillation=fibrillation)


def commonest_labels(labels: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    """`(count,)`: the label that most beats of each group have."""
    votes = [np.bincount(group[(group >= 0) & (labels == label)], minlength=count) for label in LABELS]
    return np.array(LABELS)[np.argmax(votes, axis=0)]
