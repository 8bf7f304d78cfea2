"""Where programs and pickles of releases up to 0.3.0 find `RegistrationLayer`."""

from ._layers import RegistrationLayer as RegistrationLayer
