"""The confusion matrix, its scores and its figure."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor
from torchmetrics.functional.classification import multiclass_confusion_matrix

from .._files import new_figure
from .detected import UNSCORED, DetectedRecord, S, V
from .labelled import CLASSES


def confusion(labels: Tensor, predicted: Tensor) -> np.ndarray:
    """The confusion matrix, `(true, predicted)`. Beats that are `UNSCORED` are left out."""
    return multiclass_confusion_matrix(predicted, labels, len(CLASSES), ignore_index=UNSCORED).cpu().numpy()


def scores(counts: np.ndarray) -> dict[str, float]:
    """Macro-F1, and each class's sensitivity and positive predictivity. A ratio with nothing to count is 0."""
    right, true, predicted = counts.diagonal(), counts.sum(1).clip(1), counts.sum(0).clip(1)
    result = {"macro_f1": float(np.mean(2 * right / (true + predicted)))}
    for name, sensitivity, predictivity in zip(CLASSES, right / true, right / predicted, strict=True):
        result |= {f"{name}_sensitivity": float(sensitivity), f"{name}_predictivity": float(predictivity)}
    return result


def draw_confusion(confusions: Mapping[str, np.ndarray], classes: Sequence[str]) -> Figure:
    """Counts of beats, `(true, predicted)`, shaded by their share of the true class."""
    figure, [panels] = new_figure(1, len(confusions), (4 * len(confusions), 3.8))
    for axes, (title, counts) in zip(panels, confusions.items(), strict=True):
        shares = counts / counts.sum(1, keepdims=True).clip(1)
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        for (row, column), count in np.ndenumerate(counts):
            color = "white" if shares[row, column] > 0.5 else "black"
            axes.text(column, row, f"{count:,}", ha="center", va="center", color=color)
        axes.set_xticks(range(len(classes)), classes)
        axes.set_yticks(range(len(classes)), classes)
        axes.set(title=title, xlabel="predicted", ylabel="true")
    return figure


def detection_counts(record: DetectedRecord, predicted: np.ndarray, fibrillation: np.ndarray) -> dict[str, int]:
    """For V, S and fibrillation, how many beats are marked so, are called so, and are both.

    A missed beat counts against sensitivity and a false one against predictivity. As ANSI/AAMI EC57 has it, a fusion
    beat called V is no error, S is not scored in fibrillation or flutter, and flutter is not scored as a rhythm.
    """
    atrial = np.isin(record.rhythms, ["(AFIB", "(AFL"])
    kinds = {
        "V": (record.labels == V, (predicted == "V") & (record.labels != UNSCORED), record.missed[V]),
        "S": ((record.labels == S) & ~atrial, (predicted == "S") & ~atrial, record.missed[S]),
        "fibrillation": (record.rhythms == "(AFIB", fibrillation & ~np.isin(record.rhythms, ["(AFL", ""]), 0),
    }
    counts: dict[str, int] = {}
    for kind, (marked, called, missed) in kinds.items():
        sums = {"marked": marked.sum() + missed, "called": called.sum(), "right": (marked & called).sum()}
        counts |= {f"{kind}_{name}": int(count) for name, count in sums.items()}
    return counts


def detection_scores(records: Sequence[Mapping[str, int]]) -> dict[str, float]:
    """Sensitivity and positive predictivity over all the beats of these records' `detection_counts`."""
    total = {name: sum(counts[name] for counts in records) for name in records[0]}
    return {
        f"{kind}_{ratio}": total[f"{kind}_right"] / max(total[f"{kind}_{whole}"], 1)
        for kind in ("V", "S", "fibrillation")
        for ratio, whole in (("sensitivity", "marked"), ("predictivity", "called"))
    }
