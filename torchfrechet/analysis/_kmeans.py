"""k-means in which curves are compared, and averaged, after alignment."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._checks import check_integer
from .._core import Groups
from .._curves import CurveSet
from .._input import Curves
from .._pairs import Options, make_options, solve_pairs
from ..averaging import Alignment, ConvergenceWarning, Problem, Solution, find_wild, frechet_mean, make_problem
from ..warps import Warp, fill_gaps
from ._distances import distance_matrix
from ._input import warn_if_gradient
from ._loss import as_alignment

SAMPLE, SAMPLE_PER_CLUSTER = 32, 4
"""The first centres are medoids of a sample: `SAMPLE` curves, or so many for each cluster if that is more."""

STARTS, MEDOID_ROUNDS = 32, 5
"""The restarts and rounds of k-medoids. They cost almost nothing once the sample's distances are known."""

TOLERANCE = 2e-3
"""Stop once a round lowers the total cost by less than this share, which is within the pair search's own error."""


@dataclass(frozen=True)
class Clusters:
    labels: Tensor  # (batch,), each curve's nearest centre
    centres: Tensor  # (k, ...), NaN where none of a cluster's curves was observed
    inertia: float  # the sum of the squared distances
    iterations: int
    stop_reason: str
    counted: Tensor  # (batch,), False for a curve of no weight: one with a fill value, or with no observed sample
    theta: Tensor  # (batch, n_params), as an `Alignment` has it


def frechet_kmeans(
    curves: Curves,
    k: int,
    *,
    timing: float = 0.0,
    warp: Warp | None = None,
    mask: Curves | None = None,
    time: Curves | None = None,
    seed: int = 0,
    max_iterations: int = 50,
) -> Alignment:
    """Sort curves into `k` clusters by their shape, and align each cluster to its own mean.

    It is k-means under `pairwise_distances`, so height and offset count, and timing only as far as `timing` says.

    Args:
        curves: `(batch, length)` or `(batch, channels, length)`. Channels share one warp. In a list, curves may
            differ in length, as for `frechet_mean`.
        k: The number of clusters. None is left empty.
        timing: The price of a warp, as for `RegistrationLoss`. The means pay it too, and become plain averages as it
            grows. At 0 they are those of `frechet_mean`; above, `landmark_error` is NaN.
        warp: The family of warps. By default that of `pairwise_distances`, and for the means at a `timing` of 0 that
            of `frechet_mean`.
        mask: True where a sample was observed, as for `frechet_mean`.
        time: Of the samples, as for `frechet_mean`.
        seed: Chooses the first centres. The global random state is left alone.
        max_iterations: A limit on the rounds of assigning and averaging.

    Returns:
        An `Alignment` whose `groups` are the clusters, 0 to `k` − 1, and whose `mean` has a row for each. Its
        `iterations` and `stop_reason` are those of the rounds. No gradient flows through it.

    Warns:
        ConvergenceWarning: If the clusters were still changing at the limit.
        AlignmentWarning: If some curves could not be aligned with their cluster: see the result's `misaligned`.
        UserWarning: If a curve is a thousand times larger than most. It joins a cluster with a weight of zero.

    Example:
        >>> time, centres = torch.linspace(0, 1, 64), torch.tensor([[0.4], [0.6], [0.45], [0.55]])
        >>> bumps = torch.tensor([[1], [1], [2], [2]]) * torch.exp(-(((time - centres) / 0.08) ** 2))
        >>> frechet_kmeans(bumps, 2).groups
        tensor([0, 0, 1, 1])
    """
    options = {"timing": timing, "warp": warp, "mask": mask, "time": time}
    found = find_clusters(curves, k, seed=seed, max_iterations=max_iterations, **options)  # type: ignore[arg-type]
    weights = None if found.counted.all() else found.counted
    with torch.no_grad():
        if timing:
            problem = make_problem(curves, make_options(warp, timing).warp, mask, weights, found.labels, time)
            result = as_alignment(problem, Solution(found.theta, None, found.iterations, found.stop_reason))
        else:
            result = frechet_mean(curves, groups=found.labels, warp=warp, mask=mask, weights=weights, time=time)
    reason = found.stop_reason if result.converged else result.stop_reason
    converged = result.converged and found.stop_reason != "iteration limit"
    return replace(result, iterations=found.iterations, stop_reason=reason, converged=converged)


def find_clusters(
    curves: Curves,
    k: int,
    *,
    timing: float,
    warp: Warp | None,
    seed: int,
    max_iterations: int,
    mask: Curves | None = None,
    time: Curves | None = None,
) -> Clusters:
    """Clusters are numbered in the order of their first curves."""
    check_integer("k", k, 1)
    check_integer("seed", seed, 0)
    check_integer("max_iterations", max_iterations, 1)
    options = make_options(warp, timing)
    problem = make_problem(curves, options.warp, mask, time=time)
    warn_if_gradient(problem.curves, "curves", stacklevel=4)
    problem = problem.with_values(problem.curves.detach())
    counted = (problem.groups.weights > 0) & ~find_wild(problem.curves, "they have no say in the clusters")
    rows = counted.nonzero()[:, 0]
    if k > len(rows):
        raise ValueError(f"k must be at most the number of curves that count, {len(rows)}, got {k}")

    with torch.no_grad(), torch.autocast(problem.curves.device.type, enabled=False):
        members = problem.members
        centres = _first_centres(options, members.take(rows), k, torch.Generator().manual_seed(int(seed)))
        problem = problem.with_values(problem.curves * counted[:, None, None])  # a fill value could overflow
        labels = torch.full_like(counted, -1, dtype=torch.long)
        inertia = torch.inf
        reason = "iteration limit"
        for iteration in range(1, max_iterations + 1):
            before, inertia_before = labels, inertia
            labels, inertia, centres = _assign(distance_matrix(options, members, centres), members, centres, counted)
            groups = Groups(labels, problem.groups.weights, k).reweighted(counted.to(problem.curves.dtype))
            every = torch.arange(len(labels), device=labels.device)
            theta = groups.centred(solve_pairs(options, centres, members, torch.stack([labels, every])).theta)
            if labels[rows].equal(before[rows]) or inertia >= (1 - TOLERANCE) * inertia_before:
                reason = "stable clusters"
                break
            if iteration < max_iterations:
                centres = _means(replace(problem, groups=groups).align(theta))
        else:
            message = f"the clusters were still changing after max_iterations={max_iterations} rounds"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
    order = labels.new_full((k,), len(labels)).scatter_reduce(0, labels[rows], rows, "amin").argsort()
    means = centres.values if centres.mask is None else centres.values.where(centres.mask, torch.nan)
    means = means[order].view(k, *problem.given.shape[1:])
    return Clusters(order.argsort()[labels], means, inertia, iteration, reason, counted, theta)


def _first_centres(options: Options, curves: CurveSet, k: int, generator: torch.Generator) -> CurveSet:
    """The best medoids of a sample."""
    drawn = torch.randperm(len(curves.values), generator=generator, device="cpu")[: max(SAMPLE, SAMPLE_PER_CLUSTER * k)]
    sample = curves.take(drawn)
    return sample.take(_medoids(_costs(distance_matrix(options, sample)), k, generator))


def _costs(distances: Tensor) -> Tensor:
    """The squared distances, in float64 against overflow. Curves that share no sample count as the farthest apart."""
    costs = distances.cpu().double().square()
    return costs.where(~costs.isnan(), costs.nan_to_num(0).max())


def _medoids(costs: Tensor, k: int, generator: torch.Generator) -> Tensor:
    """The `k` rows of `costs` that the others are nearest to: the best of many starts, each drawn as in k-means++."""
    medoids = torch.randint(len(costs), (STARTS, 1), generator=generator, device="cpu")
    for _ in range(k - 1):
        chances = costs[medoids].amin(1) + torch.finfo(costs.dtype).tiny  # all may be zero, among equal curves
        medoids = torch.cat([medoids, torch.multinomial(chances.scatter(1, medoids, 0), 1, generator=generator)], 1)
    for _ in range(MEDOID_ROUNDS):
        belongs = costs[medoids].argmin(1, keepdim=True) == torch.arange(k, device="cpu")[:, None]
        medoids = (belongs.to(costs.dtype) @ costs).where(belongs, torch.inf).argmin(2)
    return medoids[costs[medoids].amin(1).sum(1).argmin()]


def _assign(distances: Tensor, curves: CurveSet, centres: CurveSet, counted: Tensor) -> tuple[Tensor, float, CurveSet]:
    """Each curve's nearest centre, the total cost, and the centres. An empty cluster takes the worst-fitting curve."""
    k = len(centres.values)
    counts = counted.cpu()
    labels = distances.nan_to_num(torch.inf).argmin(1).cpu()
    own = _costs(distances.where(counted[:, None], 0)).gather(1, labels[:, None])[:, 0]
    for empty in (labels[counts].bincount(minlength=k) == 0).nonzero()[:, 0]:
        spared = own.where(counts & (labels[counts].bincount(minlength=k)[labels] > 1), -1).argmax()
        labels[spared] = empty
        own[spared] = 0
        centres = _with_row(centres, int(empty), curves.take(spared[None]))
    return labels.to(distances.device), float(own.sum()), centres


def _with_row(centres: CurveSet, row: int, curve: CurveSet) -> CurveSet:
    values, mask = centres.values.clone(), None if centres.mask is None else centres.observed().clone()
    values[row] = curve.values[0]
    if mask is not None:
        mask[row] = curve.observed()[0]
    return CurveSet(values, None, mask)


def _means(aligned: Problem) -> CurveSet:
    means, weight = aligned.means()
    mask = None if aligned.mask is None else weight > 0
    return CurveSet(means if mask is None else fill_gaps(means, mask), None, mask)
