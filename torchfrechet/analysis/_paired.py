"""An input and its target, as a training loop passes them: padded, masked, and at times overflowing."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import Array, as_curves, as_tensor, check_finite, has_values
from .._curves import CurveSet
from .._input import Names, as_curve_set, looks_transposed
from ._input import warn_of_layout


class Paired(NamedTuple):
    x: CurveSet
    y: CurveSet
    given: tuple[Tensor, Tensor]  # the caller's curves, whose gaps are not yet bridged

    @property
    def shape(self) -> torch.Size:
        """The target's."""
        return self.given[1].shape

    def check(self, results: Tensor | None = None) -> None:
        """Warn if time seems to lie on the wrong axis; and if one of the search's `results` is NaN, look for the cause.

        The search gives NaN for any bad input, so the host waits for the device once, whatever there is to check.
        """
        if not has_values(self.y.values, *[] if results is None else [results]):
            return
        findings = [looks_transposed(self.y.values), results is not None and results.isnan().any()]
        if all(isinstance(one, Tensor) for one in findings):
            findings = torch.stack(findings).tolist()  # type: ignore[arg-type]
        if findings[0]:
            warn_of_layout(self.y.values, "target", stacklevel=6)
        if findings[1]:
            self.refuse_bad_input(finite_input=False)

    def refuse_bad_input(self, *, finite_input: bool) -> None:
        """A prediction that is not finite is for a gradient scaler to see, unless `finite_input`."""
        sides = ("input", "lengths", self.x), ("target", "target_lengths", self.y)
        for (name, lengths_name, curves), given in zip(sides, self.given, strict=True):
            impossible = (curves.counts() < 2) | (curves.counts() > given.shape[-1])
            if has_values(impossible) and impossible.any():
                first = int(impossible.nonzero()[0])
                raise ValueError(
                    f"{lengths_name} must be from 2 to the padded length, and that of curve {first} is not"
                )
            if finite_input or (name == "target" and not given.requires_grad):
                observed = given.where(curves.observed().reshape(given.shape), 0)
                check_finite(name, observed, "" if curves.mask is None else ", where mask is True")


def as_paired(
    input: Array, target: Array, mask: Array | None, lengths: Array | None, target_lengths: Array | None
) -> Paired:
    """From the arguments of `RegistrationLoss.forward`. It reads no values."""
    x = as_curves(input, "input", finite=False)
    y = as_curves(target, "target", finite=False)
    if x.shape[:-1] != y.shape[:-1]:
        raise ValueError(
            f"target must have the shape of input but for its length, {tuple(x.shape)}, got {tuple(y.shape)}"
        )
    y = y if isinstance(target, Tensor) else y.to(x)
    if x.device != y.device:
        raise ValueError(f"target must be on the device of input, {x.device}, got {y.device}")
    if mask is not None and (third := as_tensor("mask", mask)).ndim == 1 and third.dtype != torch.bool:
        # No mask looks like this: the lengths were given by position, as to `nn.CTCLoss`
        mask, lengths, target_lengths = None, mask, target_lengths if lengths is None else lengths
    if mask is not None and x.shape != y.shape:
        raise ValueError(f"mask needs an input and a target of one shape, got {tuple(x.shape)} and {tuple(y.shape)}")
    if target_lengths is None and x.shape == y.shape:
        target_lengths = lengths
    dtype = torch.promote_types(x.dtype, y.dtype)
    first, _ = as_curve_set(x.to(dtype), mask, lengths, Names("input"), finite=False)
    second, _ = as_curve_set(y.to(dtype), mask, target_lengths, Names("target", lengths="target_lengths"), finite=False)
    return Paired(first, second, (x, y))
