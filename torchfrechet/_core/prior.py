"""What warps and gains are likely: a Gaussian prior on their amplitudes, whose covariance is learnt by evidence."""

import torch
from torch import Tensor

PRIOR_CURVES, LEAST_SHARE = 8.0, 0.02
"""The covariance is pooled with a stationary one, as if that came from so many curves, and by at least this share."""

CHANCE = 1.0
"""The scatter of many curves is discounted by this over √n: noise alone makes it too large in some direction."""

USUAL_DECAY, USUAL_ENDS, CONFIDENCE = 1.5, -9.0, 0.2
"""Beforehand, the bends' variances fall by this power of their rank, and the ends' variance has this logarithm. That
belief counts as much as this share of one well-determined mode of one curve."""

MOST_WARP, MOST_GAIN = 1e3, 1.0
"""Variances. The steps take the slope for the template's, which a much larger gain would belie."""

MOST_CHANGE = 20.0
"""The factor by which one update may change a stationary variance."""

WALL, MOST_MISFIT = 40.0, 0.25
"""The weight of a penalty on v'⁸, per unit of misfit. It keeps the slopes of unlike curves within about 1/5 and 5."""


class Kinds:
    """What is known of the modes beforehand. Each attribute has an entry for each mode: the warp's, then the gain's.

    Attributes:
        is_end, is_bend, is_gain: 1 if the mode moves the ends, bends, or is the gain's; else 0.
        rank: From 1, within its kind.
        features: `(6, p + q)`, of which the logarithm of a stationary variance is a linear function.
        usual: That logarithm, before any evidence.
        most: The largest variance.
        related: `(p + q, p + q)`, whether two modes may be correlated.
    """

    def __init__(self, ends: int, p: int, q: int, like: Tensor) -> None:
        index = torch.arange(p + q, dtype=like.dtype, device=like.device)
        self.is_end = (index < ends).to(like.dtype)
        self.is_gain = (index >= p).to(like.dtype)
        self.is_bend = 1 - self.is_end - self.is_gain
        self.rank = (index + 1 - ends - self.is_gain * (p - ends)).clamp(min=1)

        place = self.rank.log() / 2
        bends = self.is_bend * torch.stack([torch.ones_like(place), place, (2 * self.rank / p).square()])
        self.features = torch.stack([self.is_end, *bends, self.is_gain, self.is_gain * place])
        self.usual = USUAL_ENDS * self.is_end - 2 * USUAL_DECAY * self.is_bend * place
        self.most = MOST_WARP + (MOST_GAIN - MOST_WARP) * self.is_gain
        # Were gains and warps related, a warp that explains a change of height would come free with that change
        self.related = (self.is_gain[:, None] == self.is_gain).to(like.dtype)


def wall(strains: Tensor, amplitudes: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
    """Its force and its Hessian. It is lightest where the curves fit well, whose steep warps are real."""
    strain = amplitudes @ strains
    square = strain.square() + 1e-4
    sixth = square * square * square * (WALL * misfit.clamp(max=MOST_MISFIT))[:, None]
    return (-8 * sixth * strain) @ strains.T, (56 * sixth[:, None] * strains) @ strains.T


def learn_stationary(kinds: Kinds, prior: Tensor, scatter: Tensor, posterior: Tensor, concentration: Tensor) -> Tensor:
    """A variance for each mode, `(groups, p + q)`, whose logarithm is a smooth function of the mode's rank.

    So few numbers can be learnt from a single curve. This is one step of Fisher's scoring on the evidence.
    """
    features, usual = kinds.features, kinds.usual
    variances = _diagonal(prior)
    determined = (1 - _diagonal(posterior) / variances).clamp(min=0)
    found = _diagonal(scatter) / variances
    score = found - determined
    weights = determined * determined.maximum(found)  # Fisher's alone would overshoot where a mode is found too large
    belief = (CONFIDENCE * concentration[:, None]).expand(-1, len(features)).diag_embed()
    aim = (weights * (variances.log() - usual) + score) @ features.T
    coefficients = torch.linalg.solve_ex((features * weights[:, None]) @ features.T + belief, aim).result
    learnt = (usual + coefficients @ features).clamp(-20, 10).exp()
    return learnt.clamp(variances / MOST_CHANGE, variances * MOST_CHANGE).minimum(kinds.most)


def learn_covariance(kinds: Kinds, prior: Tensor, scatter: Tensor, posterior: Tensor, concentration: Tensor) -> Tensor:
    """MacKay's update, for a full matrix: the amplitudes' scatter should be the prior less the posterior.

    Unlike EM, it falls quickly to zero when the curves are not warped at all.
    """
    each = concentration[:, None, None]
    share = (PRIOR_CURVES * each).clamp(min=LEAST_SHARE)
    chance = CHANCE * (each * (1 - each)).clamp(min=1e-12).sqrt()
    stationary = learn_stationary(kinds, prior, scatter, posterior, concentration).diag_embed()
    found = torch.addcmul(scatter / (1 + chance), share, stationary) * kinds.related
    expected = torch.addcmul(prior - posterior, share, prior) * kinds.related
    # Padé's square root of found / expected. It needs no eigenvectors, and lies between 1/3 and 3
    factor = torch.linalg.solve_ex(found.add(expected, alpha=3), expected.add(found, alpha=3), left=False).result
    factor = factor * (kinds.most / _diagonal(prior)).clamp(max=1).sqrt()[..., None]
    prior = factor @ prior @ factor.mT
    return prior.lerp(prior.mT, 0.5)


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)
