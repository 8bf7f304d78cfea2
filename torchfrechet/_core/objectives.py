"""What the estimator minimises: minus the log-posterior of each curve's warp, under a model that is learnt alongside.

The objectives differ in where the template comes from. `GroupMeans` learns one from each group's curves, `KnownMean`
takes it from the sums of earlier curves, and `GivenTemplates` is handed one for each curve.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from .._curves import CurveSet, chunk_rows, chunk_samples, joined, own_rows
from ..warps import Warp
from .basis import Basis, basis_of
from .equations import Design, LocalDesign, SharedDesign
from .follow import FIXED_ENDS
from .groups import Groups, Singletons
from .model import Chunk, Fits, Sums, align, learn_templates
from .noise import denoise_mean, denoise_template, learn_levels, learn_noise
from .prior import Evidence, learn_covariance, learn_stationary
from .scale import in_working_precision, standardized
from .spectra import blur, upsampled
from .start import start_at_means, start_at_templates
from .step import invert

FIRST_GAIN_VARIANCE = 0.1
"""The first variance of the gain's modes. Were they free at once, they would absorb the errors of the start."""

LEVEL_CHI2 = 20.0
"""The χ² of a change in a curve's noise level by a factor of e, as if the curve had 40 independent samples."""

SHRINKING = 0.05
"""Warps that shrink by this share in one iteration, and by `LEAST_SHRINKING`, are still letting go of noise."""

LEAST_SHRINKING = 0.05
"""The least such shrinking, in samples."""

DESIGN_SAMPLES = 2**21
"""The most samples in the rows of a group's exact design. Filtering more would cost far more than its curves do."""


class Model(NamedTuple):
    """What an objective has learnt from the curves as they stand."""

    chunks: list[Chunk]  # with the Fourier coefficients of their residuals
    design: Design
    misfit: Tensor  # (groups,): the residuals' mean square
    sums: Sums


@dataclass(frozen=True)
class Objective(ABC):
    """Standardised curves in groups, with masks that run from 0 to 1."""

    curves: CurveSet
    groups: Groups
    basis: Basis

    tolerance: ClassVar[float]
    """A group has settled once the χ² of its step is below this, for each direction that the data determine."""

    @property
    @abstractmethod
    def design(self) -> type[Design]:
        """How the normal equations are formed."""

    @abstractmethod
    def start(self) -> tuple[Fits, Tensor]:
        """The fits that follow the best paths, and the first prior: `(groups, p + q, p + q)`, a covariance."""

    @abstractmethod
    def widened(self, variances: Tensor, amplitudes: Tensor) -> Tensor:
        """The prior with these `variances`, `(p + q,)`, widened so that it allows the curves' `amplitudes`."""

    @abstractmethod
    def learn_prior(self, evidence: Evidence) -> Tensor:
        """The next prior."""

    @abstractmethod
    def precision(self, prior: Tensor) -> Tensor:
        """The inverse of a prior."""

    @abstractmethod
    def compare(self, fits: Fits, *, hold_ends: bool = False) -> tuple[list[Chunk], Sums, Tensor]:
        """The aligned curves, their sums so far, and their templates. See `align` for `hold_ends`."""

    @abstractmethod
    def learn_model(self, fits: Fits) -> Model:
        """Align the curves by their `fits`, and learn the noise and whatever is not given."""

    def unrest(self, before: Fits, after: Fits) -> Tensor | float:
        """How much the model itself still changes in an iteration, as a χ² that is added to each group's step's."""
        return 0.0

    def constrained(self, fits: Fits) -> Fits:
        """`fits` after a step, brought back to where the objective allows them."""
        return fits

    def select(self, groups: Tensor, rows: Tensor) -> Self:
        """These `groups` alone, whose curves are `rows`."""
        return replace(self, curves=self.curves.take(rows), groups=self.groups.select(groups, rows))

    def prepared(self) -> Self:
        """Ready for `learn_model`. The curves are upsampled twofold, since cubic interpolation blunts sharp waves."""
        values = self.curves.values
        doubled = joined(upsampled(values[rows], self.basis.sampling) for rows in chunk_rows(values))
        return replace(self, curves=self.curves._replace(values=doubled))

    def blurred(self, width: float) -> Self:
        """With the curves, and any given templates, blurred by so many samples."""
        return replace(self, curves=self.curves._replace(values=blur(self.curves.values, self.basis.sampling, width)))

    def with_blurred_mask(self, width: float) -> Self:
        if self.curves.mask is None:
            return self
        return replace(self, curves=self.curves._replace(mask=blur(self.curves.mask, self.basis.sampling, width)))

    def _first_prior(self, fits: Fits) -> Tensor:
        kinds = self.basis.kinds
        variances = kinds.is_bend.add(kinds.is_end, alpha=FIXED_ENDS).add(kinds.is_gain, alpha=FIRST_GAIN_VARIANCE)
        return self.widened(variances, fits.amplitudes)


@dataclass(frozen=True)
class GroupMeans(Objective):
    """Each group's curves are aligned to their own mean, and share a noise model and a full prior covariance."""

    tolerance = 0.3  # about half a standard error. The model moves with the curves, and shorter steps only follow it

    @classmethod
    def of(cls, curves: CurveSet, groups: Groups, warp: Warp) -> "GroupMeans":
        curves = in_working_precision(curves)
        groups = replace(groups, weights=groups.weights.to(curves.values.dtype))
        return cls(standardized(curves, groups), groups, basis_of(warp, curves.values))

    @staticmethod
    def most_groups(curves: Tensor, groups: Groups, warp: Warp) -> int:
        """How many such groups to solve at once. A group that fills a chunk is fastest alone."""
        samples = chunk_samples(curves)
        return max(
            1, min(2 * samples * groups.count // curves.numel(), 4 * samples // (warp.n_params * curves[0].numel()))
        )

    @property
    def design(self) -> type[Design]:
        rows = self.curves.values.shape[1] * len(self.basis.moves)
        return SharedDesign if rows * len(self.basis.grid) <= DESIGN_SAMPLES else LocalDesign

    def start(self) -> tuple[Fits, Tensor]:
        fits = start_at_means(self.curves, self.groups, self.basis)
        return fits, self._first_prior(fits)

    def widened(self, variances: Tensor, amplitudes: Tensor) -> Tensor:
        return variances.diag_embed() + self.groups.mean(amplitudes[:, :, None] * amplitudes[:, None])

    def learn_prior(self, evidence: Evidence) -> Tensor:
        return learn_covariance(self.basis.kinds, evidence)

    def precision(self, prior: Tensor) -> Tensor:
        return invert(prior)[0]

    def compare(self, fits: Fits, *, hold_ends: bool = False) -> tuple[list[Chunk], Sums, Tensor]:
        chunks = align(self.curves, self.groups, self.basis, fits, hold_ends=hold_ends)
        sums = self._sums(chunks)
        return chunks, sums, learn_templates(chunks, sums)

    def learn_model(self, fits: Fits) -> Model:
        chunks, sums, templates = self.compare(fits)
        noise = learn_noise(chunks, sums, templates, self.basis, self.design.spectrum)
        learn_levels(chunks, sums, noise)
        kept = sums["concentration"][:, None, None] / sums["weight"]
        shapes = denoise_mean(templates, noise.power, noise.inverse_std.pow(-2), kept, self.basis.spectra)
        return Model(chunks, self.design(shapes, noise, self.basis), noise.misfit, sums)

    def unrest(self, before: Fits, after: Fits) -> Tensor:
        # While a curve's noise level still falls, what passes for its noise is misalignment
        changes = (after.levels / before.levels).log().square().mean((1, 2))
        moves = torch.stack([before.amplitudes, after.amplitudes]) @ self.basis.moves
        change, old, new = self.groups.mean(torch.stack([changes, *moves.square().mean(-1)], 1)).unbind(1)
        old, new = old.sqrt(), new.sqrt()
        is_shrinking = old - new > (SHRINKING * old).clamp(min=LEAST_SHRINKING / len(self.basis.grid))
        return (LEVEL_CHI2 * change).masked_fill(is_shrinking, torch.inf)

    def constrained(self, fits: Fits) -> Fits:
        """Nothing but the zero sum says where a mean lies, in time or in height."""
        return fits._replace(amplitudes=self.groups.centred(fits.amplitudes), offsets=self.groups.centred(fits.offsets))

    def _sums(self, chunks: list[Chunk]) -> Sums:
        return Sums(chunks, self.groups)


@dataclass(frozen=True)
class KnownMean(GroupMeans):
    """One group's curves are aligned, each on its own, to the model that rests on the `known` sums of other curves."""

    known: Mapping[str, Tensor]

    @classmethod
    def given(cls, objective: GroupMeans, known: Mapping[str, Tensor]) -> "KnownMean":
        known = {name: value.to(objective.curves.values.dtype) for name, value in known.items()}
        return cls(objective.curves, objective.groups, objective.basis, known)

    def start(self) -> tuple[Fits, Tensor]:
        fits = start_at_templates(self.curves, CurveSet(self.known["template"] / self.known["weight"]), self.basis)
        evidence = Evidence._make(self.known[name] for name in Evidence._fields)
        doubt = evidence.concentration * torch.ones_like(evidence.prior[..., 0])  # few curves tell little
        return fits, self.learn_prior(evidence) + doubt.diag_embed()

    def constrained(self, fits: Fits) -> Fits:
        return fits

    def _sums(self, chunks: list[Chunk]) -> Sums:
        return Sums(chunks, self.groups, self.known)


@dataclass(frozen=True)
class GivenTemplates(Objective):
    """Each curve is aligned to its given template, and has a noise model and a stationary prior of its own.

    The curves must fit in one chunk.
    """

    templates: CurveSet  # (1 or batch, channels, length)
    shapes: Tensor  # the templates, which `prepared` centres and denoises

    tolerance = 0.1  # about a third of a standard error

    @classmethod
    def of(cls, curves: CurveSet, templates: CurveSet, warp: Warp) -> "GivenTemplates":
        curves, templates = in_working_precision(curves), in_working_precision(templates)
        groups, templates = Singletons.of(curves.values), standardized(templates, Singletons.of(templates.values))
        return cls(standardized(curves, groups), groups, basis_of(warp, curves.values), templates, templates.values)

    @staticmethod
    def most_curves(curves: Tensor, warp: Warp) -> int:
        """How many such curves to solve at once: a chunk of them once they are upsampled, or of their matrices."""
        return max(1, chunk_samples(curves) // max(2 * curves[0].numel(), 3 * warp.n_params**2 // 8))

    @property
    def design(self) -> type[Design]:
        return LocalDesign

    def start(self) -> tuple[Fits, Tensor]:
        fits = start_at_templates(self.curves, self.templates, self.basis)
        return fits, self._first_prior(fits)

    def widened(self, variances: Tensor, amplitudes: Tensor) -> Tensor:
        return (variances + self.basis.kinds.is_end * amplitudes.square()).diag_embed()

    def learn_prior(self, evidence: Evidence) -> Tensor:
        return learn_stationary(self.basis.kinds, evidence).diag_embed()

    def precision(self, prior: Tensor) -> Tensor:
        return prior.diagonal(dim1=1, dim2=2).reciprocal().diag_embed()

    def compare(self, fits: Fits, *, hold_ends: bool = False) -> tuple[list[Chunk], Sums, Tensor]:
        chunks = align(self.curves, self.groups, self.basis, fits, self.templates.mask, hold_ends=hold_ends)
        return chunks, Sums(chunks, self.groups), self.templates.values

    def learn_model(self, fits: Fits) -> Model:
        chunks, sums, templates = self.compare(fits)
        noise = learn_noise(chunks, sums, templates, self.basis, self.design.spectrum)
        return Model(chunks, self.design(self.shapes, noise, self.basis), noise.misfit, sums)

    def select(self, groups: Tensor, rows: Tensor) -> Self:
        templates = own_templates(self.templates, rows)
        return replace(super().select(groups, rows), templates=templates, shapes=own_rows(self.shapes, rows))

    def prepared(self) -> Self:
        return replace(super().prepared(), shapes=denoise_template(self.templates.values, self.basis.spectra))

    def blurred(self, width: float) -> Self:
        templates = self.templates._replace(values=blur(self.templates.values, self.basis.sampling, width))
        return replace(super().blurred(width), templates=templates)


def own_templates(templates: CurveSet, rows: Tensor | slice) -> CurveSet:
    """The templates of the curves in `rows`. A single one is shared by all."""
    return templates if len(templates.values) == 1 else templates.take(rows)
