"""The modules that go into a network: `RegistrationLayer`, `FrechetNorm` and `RandomWarp`."""

from .encoder import Encoder
from .norm import FrechetNorm
from .random_warp import RandomWarp
from .registration import RegistrationLayer

__all__ = ["Encoder", "FrechetNorm", "RandomWarp", "RegistrationLayer"]
