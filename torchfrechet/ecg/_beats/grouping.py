"""Group beats by the shape of their QRS on all leads. Times and frequencies are on the heart's own clock."""

from dataclasses import dataclass

import numpy as np

from .._signal import MIN_BEATS
from .shapes import RATE, Shapes
from .trace import Sketch

MAX_GROUPS = 12

_SAMPLE = 300  # beats among which a new group's seed is sought
_MATCH, _LOOSEST = 0.9, 0.6  # correlation at which a beat matches a template, in a clean and in a noisy record
_ROUNDS = 3  # of matching beats to a template and making it anew, by when it has settled
_MERGE = 0.93  # correlation at which two templates are one shape
_UNIFORM, _SIZES = 0.95, 1.4  # the correlation, and the ratio of sizes, that breathing alone stays within
_TIE = 1.1  # an ectopic group comes before a normal one only if it is so many times as large, and larger by two beats


@dataclass(frozen=True)
class Grouping:
    """What grouping found. The arrays are `(beats,)`."""

    group: np.ndarray  # 0 for the largest group, or the first that was chosen; -1 for none
    lag: np.ndarray  # samples from the beat's peak to the point that matches its group's peak
    likeness: np.ndarray  # correlation with the nearest group's template
    size: np.ndarray  # of the QRS, in arbitrary units
    whole: np.ndarray  # whether any lead shows the QRS
    coherence: float  # power of the sum of all shapes as they were cut: near 1 for noise, up to their number

    def is_uniform(self) -> bool:
        """Whether all beats have one shape, closely, and about one size."""
        sizes, whole = self.size[self.whole], self.whole
        alike = np.all((self.group[whole] == 0) & (self.likeness[whole] > _UNIFORM))
        return bool(whole.any() and alike and sizes.max() < _SIZES * sizes.min())


def group_beats(sketch: Sketch, peaks: np.ndarray, chosen: np.ndarray | None = None) -> Grouping:
    """Group the beats at these increasing samples of the record, or match them within the `chosen` groups."""
    shapes = Shapes(sketch, peaks)
    whole = shapes.whole
    group, (lag, likeness, size) = np.full(len(peaks), -1), np.zeros((3, len(peaks)))
    coherence = 0.0
    if whole.sum() >= MIN_BEATS:
        group[whole], lag[whole], likeness[whole] = (
            _cluster(shapes) if chosen is None else _follow(shapes, chosen[whole])
        )
        size[whole], coherence = shapes.sizes, shapes.coherence()
    group = by_size(group) if chosen is None else _in_order(group)
    for label in range(group.max(initial=-1) + 1):
        lag[group == label] -= np.median(lag[group == label])
    samples = np.rint(lag * (group >= 0) * sketch.fs * sketch.stride / RATE).astype(np.int64)
    return Grouping(group, samples, likeness, size, whole, coherence)


def by_size(group: np.ndarray, normal: np.ndarray | None = None) -> np.ndarray:
    """Number the groups from the largest down, dissolving those too small to average and those past `MAX_GROUPS`.

    Bigeminy has as many ectopic beats as `normal` ones, give or take a few that were left out. The normal come first.
    """
    counts = np.bincount(group[group >= 0])
    favoured = 0 if normal is None else np.bincount(group[(group >= 0) & normal], minlength=len(counts))
    rank = np.argsort(np.argsort(-np.where(favoured, np.maximum(_TIE * counts, counts + 1.5), counts), kind="stable"))
    return np.r_[np.where((counts >= MIN_BEATS) & (rank < MAX_GROUPS), rank, -1), -1][group]


def split_by_label(group: np.ndarray, labels: np.ndarray, earlier: np.ndarray | None = None) -> np.ndarray:
    """Split each group into one for each of its beats' `labels`. The arrays are `(beats,)`, with -1 for no group.

    Beats labelled `""`, and parts too small to average, are left out. The parts keep the order of the `earlier` groups,
    by default `group`: each of those passes its place to the part that takes most of its beats, on a tie the normal
    one. The other parts follow, the largest first.
    """
    earlier = group if earlier is None else earlier
    names, kinds = np.unique(labels, return_inverse=True)  # "N" sorts before the other labels
    parts = _in_order(np.where((group >= 0) & (labels != ""), group * len(names) + kinds, -1))
    counts = np.bincount(parts[parts >= 0])
    heirs = main_sources(earlier, parts)
    order = list(dict.fromkeys([*heirs[heirs >= 0].tolist(), *np.argsort(-counts, kind="stable").tolist()]))
    return np.r_[np.argsort(order), -1][parts]


def main_sources(group: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`(groups,)`: for each group of `group`, the group of `other` that holds most of its beats; -1 for none."""
    held = (other[(group == number) & (other >= 0)] for number in range(group.max() + 1))
    return np.array([np.bincount(beats).argmax() if len(beats) else -1 for beats in held], int)


def _in_order(group: np.ndarray) -> np.ndarray:
    """Dissolve the groups that are too small to average, and close up the numbers of the rest."""
    large = np.bincount(group[group >= 0]) >= MIN_BEATS
    return np.r_[np.where(large, large.cumsum() - 1, -1), -1][group]


def _follow(shapes: Shapes, group: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each beat's group as it was chosen, and its lag and likeness against that group's template."""
    lag, likeness = np.zeros((2, len(group)))
    for label in np.unique(group):
        members = np.flatnonzero(group == label)
        for _ in range(_ROUNDS):
            sample = np.random.default_rng(0).permutation(members)[:_SAMPLE]
            likeness[members], lag[members] = shapes.match(shapes.template(sample, lag[sample]), members)
    return group, lag, likeness


def _cluster(shapes: Shapes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each beat's group, lag and likeness: it joins its nearest template, and templates that are alike merge."""
    threshold, scores, lags = _match_templates(shapes)
    nearest, best = scores.argmax(0), scores.max(0)
    group = np.where(best >= threshold, nearest, -1)
    for label in range(1, len(scores)):
        members, earlier = group == label, np.unique(group[(group >= 0) & (group < label)])
        if members.any() and len(earlier):
            # Noise lowers a beat's correlation with both templates alike, so the ratio compares the templates.
            kinship = np.median(scores[earlier][:, members] / best[members], axis=1)
            if kinship.max() >= _MERGE:
                group[members] = earlier[kinship.argmax()]
    return group, lags[group, np.arange(len(group))], best


def _match_templates(shapes: Shapes) -> tuple[float, np.ndarray, np.ndarray]:
    """Make a template of the commonest shape that none matches yet, until too few beats are left.

    Returns the correlation that counts as a match, and the correlations and lags, `(templates, beats)`.
    """
    everyone = np.arange(len(shapes.sizes))
    free, threshold = everyone, _MATCH
    matches: list[tuple[np.ndarray, np.ndarray]] = []
    while len(free) >= MIN_BEATS and len(matches) < 2 * MAX_GROUPS:
        sample = np.random.default_rng(0).permutation(free)[:_SAMPLE]
        directions = shapes.directions(sample)
        pairs = directions @ directions.T
        seed = np.maximum(pairs - (2 * threshold - 1.1), 0).sum(1).argmax()
        template = shapes.template(sample[[seed]], np.zeros(1))
        members = np.empty(0, bool)
        for _ in range(_ROUNDS):
            scores, lags = shapes.match(template, sample)
            if not matches:
                threshold = _threshold(scores, pairs)
            earlier, members = members, scores >= min(threshold, scores.max())
            if np.array_equal(earlier, members):
                break
            template = shapes.template(sample[members], lags[members])
        scores, lags = shapes.match(template, everyone)
        if matches and (scores[free] >= threshold).sum() < MIN_BEATS:
            break
        matches.append((scores, lags))
        free = free[scores[free] < threshold]
    scores, lags = np.array(matches).swapaxes(0, 1)
    return threshold, scores, lags


def _threshold(scores: np.ndarray, pairs: np.ndarray) -> float:
    """The correlation that counts as a match. Noise lowers every correlation, and so must lower this one.

    Noise shows in the `scores` against the commonest template, unless that has under a quarter of the beats. It also
    shows, more faintly, in each beat's correlation with its closest fellow among `pairs`.
    """
    fellow = np.median(np.sort(pairs, axis=1)[:, -2])
    return float(np.clip(1 - min(4 * (1 - np.quantile(scores, 0.75)), 10 * (1 - fellow)), _LOOSEST, _MATCH))
