"""Train the networks that mark waves, and write the weights that the package ships.

python experiments/train_marker.py DATA

DATA holds PhysioNet's LUDB, QT Database and Chapman-Shaoxing database in the folders ludb, qtdb and chapman, the last
with the table that docs/intervals.md describes. The patients are dealt into five folds, and each of five networks is
trained without one fold. The package averages all five; `ecg_intervals.py` judges each patient by the one network that
never saw them.
"""

import argparse
import math
from collections import Counter, defaultdict, deque
from pathlib import Path

import numpy as np
import torch
from _marked import LEAD_II, marked_records, printed_records
from _wave_examples import ABSENT, SOMEWHERE, Example, Source, drawn_source, example, marked_sources, printed_source
from torch import Tensor
from tqdm import trange

from torchfrechet.ecg._internal import wave_network as network

DATABASES = ("ludb", "qtdb", "chapman")
FOLDS = 5
RECENT = 400  # examples kept, to stand in for those of a network's own fold
BLUR = np.array([0.006, 0.006, 0.004, 0.004, 0.006, 0.008])  # s: each mark's target is a Gaussian this wide
CENTRES = (network.EDGES[1:] + network.EDGES[:-1]) / 2
MACHINE_ERROR = np.array([0.004, 0.006])  # s: how far the machine's QRS and QT are taken to scatter about the truth
MACHINE_BLUNDER = 1e-3  # the likelihood of any duration at all, so that the machine's gross errors teach nothing
MACHINE_WEIGHT = 3.0  # its two durations count as much as a cardiologist's six marks
CREDIT = (
    "Trained on cardiologists' marks in LUDB (Kalyakulina et al.) and the QT Database (Laguna, Mark, Goldberger and "
    "Moody), from PhysioNet under the Open Data Commons Attribution License, and on a machine's intervals in the "
    "Chapman-Shaoxing database (Zheng et al.), from PhysioNet under CC BY 4.0."
)


def draw(ludb: list[Source], qtdb: list[Source], chapman: list[Source], rng: np.random.Generator) -> list[Example]:
    """One step's examples. Their cost goes by the lead, so few have twelve."""

    def pick(sources: list[Source], leads: np.ndarray) -> Example:
        return example(sources[rng.integers(len(sources))], leads, rng)

    some = int(rng.choice([2, 3, 4, 6]))
    examples = [pick(ludb, rng.permutation(12)[:count]) for count in (12, some, 12 - some)]
    examples += [pick(ludb, np.array([LEAD_II if rng.random() < 0.6 else rng.integers(12)])) for _ in range(12)]
    examples += [pick(qtdb, np.arange(2)) for _ in range(6)]
    counts = ((12, 4), (8, 6, 2), (6, 6, 4), (8, 8))[rng.integers(4)]  # the last of each is drawn
    examples += [pick(chapman, rng.permutation(12)[:count]) for count in counts[:-1]]
    return [*examples, example(drawn_source(counts[-1], rng), np.arange(counts[-1]), rng)]


def like(examples: list[Example], allowed: list[Example]) -> list[Example]:
    """The first of `allowed`, as many of each kind as `examples` has: torch is slow on a shape that it has not met."""
    kinds = [(one.patient[:4], len(one.inputs)) for one in (*examples, *allowed)]
    wanted, chosen = Counter(kinds[: len(examples)]), []
    for one, kind in zip(allowed, kinds[len(examples) :], strict=True):
        wanted[kind] -= 1
        chosen += [one] * (wanted[kind] >= 0)
    return chosen


def surprise(scores: Tensor, marks: np.ndarray) -> Tensor:
    """`(beats,)` the cross-entropy of `scores` against `marks`, `(beats, waves)`. An unknown one adds nothing."""
    target = np.exp(-0.5 * ((CENTRES - marks.clip(CENTRES[0], CENTRES[-1])[..., None]) / BLUR[:, None]) ** 2)
    target = np.where(np.isfinite(marks)[..., None], target / target.sum(-1, keepdims=True), 0)
    target = np.concatenate([target, (marks == ABSENT)[..., None]], axis=-1)
    present = torch.from_numpy(marks == SOMEWHERE) * scores[..., :-1].logsumexp(-1)
    return -(torch.from_numpy(target).float() * scores).sum((1, 2)) - present.sum(1)


def duration_surprise(scores: Tensor, durations: np.ndarray) -> Tensor:
    """The negative log-likelihood of a machine's QRS and QT under one beat's `scores`, wherever its marks lie."""
    _, _, onset, qrs_end, _, t_end = scores[:, :-1].exp()
    errors = (CENTRES[:, None] - CENTRES - durations[:, None, None]) / MACHINE_ERROR[:, None, None]
    likelihood = torch.from_numpy(errors).float().square().mul(-0.5).exp()  # (durations, end, onset)
    return -((likelihood @ onset * torch.stack([qrs_end, t_end])).sum(1) + MACHINE_BLUNDER).log().sum()


def loss(weights: network.Weights, examples: list[Example]) -> Tensor:
    """Of each lead alone, and of each example's leads together."""
    features = network.describe_leads(weights, torch.cat([one.inputs for one in examples]))
    counts = [len(one.inputs) for one in examples]
    # The QT Database's marks were set with both leads in view, so they say less of either alone.
    shares = [0.25 if one.patient.startswith("qtdb") else 1 if len(one.inputs) == 1 else 0.5 for one in examples]
    alone = surprise(network.score_times(weights, features[:, None]), np.concatenate([one.each for one in examples]))
    total = alone @ torch.from_numpy(np.repeat(shares, counts)).float()
    by_count = defaultdict(list)
    for one, leads in zip(examples, features.split(counts), strict=True):
        if len(leads) > 1:
            by_count[len(leads)].append((leads, one))
    for count, pairs in by_count.items():
        scores = network.score_times(weights, torch.stack([leads for leads, _ in pairs]))
        together = surprise(scores, np.stack([one.joint for _, one in pairs])).sum()
        for own, (_, one) in zip(scores, pairs, strict=True):
            if one.durations is not None:
                together = together + MACHINE_WEIGHT * duration_surprise(own, one.durations)
        total = total + math.sqrt(count / 2) * together
    return total / len(features)


class Learner:
    """One network. Muon (Jordan et al., 2024) on its matrices needs far fewer steps than Adam alone."""

    def __init__(self, steps: int, generator: torch.Generator) -> None:
        matrices = {
            name: torch.randn(out, width * taps, generator=generator) * 0.7 / math.sqrt(width * taps)
            for name, (out, width, taps) in network.LAYERS.items()
        }
        biases = {f"{name}_bias": torch.zeros(shape[0]) for name, shape in network.LAYERS.items()}
        self.weights = {name: values.requires_grad_() for name, values in (matrices | biases).items()}
        self.optimizers = [
            torch.optim.Muon(matrices.values(), lr=0.02, weight_decay=0.03),
            torch.optim.Adam(biases.values(), lr=0.005),
        ]
        self.schedules = [
            torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 30, 1 - step / steps))
            for optimizer in self.optimizers
        ]

    def step(self, examples: list[Example]) -> None:
        loss(self.weights, examples).backward()
        torch.nn.utils.clip_grad_norm_(self.weights.values(), 5)
        for optimizer, schedule in zip(self.optimizers, self.schedules, strict=True):
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()


def train(groups: list[Source], steps: int, seed: int, folds: int = FOLDS) -> dict[str, np.ndarray]:
    """The arrays of the weights file, for the first `folds` networks."""
    rng, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    patients = sorted({source.patient for source in groups})
    fold = {patient: place % FOLDS for place, patient in enumerate(patients)}
    ludb, qtdb, chapman = ([source for source in groups if source.patient.startswith(name)] for name in DATABASES)
    learners = [Learner(steps, generator) for _ in range(folds)]
    recent: deque[Example] = deque(maxlen=RECENT)
    for _ in trange(steps, disable=None):
        fresh = draw(ludb, qtdb, chapman, rng)
        recent.extendleft(fresh)
        for place, learner in enumerate(learners):
            learner.step(like(fresh, [one for one in recent if fold.get(one.patient) != place]))
    stacked = {name: torch.stack([one.weights[name].detach() for one in learners]) for name in learners[0].weights}
    return {name: values.half().numpy() for name, values in stacked.items()} | {
        "format_version": np.array(network.FORMAT_VERSION),
        "credit": np.array(CREDIT),
        "patients": np.array(patients),
        "unseen_by": np.array(list(fold.values())),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=network.WEIGHTS_FILE)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not hasattr(torch.optim, "Muon"):
        parser.error(f"training needs torch.optim.Muon, which torch {torch.__version__} lacks")
    if not all(any((arguments.data / name).glob("*.hea")) for name in DATABASES):
        parser.error(f"{arguments.data} must hold the folders ludb, qtdb and chapman, from physionet.org")
    torch.set_num_threads(1)  # the layers are too small to share, and the sums then keep their order
    torch.set_flush_denormal(True)
    groups = [source for record in marked_records(arguments.data) for source in marked_sources(record)]
    groups += [printed_source(record) for record in printed_records(arguments.data)]
    np.savez_compressed(arguments.out, **train(groups, arguments.steps, arguments.seed))


if __name__ == "__main__":
    main()
