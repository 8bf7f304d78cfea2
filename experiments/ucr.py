"""Nearest-centroid accuracy on UCR sets, after alignment by registration layers trained on each training split.

    python experiments/ucr.py DIR NAME... [--seeds 0 1 2]

Prints `NAME accuracy` for each set, and with several seeds `NAME mean sd`. DIR holds NAME/NAME_TRAIN.tsv and
NAME/NAME_TEST.tsv. A seed repeats exactly on one machine; other rounding moves the figures as another seed does.

Model: two default `RegistrationLayer`s in sequence.
Loss: each layer's `InverseConsistencyLoss` within classes, plus cross-entropy on the log distances to the class means.
Augmentation: in aligned time a curve moves towards a classmate and takes on part of another curve's residual. Warped
    back, it gets a `RandomWarp`, a slowly varying gain and baseline, and noise.
Training: 1200 steps of AdamW on one cycle. Batches grow from 32 to 96 with the numbers of curves and classes. Long
    curves are shortened to 256 samples for training, and scored at full length.

The recipe and the default encoder were developed by two-fold cross-validation within the training splits of the seven
sets in docs/layer.md, mostly those of ECG200, ECGFiveDays, TwoLeadECG and CBF. Test splits were scored only once it was
frozen. Its one later part, the averaging of curves of 512 samples or more before they are shortened, touches none.
"""

import argparse
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, cross_entropy, interpolate, one_hot

from torchfrechet import InverseConsistencyLoss, RandomWarp, RegistrationLayer

Split = tuple[Tensor, Tensor]
"""Curves, `(batch, length)`, and their labels, `(batch,)`."""

STEPS = 1200
LAYERS = 2
LEARNING_RATE, WEIGHT_DECAY = 6e-3, 0.1
SHARPNESS = 4.0  # a class's probability falls as its centroid's squared distance to this power
MIXING, RESIDUAL = 0.5, 0.8  # the largest share of a classmate, and the sd of the share of a residual
WARP, GAIN, BASELINE, NOISE = 0.03, 0.1, 0.05, 0.1  # in windows, and in standard deviations of the curves

# These bound the work on large sets
TRAINING_LENGTH = 256
POOL, STEPS_PER_POOL = 1000, 50


def read_split(path: Path) -> Split:
    table = torch.from_numpy(np.loadtxt(path, ndmin=2))
    if table.shape[1] < 3 or not table.isfinite().all():
        raise ValueError(f"{path} must hold a label and at least two samples on each line, and no missing values")
    return table[:, 1:].float(), table[:, 0]


def read_set(folder: Path, name: str) -> tuple[Split, Split]:
    return read_split(folder / name / f"{name}_TRAIN.tsv"), read_split(folder / name / f"{name}_TEST.tsv")


def read_sets(folder: Path) -> Iterator[tuple[str, Split, Split]]:
    """Each set in `folder`: as for `read_set`, or a NAME.npz with `train`, `train_labels`, `test` and `test_labels`."""
    for path in sorted(folder.iterdir()):
        if path.is_dir():
            yield path.name, *read_set(folder, path.name)
        elif path.suffix == ".npz":
            with np.load(path) as file:
                splits = [(torch.tensor(file[key]), torch.tensor(file[f"{key}_labels"])) for key in ("train", "test")]
            yield path.stem, *splits


def class_means(curves: Tensor, labels: Tensor) -> Tensor:
    members = one_hot(labels).T.float()
    return members @ curves / members.sum(1, keepdim=True).clamp(min=1)


def stretch(curves: Tensor, length: int) -> Tensor:
    return interpolate(curves[:, None], length, mode="linear", align_corners=True)[:, 0]


def shorten(curves: Tensor) -> Tensor:
    """At most `TRAINING_LENGTH` samples, averaged first so that noise does not alias."""
    length = min(curves.shape[1], TRAINING_LENGTH)
    return stretch(avg_pool1d(curves, curves.shape[1] // length, stride=1), length)


def disturb(curves: Tensor) -> Tensor:
    """Warp each curve at random, vary its gain and baseline slowly, and add noise."""
    batch, length = curves.shape
    gain, baseline = (stretch(torch.randn(batch, 6), length) for _ in range(2))
    noise = torch.rand(batch, 1) * torch.randn(batch, length)
    return RandomWarp(WARP)(curves) * (1 + GAIN * gain) + BASELINE * baseline + NOISE * noise


def batches(layer: RegistrationLayer, curves: Tensor, labels: Tensor, size: int) -> Iterator[Split]:
    """Endless new curves, mixed in the time of `layer`'s means, where sums of curves keep their shape.

    A curve moves towards a classmate, takes on part of any curve's departure from its class mean, and is warped back.
    """
    while True:
        pool = torch.randperm(len(curves))[:POOL]
        classes = labels[pool]
        with torch.no_grad():
            theta = layer.eval().predict_theta(curves[pool])
            aligned = layer.train().warp(curves[pool], -theta)
        residuals = aligned - class_means(aligned, classes)[classes]
        for rows, strangers in torch.randint(len(pool), (STEPS_PER_POOL, 2, size)):
            classmates = torch.multinomial((classes[rows, None] == classes).float(), 1)[:, 0]
            mixed = aligned[rows].lerp(aligned[classmates], MIXING * torch.rand(size, 1))
            mixed += RESIDUAL * torch.randn(size, 1) * residuals[strangers]
            yield disturb(layer.warp(mixed, theta[rows])), classes[rows]


class CentroidLoss:
    """Cross-entropy on the distances to the class means of recent batches, as one batch may lack a class."""

    def __init__(self, curves: Tensor, labels: Tensor, batch: int) -> None:
        self.means = class_means(curves, labels)
        self.counts = labels.bincount()[:, None] * batch / len(labels)
        self.decay = max(0.7, 1 - batch / (10 * len(self.means)))  # remember ten curves a class or more

    def __call__(self, aligned: Tensor, labels: Tensor) -> Tensor:
        members = one_hot(labels, len(self.means)).T.float()
        past, new = self.means.detach(), members.sum(1, keepdim=True)
        self.counts = self.decay * self.counts + new
        self.means = past + (members @ aligned - new * past) / self.counts.clamp(min=1)
        distances = torch.cdist(aligned, self.means).square() / aligned.shape[1]
        return cross_entropy(-SHARPNESS * (distances + 1e-4).log(), labels)


def train(curves: Tensor, labels: Tensor, steps: int) -> nn.Module:
    """Layers that align `curves`, in eval mode. `labels` run from 0 up."""
    # The layers ignore gain and take any length, so what they learn here holds for the curves as they came
    curves = shorten(curves) / curves.std().clamp(min=1e-30)
    spread = (curves - class_means(curves, labels)[labels]).square().mean().clamp(min=1e-3)
    batch = min(max(32, 4 * len(labels.unique()), len(curves) // 16), 96)
    layers = [RegistrationLayer(1) for _ in range(LAYERS)]
    model = nn.Sequential(*layers)
    consistency, separation = InverseConsistencyLoss(layers[0].warp), CentroidLoss(curves, labels, batch)
    optimizer = torch.optim.AdamW(model.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, steps, pct_start=0.1, cycle_momentum=False)
    for aligned, classes in islice(batches(layers[0], curves, labels, batch), steps):
        misfit = torch.zeros(())
        for layer in layers:
            theta = layer.predict_theta(aligned)
            misfit = misfit + consistency(aligned, theta, groups=classes) / (spread * LAYERS)
            aligned = layer.warp(aligned, -theta)
        optimizer.zero_grad()
        (misfit + separation(aligned, classes)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return model.eval()


def accuracy(training: Split, test: Split, seed: int, steps: int = STEPS) -> float:
    """The share of aligned test curves that lie nearest to the mean of their class's aligned training curves."""
    torch.manual_seed(seed)
    names, labels = training[1].unique(return_inverse=True)
    model = train(training[0], labels, steps)
    with torch.no_grad():
        known, unknown = (torch.cat([model(part) for part in curves.split(512)]) for curves, _ in (training, test))
    nearest = torch.cdist(unknown.double(), class_means(known, labels).double()).argmin(1)
    return float((names[nearest] == test[1]).double().mean())


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="DIR", help="holds NAME/NAME_TRAIN.tsv and NAME/NAME_TEST.tsv")
    parser.add_argument("names", nargs="+", metavar="NAME")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args(argv)
    try:
        sets = [read_set(arguments.folder, name) for name in arguments.names]
    except (OSError, ValueError) as error:
        parser.error(str(error))
    for name, (training, test) in zip(arguments.names, sets, strict=True):
        scores = [accuracy(training, test, seed) for seed in arguments.seeds]
        figures = [np.mean(scores), np.std(scores, ddof=1)] if len(scores) > 1 else scores
        print(name, *(f"{figure:.4f}" for figure in figures), flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)  # the tensors are too small to share out, and the figures then repeat exactly
    main()
