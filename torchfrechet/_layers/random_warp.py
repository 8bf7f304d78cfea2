"""Random warps as data augmentation."""

import torch
from torch import Tensor, nn

from .._checks import Array, as_curves, at_least_float32, check_number
from .._padding import applied_positions, apply_warp
from ..warps import DiffeomorphicWarp, Warp, check_warp


class RandomWarp(nn.Module):
    """Warp each curve at random in training mode, and do nothing in eval mode.

    Like dropout it draws from torch's generator, so `torch.manual_seed` repeats it.

    Args:
        strength: The standard deviation of each entry of θ, in units of the window. A sample moves by about 0.7
            times this under a `DiffeomorphicWarp`, and by this under a `TranslationWarp`.
        warp: The family of warps; by default `DiffeomorphicWarp(6, integrator="fast", stretch_ends=True)`.

    Example:
        >>> RandomWarp(0.02)(torch.randn(8, 2, 100)).shape
        torch.Size([8, 2, 100])
    """

    def __init__(self, strength: float = 0.02, *, warp: Warp | None = None) -> None:
        super().__init__()
        check_number("strength", strength, 0, inclusive=True)
        warp = DiffeomorphicWarp(6, integrator="fast", stretch_ends=True) if warp is None else warp
        check_warp(warp)
        self.strength, self.warp = float(strength), warp

    def extra_repr(self) -> str:
        return f"strength={self.strength}"

    def forward(
        self, curves: Array, lengths: Array | None = None, mask: Array | None = None, *, return_positions: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Return curves like `curves`, `(batch, length)` or `(batch, channels, length)`. Channels share one warp.

        `lengths` and `mask` mark padding, as for `RegistrationLayer`. With `return_positions`, also return where each
        curve was read, `(batch, length)`, so that `resample(labels, positions)` moves the labels along. In a padded
        batch they are in units of the padded length, and leave the padding in place.
        """
        curves = as_curves(curves, finite=lengths is None and mask is None)
        like = at_least_float32(curves.new_empty(0))
        if not self.training or self.strength == 0:
            grid = self.warp.sampling.grid(curves.shape[-1], like)
            return (curves, grid.repeat(curves.shape[0], 1)) if return_positions else curves
        theta = self.strength * torch.randn(curves.shape[0], self.warp.n_params, dtype=like.dtype, device=like.device)
        warped = apply_warp(self.warp, curves, theta, lengths, mask)
        return (warped, applied_positions(self.warp, curves, theta, lengths, mask)) if return_positions else warped
