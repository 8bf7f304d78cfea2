"""Where programs and pickles of releases up to 0.3.0 find `RandomWarp`."""

from ._layers import RandomWarp as RandomWarp
