"""The main ways in which aligned curves differ: in timing, and in amplitude."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._checks import at_least_float32, check_integer, with_channels
from ..averaging import Alignment, find_wild

_MOST_ROUNDS, _TOLERANCE = 200, 1e-4
"""Gaps are filled in rounds, until a round changes the values by under `_TOLERANCE` of the curves' spread."""


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """Row `i` of the data is about its group's `mean` plus `scores[i] @ modes`.

    Attributes:
        mean: Like one row of the data; with groups, `(groups, ...)`.
        modes: `(k, ...)`, each like a row. They are orthogonal, have a root mean square of 1, and peak upwards.
        scores: `(batch, k)`, in the data's unit: how much of each mode a curve has, as a root mean square.
        variances: `(k,)`, of the scores, from the largest down.
        explained: `(k,)`, each mode's share of all the variance.
    """

    mean: Tensor
    modes: Tensor
    scores: Tensor
    variances: Tensor
    explained: Tensor

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.1%}" for share in self.explained.tolist())
        return f"Components(modes={tuple(self.modes.shape)}, scores={tuple(self.scores.shape)}, explained=[{shares}])"


@dataclass(frozen=True, eq=False)
class PrincipalComponents:
    """What `principal_components` returns.

    Attributes:
        timing: Of how much later each curve is than the mean, at each of `result.time` and in its unit.
        amplitude: Of the aligned curves, in their unit. A mode spans all channels.
    """

    timing: Components
    amplitude: Components


def principal_components(result: Alignment, k: int) -> PrincipalComponents:
    """The first `k` principal components of the warps, and those of the aligned curves.

    Every curve counts alike, and is measured from the mean of its own group. Look at `result.misaligned` first: one
    such curve can make a mode. One that is a thousand times larger than most is left out with a warning, and its scores
    are NaN. No gradient flows through.

    The split is not perfect, since warps can take some height for timing. Noise shrinks them towards the identity, most
    where curves are flat, so timing variances err low. Timing is treated as linear, so a mode scaled far beyond the
    scores need not be an increasing warp. A mode that explains nothing is arbitrary.

    Masked samples are filled from the `k` modes, as in probabilistic PCA. The modes then depend a little on `k`, and
    `explained` is too high, since the filling has no noise.

    Args:
        result: What `frechet_mean`, `register` or the like returned.
        k: The number of modes of each kind: at most the number of curves less that of groups.

    Returns:
        `.timing`, of how much later each curve is than the mean, in the unit of `result.time`; and `.amplitude`, of the
        aligned curves. Each has `modes`, `(k, ...)` with a root mean square of 1; `scores`, `(batch, k)`; their
        `variances` and the share `explained`, `(k,)`; and `mean`. A curve is about `mean + scores @ modes`.

    Example:
        >>> from torchfrechet import frechet_mean
        >>> from torchfrechet.simulate import deformable_model
        >>> components = principal_components(frechet_mean(deformable_model(n_curves=8, length=64, seed=0).curves), 2)
        >>> components.timing.modes.shape, components.amplitude.scores.shape
        (torch.Size([2, 64]), torch.Size([8, 2]))
    """
    if not isinstance(result, Alignment):
        raise TypeError(f"result must be an Alignment, as frechet_mean returns, got {type(result).__name__}")
    check_integer("k", k, 1)
    sound = ~find_wild(at_least_float32(with_channels(result.aligned.detach())).nan_to_num(0), "they are left out")
    groups = result.groups[sound]
    batch, length, count = len(groups), result.positions.shape[1], len(groups.unique())
    if k > min(batch - count, length):
        raise ValueError(
            f"k must be at most {min(batch - count, length)} for {batch} curves of {length} samples "
            f"in {count} group(s), got {k}"
        )
    # A mean for each group, unless the result has one for all
    means = len(result.mean) if result.mean.ndim == result.aligned.ndim else None
    sampling = result.warp.sampling
    grid = sampling.grid(length, result.positions)
    time = result.time
    span = float(time[-1] - time[0]) * sampling.intervals(length) / (length - 1)
    delays = (result.positions - grid) * span
    with torch.no_grad(), torch.autocast(delays.device.type, enabled=False):
        found = [_components(data[sound], groups, means, k) for data in (delays, result.aligned)]
    return PrincipalComponents(*(replace(one, scores=_spread(one.scores, sound)) for one in found))


def _spread(scores: Tensor, sound: Tensor) -> Tensor:
    """`scores`, with rows of NaN inserted for the curves that are not `sound`."""
    return scores.new_full((len(sound), scores.shape[1]), torch.nan).masked_scatter(sound[:, None], scores)


def _components(data: Tensor, groups: Tensor, means: int | None, k: int) -> Components:
    rows = at_least_float32(data).flatten(1)
    seen, members = rows.isfinite(), torch.nn.functional.one_hot(groups, means or 1).to(rows.dtype)
    observed_mean = (members.T @ rows.where(seen, 0)) / (members.T @ seen.to(rows.dtype))  # NaN where none was seen
    centred = (rows - observed_mean[groups]).where(seen, 0)
    unit = centred.abs().max().clamp(min=torch.finfo(rows.dtype).tiny)  # squares of the caller's units could overflow
    centred = centred / unit if seen.all() else _filled(centred / unit, seen, members, k)
    shift = _group_means(centred, members)
    left, sizes, modes = torch.linalg.svd(centred - shift[groups], full_matrices=False)
    signs = modes[:k].gather(1, modes[:k].abs().argmax(1, keepdim=True)).sign()
    root = rows.shape[1] ** 0.5
    scores = left[:, :k] * signs.T * sizes[:k] * (unit / root)
    mean = (observed_mean + unit * shift).view(-1, *data.shape[1:])
    return Components(
        mean=mean[0] if means is None else mean,
        modes=(modes[:k] * signs * root).view(k, *data.shape[1:]),
        scores=scores,
        variances=scores.square().sum(0) / (len(rows) - members.any(0).sum()),
        explained=sizes[:k] ** 2 / sizes.square().sum().clamp(min=torch.finfo(rows.dtype).tiny),
    )


def _filled(rows: Tensor, seen: Tensor, members: Tensor, k: int) -> Tensor:
    """Fill the gaps of `rows` from `k` modes, by EM for probabilistic PCA without the posterior covariance."""
    weights, identity = seen.to(rows.dtype), torch.eye(k, dtype=rows.dtype, device=rows.device)
    _, sizes, modes = torch.linalg.svd(rows, full_matrices=False)
    sizes, modes, filled = sizes[:k], modes[:k], rows
    noise, floor = rows.square().sum() / weights.sum(), torch.finfo(rows.dtype).eps
    for _ in range(_MOST_ROUNDS):
        mean, loadings = members @ _group_means(filled, members), modes * sizes[:, None] / len(rows) ** 0.5
        # Ridge regression gives each curve's scores. It shrinks those that its observed samples determine poorly
        gram = (weights @ (loadings[:, None] * loadings).flatten(0, 1).T).view(-1, k, k)
        ridge = noise.clamp(min=floor * (1 + gram.max())) * identity
        fitted = mean + torch.linalg.solve(gram + ridge, (weights * (rows - mean)) @ loadings.T) @ loadings
        noise = (weights * (rows - fitted)).square().sum() / weights.sum()
        before, filled = filled, rows.where(seen, fitted)
        if (filled - before).norm() <= _TOLERANCE * filled.norm():
            break
        basis = torch.linalg.qr((filled - mean) @ modes.T).Q  # one step of subspace iteration keeps up with the gaps
        _, sizes, modes = torch.linalg.svd(basis.T @ (filled - mean), full_matrices=False)
    return filled


def _group_means(rows: Tensor, members: Tensor) -> Tensor:
    return members.T @ rows / members.sum(0).clamp(min=1)[:, None]
