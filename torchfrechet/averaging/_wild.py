"""Curves that would drown the others in any sum, as one with a fill value does."""

import warnings

from torch import Tensor

WILD = 1e3
"""A sample so many times larger than most curves' largest is no measurement, but a fill value or a fault."""

FEWEST = 3
"""Fewer curves than this cannot tell what is usual."""


def find_wild(curves: Tensor, consequence: str, mean: Tensor | None = None) -> Tensor:
    """Which of `curves`, `(batch, channels, length)`, are wild. It warns of them. See `wild_curves` for `mean`."""
    peaks = curves.amax((1, 2)).maximum(-curves.amin((1, 2)))
    wild = wild_curves(peaks, mean)
    if wild.any():
        warn_of_wild(wild, peaks, consequence)
    return wild


def wild_curves(peaks: Tensor, mean: Tensor | None = None) -> Tensor:
    """From each curve's largest magnitude. Very few curves are judged by the `mean` of earlier ones, if given."""
    if mean is not None and len(peaks) < FEWEST:
        usual = mean.abs().max()
    else:
        # The upper quartile of those that are not zero
        usual = peaks.sort(descending=True).values.gather(0, (peaks.count_nonzero()[None] + 2) // 4 % len(peaks))
    return (peaks / WILD > usual) & (usual > 0)


def warn_of_wild(wild: Tensor, peaks: Tensor, consequence: str) -> None:
    first = int(wild.nonzero()[0])
    warnings.warn(
        f"{int(wild.sum())} curve(s) reach over {WILD:g} times as far as most, as curve {first} does with "
        f"{peaks[first]:.3g}: {consequence}. If such samples are fill values, hide them with mask=",
        stacklevel=5,
    )
