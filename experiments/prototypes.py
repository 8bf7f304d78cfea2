"""Learn a small encoder and a prototype for each class, and classify by the distance to those: ours, soft-DTW or MSE.

python experiments/prototypes.py DIR... [--seeds 0 1 2]

Each DIR holds UCR sets, as for `analysis.py`. Those with at most four classes take part, stretched to 128 samples and
cut to 100 training and 200 test curves. Each method's setting is the best of its grid on the training splits of all
sets, of which two fifths are held out for that.
"""

import argparse
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import torch
from _soft_dtw import soft_dtw
from layers import prepared
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from ucr import Split, read_sets

from torchfrechet import pairwise_distances

MOST_CLASSES, MOST_TRAINING, MOST_TEST, HELD_OUT = 4, 100, 200, 0.4
FEATURES, STEPS, BATCH, LEARNING_RATE = 16, 120, 16, 1e-2

Distance = Callable[[Tensor, Tensor, float], Tensor]
"""From features and prototypes, each `(n, channels, length)`, and a setting to the `(features, prototypes)` costs."""

METHODS: dict[str, tuple[Distance, tuple[float, ...]]] = {
    "MSE": (lambda x, y, _: (x[:, None] - y).square().mean((2, 3)), (0.0,)),
    "Soft-DTW": (lambda x, y, gamma: soft_dtw(x[:, None], y[None], gamma), (0.01, 0.1, 1.0)),
    "Ours": (lambda x, y, timing: pairwise_distances(x, y, timing, differentiable=True).square(), (0.0, 3.0, 30.0)),
}
SHARPNESS = (5.0, 25.0)  # the first factor from costs to logits, which is then learnt


class Classifier(nn.Module):
    """Each prototype starts as the mean of its class's features."""

    def __init__(self, examples: Split, classes: int, distance: Distance, setting: float, sharpness: float) -> None:
        super().__init__()
        self.distance, self.setting = distance, setting
        self.encoder = nn.Sequential(
            nn.Conv1d(1, FEATURES, 7, 2, 3, padding_mode="replicate"),
            nn.GELU(),
            nn.Conv1d(FEATURES, FEATURES, 5, 2, 2, padding_mode="replicate"),
            nn.BatchNorm1d(FEATURES, affine=False),
        )
        features = self.encoder(examples[0][:, None]).detach()
        self.prototypes = nn.Parameter(torch.stack([features[examples[1] == k].mean(0) for k in range(classes)]))
        self.log_sharpness = nn.Parameter(torch.tensor(sharpness).log())

    def forward(self, curves: Tensor) -> Tensor:
        return -self.log_sharpness.exp() * self.distance(self.encoder(curves[:, None]), self.prototypes, self.setting)


def accuracy(training: Split, test: Split, seed: int, *method: object) -> float:
    torch.manual_seed(seed)
    model = Classifier(training, int(training[1].max()) + 1, *method)
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, STEPS)
    for _ in range(STEPS):
        rows = torch.randperm(len(training[0]))[:BATCH]
        optimizer.zero_grad()
        cross_entropy(model(training[0][rows]), training[1][rows]).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        return float((model.eval()(test[0]).argmax(1) == test[1]).float().mean())


def held_out(training: Split) -> tuple[Split, Split]:
    """The last curves of each class are held out."""
    same = training[1][:, None] == training[1]
    is_held = same.tril(-1).sum(1) >= (1 - HELD_OUT) * same.sum(1)
    return (training[0][~is_held], training[1][~is_held]), (training[0][is_held], training[1][is_held])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    torch.manual_seed(0)
    sets = {
        name: (prepared(training, classes, MOST_TRAINING), prepared(test, classes, MOST_TEST))
        for folder in options.folders
        for name, training, test in read_sets(folder)
        if len(classes := training[1].unique()) <= MOST_CLASSES
    }
    scores = {}
    for method, (distance, settings) in METHODS.items():
        tried = {
            choice: np.mean([accuracy(*held_out(training), 0, distance, *choice) for training, _ in sets.values()])
            for choice in product(settings, SHARPNESS)
        }
        best = max(tried, key=tried.__getitem__)
        print(f"{method}: setting and sharpness {best}, of", {key: round(float(one), 3) for key, one in tried.items()})
        runs = [[accuracy(*splits, seed, distance, *best) for seed in options.seeds] for splits in sets.values()]
        scores[method] = np.array(runs)
    print(f"| Set | {' | '.join(scores)} |\n" + "|---" * (len(scores) + 1) + "|")
    for row, name in enumerate(sets):
        print(f"| {name} |", " | ".join(f"{one[row].mean():.3f}" for one in scores.values()), "|")
    print("| Mean |", " | ".join(f"{one.mean():.3f} ± {one.mean(0).std(ddof=1):.3f}" for one in scores.values()), "|")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
