"""Where pickles of releases up to 0.3.0 find `Encoder`."""

from ._layers import Encoder as Encoder
