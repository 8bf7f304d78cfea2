"""The distances, k-means and `nearest` beside their DTW counterparts, on one thread. Needs the `bench` extra.

python experiments/analysis.py neighbours DIR [--most 150]
python experiments/analysis.py clusters DIR [--most 150] [--seeds 3]
python experiments/analysis.py nearest DIR [--most 150]

DIR holds UCR sets as NAME/NAME_TRAIN.tsv and NAME/NAME_TEST.tsv, or as NAME.npz with `train`, `train_labels`, `test`
and `test_labels`. Times are processor times, taken in turn.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _problems import draw
from dtaidistance import dtw
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits
from tslearn.clustering import TimeSeriesKMeans
from ucr import Split, read_sets, stretch

from torchfrechet import frechet_kmeans, nearest, pairwise_distances

MANY, POOLED_LENGTH = 2000, 128  # sets with fewer curves are pooled for `nearest`, at this length


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def dtw_distances(x: torch.Tensor, y: torch.Tensor, band: float | None = None) -> np.ndarray:
    options = {"block": ((0, len(x)), (len(x), len(x) + len(y))), "window": band and round(band * x.shape[1])}
    flat = dtw.distance_matrix_fast(torch.cat([x, y]).double().numpy(), compact=True, parallel=False, **options)
    return np.reshape(flat, (len(x), len(y)))


def shuffled(count: int) -> torch.Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))


def sets(folder: Path, most: int) -> Iterator[tuple[str, Split, Split]]:
    """Each set's training split, and at most `most` curves drawn from its test split."""
    for name, train, (curves, labels) in read_sets(folder):
        drawn = shuffled(len(curves))[:most]
        yield name, train, (curves[drawn], labels[drawn])


def tabulate(columns: list[str], rows: Iterator[tuple[str, list[float]]]) -> None:
    def show(name: str, values: Any) -> None:
        print(f"| {name} | {' | '.join(f'{value:.3f}' for value in values)} |", flush=True)

    print(f"| Set | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|")
    seen = []
    for name, values in rows:
        show(name, values)
        seen.append(values)
    show("Mean", np.mean(seen, 0))


def neighbours(folder: Path, most: int) -> Iterator[tuple[str, list[float]]]:
    for name, (known, known_labels), (curves, labels) in sets(folder, most):
        finders = torch.cdist, dtw_distances, partial(dtw_distances, band=0.1), pairwise_distances
        matrices = (np.asarray(find(curves, known)) for find in finders)
        yield name, [float((known_labels[matrix.argmin(1)] == labels).double().mean()) for matrix in matrices]


def searches(folder: Path, most: int) -> Iterator[tuple[str, list[float]]]:
    """How often `nearest` finds the full search's neighbour of `most` curves among 2,000 others, and its speed."""
    whole = {name: torch.cat([train[0], test[0]]) for name, train, test in read_sets(folder)}
    large = {name: curves for name, curves in whole.items() if len(curves) >= MANY + most}
    large["The rest, pooled"] = torch.cat([stretch(whole[name], POOLED_LENGTH) for name in whole if name not in large])
    for name, curves in large.items():
        queries, stored = curves[shuffled(len(curves))[: most + MANY]].tensor_split([most])
        nearest(queries[:1], stored)  # compiling is not timed
        (distances, _), ours = timed(partial(nearest, queries, stored))
        theirs = timed(partial(dtw_distances, queries, stored))[1]
        agree = distances[:, 0] <= 1.0001 * pairwise_distances(queries, stored).amin(1)  # some curves are copies
        yield name, [float(agree.double().mean()), theirs, ours, theirs / ours]


def clusters(folder: Path, most: int, seeds: int) -> Iterator[tuple[str, list[float]]]:
    methods = [
        lambda x, k, seed: KMeans(k, random_state=seed).fit_predict(x.numpy()),
        lambda x, k, seed: TimeSeriesKMeans(k, metric="dtw", random_state=seed).fit_predict(x.numpy()[..., None]),
        lambda x, k, seed: frechet_kmeans(x, k, seed=seed).groups,
    ]
    for method in methods:  # compiling is not timed
        method(draw("two bumps", "mild", 0, n_curves=8, length=64).curves.float(), 2, 0)
    for name, _, (curves, labels) in sets(folder, most):
        k = len(labels.unique())
        runs = [[timed(partial(method, curves, k, seed)) for method in methods] for seed in range(seeds)]
        indices = np.mean([[adjusted_rand_score(labels, found) for found, _ in run] for run in runs], 0)
        yield name, [*indices, *np.mean([[seconds for _, seconds in run[1:]] for run in runs], 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["neighbours", "clusters", "nearest"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--most", type=int, default=150, help="test curves of each set")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        if options.task == "neighbours":
            tabulate(["Euclidean", "DTW", "DTW, 10 % band", "Ours"], neighbours(options.folder, options.most))
        elif options.task == "nearest":
            tabulate(["Agreement", "DTW, s", "Ours, s", "Ratio"], searches(options.folder, options.most))
        else:
            columns = ["Euclidean", "DTW", "Ours", "DTW, s", "Ours, s"]
            tabulate(columns, clusters(options.folder, options.most, options.seeds))


if __name__ == "__main__":
    main()
