"""`FrechetNorm` before a small CNN, beside no layer, `RandomWarp` and `RegistrationLayer`, on clean and warped curves.

python experiments/layers.py DIR... [--seeds 0 1] [--validate]

Each DIR holds UCR sets, as for `analysis.py`. Those with at most eight classes take part, stretched to 128 samples and
cut to 100 training and 200 test curves. A warped test curve runs three times as fast in one place as in another.
`--validate` leaves the test splits alone, and scores the training curves that five examples a class leave over.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from _problems import positions_from_speeds
from scipy.interpolate import CubicSpline
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from ucr import Split, read_sets, shorten, stretch

from torchfrechet import FrechetNorm, RandomWarp, RegistrationLayer

LENGTH, MOST_CLASSES, MOST_TRAINING, MOST_TEST = 128, 8, 100, 200
FEW = 5
STEPS, BATCH, LEARNING_RATE = 120, 32, 3e-3
SPEED = 3.0
DISPLACEMENT_GAIN = 10.0  # brings displacements, in windows, to about the size of the curves


def classifier(channels: int, classes: int) -> nn.Module:
    layers: list[nn.Module] = []
    for before, after in ((channels, 16), (16, 32), (32, 32)):
        layers += [nn.Conv1d(before, after, 7, padding=3), nn.BatchNorm1d(after), nn.ReLU(), nn.MaxPool1d(2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Dropout(0.3), nn.Linear(32 * LENGTH // 8, classes))


class Contestants(nn.Module):
    """They share no weight, and so train side by side on the same batches."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.norm = FrechetNorm(1, LENGTH)
        rivals = {
            "No layer": nn.Identity(),
            "`RandomWarp()`": RandomWarp(),
            "`RandomWarp(0.05)`": RandomWarp(0.05),
            "`RegistrationLayer`": RegistrationLayer(1),
        }
        self.names = [*rivals, "`FrechetNorm`", "with displacements"]
        self.rivals = nn.ModuleList(nn.Sequential(first, classifier(1, classes)) for first in rivals.values())
        self.on_aligned = classifier(1, classes)
        self.on_both = classifier(2, classes)

    def forward(self, x: Tensor) -> list[Tensor]:
        aligned, displacements = self.norm(x, return_displacements=True)
        both = torch.cat([aligned, DISPLACEMENT_GAIN * displacements[:, None]], 1)
        return [*(rival(x) for rival in self.rivals), self.on_aligned(aligned), self.on_both(both)]


def train(curves: Tensor, labels: Tensor, classes: int) -> Contestants:
    model = Contestants(classes)
    optimizer = torch.optim.AdamW(model.parameters(), LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, STEPS)
    for _ in range(STEPS):
        rows = torch.randperm(len(curves))[:BATCH]
        optimizer.zero_grad()
        sum(cross_entropy(logits, labels[rows]) for logits in model(curves[rows, None])).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


def warped(curves: Tensor, rng: np.random.Generator) -> Tensor:
    """The logarithm of the speed is a random cubic, so these warps are of no family that a contestant knows."""
    time = np.linspace(0, 1, LENGTH)
    log_speeds = np.vander(2 * time[1:] - 1, 4)[:, :3] @ rng.standard_normal((3, len(curves)))
    positions = positions_from_speeds(log_speeds.T, SPEED)
    return curves.new_tensor(np.array([CubicSpline(time, y)(at) for y, at in zip(curves, positions, strict=True)]))


def prepared(split: Split, names: Tensor, most: int) -> Split:
    rows = torch.randperm(len(split[0]))[:most]
    curves = stretch(shorten(split[0][rows].float()), LENGTH)
    curves = (curves - curves.mean(1, keepdim=True)) / curves.std(1, keepdim=True)
    return curves, (split[1][rows, None] == names).long().argmax(1)


def runs(training: Split, test: Split, seed: int, *, validate: bool) -> Iterator[tuple[str, str, float]]:
    """A contestant, a column of the table, and the accuracy."""
    torch.manual_seed(seed)
    names = training[1].unique()
    curves, labels = prepared(training, names, MOST_TRAINING)
    few = (labels[:, None] == labels).tril().sum(1) <= FEW
    unseen, truth = (curves[~few], labels[~few]) if validate else prepared(test, names, MOST_TEST)
    if not len(unseen):
        return
    views = {"clean": unseen, "warped": warped(unseen, np.random.default_rng(seed))}
    for regime, rows in {"Five a class": few, "All": slice(None)}.items():
        if validate and regime == "All":
            break
        model = train(curves[rows], labels[rows], len(names))
        for view, x in views.items():
            with torch.no_grad():
                for name, logits in zip(model.names, model(x[:, None]), strict=True):
                    yield name, f"{regime}, {view}", float((logits.argmax(1) == truth).float().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--validate", action="store_true")
    options = parser.parse_args()
    table: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name, training, test in (one for folder in options.folders for one in read_sets(folder)):
        for seed in options.seeds if len(training[1].unique()) <= MOST_CLASSES else ():
            scores = list(runs(training, test, seed, validate=options.validate))
            print(name, seed, *(f"{accuracy:.2f}" for *_, accuracy in scores), flush=True)
            for contestant, column, accuracy in scores:
                table[contestant][column].append(accuracy)
    for index, (contestant, columns) in enumerate(table.items()):
        if not index:
            print(f"| | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|")
        print(f"| {contestant} |", " | ".join(f"{np.mean(scores):.3f}" for scores in columns.values()), "|")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
