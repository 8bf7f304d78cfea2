"""Which warps and gains are likely: a Gaussian prior on their amplitudes, whose covariance is learnt."""

from typing import NamedTuple

import torch
from torch import Tensor

POOLED_CURVES = 8.0
"""A group's covariance is pooled with a stationary one, as if that had been measured on so many curves."""

LEAST_POOLING = 0.02
"""The stationary covariance has at least this share."""

SCATTER_DISCOUNT = 1.0
"""The scatter of n curves is discounted by this over √n, since noise alone makes it too large in some direction."""

USUAL_ENDS = -9.0
"""Before any evidence, the logarithm of the variance of a shift or a stretch: most curves' ends stay in place."""

USUAL_WEIGHT = 0.2
"""That belief, and a variance of 1 for all other modes, count as much as this share of one well-determined mode."""

MOST_WARP_VARIANCE = 1e3
"""The largest variance of a warp's mode. Without it, one that the data leave open could grow until it overflows."""

MOST_GAIN_VARIANCE = 1.0
"""The largest variance of a gain's mode. Steps use the template's slope, which a larger gain would belie."""

BARRIER_WEIGHT = 40.0
"""The weight of a penalty on v′⁸, per unit of misfit. It keeps the slopes of unlike curves within about 1/5 and 5."""

MOST_MISFIT = 0.25
"""A greater misfit raises that barrier no further, or curves that differ in content could not follow a steep warp."""


class Evidence(NamedTuple):
    """What a group's curves say about the prior. The matrices are `(groups, p + q, p + q)`."""

    prior: Tensor  # the covariance under which the rest were found
    scatter: Tensor  # the mean outer product of the curves' most probable amplitudes
    posterior: Tensor  # the mean covariance of their errors
    concentration: Tensor  # (groups,): one over the number of curves


class Kinds:
    """What is known of the modes beforehand. Each attribute has an entry for each mode: the warp's, then the gain's.

    Attributes:
        is_end, is_bend, is_gain: 1 if the mode moves the ends, bends, or is the gain's; else 0.
        is_warp: 1 for the first two kinds.
        rank: From 1, within its kind.
        features: `(6, p + q)`. The logarithm of a stationary variance is `usual` plus a linear function of them.
        usual: That logarithm before any evidence.
        most: The largest variance.
        related: `(p + q, p + q)`, whether two modes may be correlated.
    """

    def __init__(self, ends: int, p: int, q: int, like: Tensor) -> None:
        index = torch.arange(p + q, dtype=like.dtype, device=like.device)
        self.is_end = (index < ends).to(like.dtype)
        self.is_gain = (index >= p).to(like.dtype)
        self.is_warp = 1 - self.is_gain
        self.is_bend = self.is_warp - self.is_end
        self.rank = (index + 1 - ends - self.is_gain * (p - ends)).clamp(min=1)

        place = self.rank.log() / 2
        bends = self.is_bend * torch.stack([torch.ones_like(place), place, (2 * self.rank / p).square()])
        self.features = torch.stack([self.is_end, *bends, self.is_gain, self.is_gain * place])
        self.usual = USUAL_ENDS * self.is_end
        self.usual_weight = torch.full_like(self.features[:, 0], USUAL_WEIGHT).diag_embed()
        self.most = MOST_WARP_VARIANCE * self.is_warp + MOST_GAIN_VARIANCE * self.is_gain
        # Were gains and warps related, a warp that explains a change of height would come free with that change
        self.related = (self.is_gain[:, None] == self.is_gain).to(like.dtype)


def slope_barrier(strains: Tensor, amplitudes: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and the Hessian of the penalty on steep warps.

    It is lightest for curves that fit well, since their steep warps are real.
    """
    strain = amplitudes @ strains
    weighted_sixth = (strain.square() + 1e-4).pow(3) * (8 * BARRIER_WEIGHT * misfit.clamp(max=MOST_MISFIT))[:, None]
    return (weighted_sixth * strain) @ strains.T, (7 * weighted_sixth[:, None] * strains) @ strains.T


def learn_stationary(kinds: Kinds, evidence: Evidence) -> Tensor:
    """A variance for each mode, `(groups, p + q)`, whose logarithm is a smooth function of the mode's rank.

    So few numbers can be learnt even from a single curve. This is one step of Fisher's scoring on the marginal
    likelihood.
    """
    features, usual = kinds.features, kinds.usual
    variances = _diagonal(evidence.prior)
    expected = (1 - _diagonal(evidence.posterior) / variances).clamp(min=0)
    found = _diagonal(evidence.scatter) / variances
    weights = expected * expected.maximum(found)  # Fisher's weights alone would overshoot where `found` is too large
    targets = torch.addcmul(found - expected, weights, variances.log() - usual)
    information = (features * weights[:, None]) @ features.T
    information = torch.addcmul(information, evidence.concentration[:, None, None], kinds.usual_weight)
    coefficients = torch.linalg.solve_ex(information, targets @ features.T).result
    return torch.addmm(usual, coefficients, features).clamp(-20, 10).exp().minimum(kinds.most)


def learn_covariance(kinds: Kinds, evidence: Evidence) -> Tensor:
    """MacKay's update, for a full matrix: the amplitudes' scatter should equal the prior less the posterior.

    Unlike EM, it falls quickly to zero when the curves are not warped at all.
    """
    prior, each = evidence.prior, evidence.concentration[:, None, None]
    pooling = (POOLED_CURVES * each).clamp(min=LEAST_POOLING)
    discount = SCATTER_DISCOUNT * (each * (1 - each)).clamp(min=1e-12).sqrt()
    stationary = learn_stationary(kinds, evidence).diag_embed()
    found = torch.addcmul(evidence.scatter / (1 + discount), pooling, stationary) * kinds.related
    expected = torch.addcmul(prior - evidence.posterior, pooling, prior) * kinds.related
    # This is Padé's square root of found / expected. It needs no eigenvectors, and lies between 1/3 and 3
    factor = torch.linalg.solve_ex(found.add(expected, alpha=3), expected.add(found, alpha=3), left=False).result
    factor = factor * (kinds.most / _diagonal(prior)).clamp(max=1).sqrt()[..., None]
    prior = factor @ prior @ factor.mT
    return prior.lerp(prior.mT, 0.5)


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)
