"""The mean of curves that are each seen at a few times."""

import torch
from torch import Tensor

from .._core import hats, ratio, total
from ._problem import Problem

DENSE, SPARSE = 0.85, 0.6
"""As the share of samples that a group shows falls between these, its plain average turns into the mended one."""

PATCHES = 25
"""A curve's departure from the mean is taken to be as smooth as so many even points can draw."""

ROUNDS = 2


def mend_sparse(aligned: Problem, means: Tensor) -> Tensor:
    """`means`, corrected for which curves happen to be seen at each time.

    If only tall children were measured at some age, the plain average jumps there. So each curve's smooth departure
    from the mean is taken out where it is seen, and the departures of all curves are put back everywhere.
    """
    groups, sampling, chunks = aligned.groups, aligned.warp.sampling, aligned.chunks()
    weight = total(groups[rows].mean(aligned.observed(rows)) for rows in chunks)
    sparse = ((DENSE - weight.mean(-1, keepdim=True)) / (DENSE - SPARSE)).clamp(0, 1)
    if not sparse.any():
        return means
    patches = hats(sampling, sampling.grid(aligned.length, means), PATCHES)
    apart = torch.arange(PATCHES, device=means.device)
    near = patches.T @ (1 / (1 + (3 * (apart[:, None] - apart)) ** 4)).to(means.dtype)  # long tails bridge any gap
    # What the observed samples cannot tell apart stays as in the mean of the curves with their gaps bridged
    mended = total(groups[rows].mean(aligned.curves[rows]) for rows in chunks)
    for _ in range(ROUNDS):
        details, departures, present = [], [], []
        for rows in chunks:
            part, seen = groups[rows], aligned.observed(rows)
            residuals = (aligned.curves[rows] - part.spread(mended)) * seen
            smooth = ratio(residuals @ near, seen @ near) @ patches
            details.append(part.mean(residuals - smooth * seen))
            departures.append(part.mean(smooth))
            present.append(part.mean(seen.amax(-1, keepdim=True)))
        mended = mended + ratio(total(details), weight) + ratio(total(departures), total(present))
    return means.lerp(mended, sparse)
