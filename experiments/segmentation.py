"""Segment P waves, QRS complexes and T waves from few records of LUDB, with and without labels warped along.

python experiments/segmentation.py DATA [--records 4 16] [--seeds 0 1 2 3 4]

DATA holds PhysioNet's ludb (Kalyakulina et al.), whose cardiologists marked the waves. The network reads lead II at
125 Hz. Each seed trains on a few of the first 30 records. The next 15 choose the warps' strength, and the rest test.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
import wfdb
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, cross_entropy

from torchfrechet import RandomWarp, resample

Records = tuple[Tensor, Tensor]
"""Signals, `(records, 1, samples)`, and the class of each sample, `(records, samples)`."""

CLASSES, UNMARKED = {"p": 1, "N": 2, "t": 3}, -100  # class 0 is the baseline between the waves
STRIDE, WINDOW = 4, 384
TRAINING, VALIDATION = 30, 15
STEPS, BATCH, LEARNING_RATE = 300, 8, 5e-3
STRENGTHS = (0.01, 0.02, 0.04)


def read_record(header: Path) -> tuple[Tensor, Tensor]:
    name = str(header.with_suffix(""))
    signal = torch.tensor(wfdb.rdrecord(name, channel_names=["ii"]).p_signal.T).float()
    marks = wfdb.rdann(name, "ii")
    labels = torch.full(signal.shape[1:], UNMARKED)
    labels[marks.sample[0] : marks.sample[-1]] = 0
    for j in range(1, len(marks.symbol) - 1):
        if (marks.symbol[j - 1], marks.symbol[j + 1]) == ("(", ")") and marks.symbol[j] in CLASSES:
            labels[marks.sample[j - 1] : marks.sample[j + 1]] = CLASSES[marks.symbol[j]]
    signal = avg_pool1d(signal, STRIDE)
    return (signal - signal.median()) / signal.std(), labels[STRIDE // 2 :: STRIDE]


def train(records: Records, strength: float, *, moves_labels: bool) -> nn.Module:
    layers: list[nn.Module] = []
    for before, dilation in zip((1, 16, 16, 16, 16), (1, 2, 4, 8, 16), strict=True):
        layers += [nn.Conv1d(before, 16, 5, padding="same", dilation=dilation), nn.BatchNorm1d(16), nn.ReLU()]
    network, augment = nn.Sequential(*layers, nn.Conv1d(16, len(CLASSES) + 1, 1)), RandomWarp(strength)
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, STEPS)
    signals, classes = (part.unfold(-1, WINDOW, 1) for part in records)
    for _ in range(STEPS):
        rows, starts = torch.randint(len(classes), (BATCH,)), torch.randint(classes.shape[1], (BATCH,))
        x, positions = augment(signals[rows, :, starts], return_positions=True)
        labels = resample(classes[rows, starts], positions) if moves_labels else classes[rows, starts]
        optimizer.zero_grad()
        cross_entropy(network(x), labels).backward()
        optimizer.step()
        schedule.step()
    return network.eval()


@torch.no_grad()
def dice(network: nn.Module, records: Records) -> float:
    """The mean over the three waves, of all marked samples."""
    marked = records[1] != UNMARKED
    found, true = network(records[0]).argmax(1)[marked], records[1][marked]
    overlaps = [2 * ((found == k) & (true == k)).sum() / ((found == k).sum() + (true == k).sum()) for k in (1, 2, 3)]
    return float(torch.stack(overlaps).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--records", type=int, nargs="+", default=[4, 16])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    options = parser.parse_args()
    headers = sorted(options.data.glob("ludb/*.hea"), key=lambda header: int(header.stem))
    signals, labels = map(torch.stack, zip(*map(read_record, headers), strict=True))
    bounds = [TRAINING, TRAINING + VALIDATION]
    pool, validation, test = zip(signals.tensor_split(bounds), labels.tensor_split(bounds), strict=True)

    def scores(count: int, strength: float, *, moves_labels: bool) -> np.ndarray:
        """`(seeds, 2)`: in validation, and in the test."""
        found = []
        for seed in options.seeds:
            torch.manual_seed(seed)
            rows = torch.randperm(TRAINING)[:count]
            network = train((pool[0][rows], pool[1][rows]), strength, moves_labels=moves_labels)
            found.append([dice(network, validation), dice(network, test)])
        return np.array(found)

    print("| Records | Augmentation | Strength | Dice |\n" + "|---" * 4 + "|")
    for count in options.records:
        for name, strengths in {"None": (0.0,), "Labels stay": STRENGTHS, "Labels move": STRENGTHS}.items():
            tried = {strength: scores(count, strength, moves_labels=name == "Labels move") for strength in strengths}
            best = max(tried, key=lambda strength: tried[strength][:, 0].mean())
            tested = tried[best][:, 1]
            print(f"| {count} | {name} | {best} | {tested.mean():.3f} ± {tested.std(ddof=1):.3f} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
