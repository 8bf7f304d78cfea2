"""Where pickles of releases up to 0.3.0 find `FrechetNorm`."""

from ._layers import FrechetNorm as FrechetNorm
