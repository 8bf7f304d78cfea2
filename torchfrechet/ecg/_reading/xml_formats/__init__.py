"""The XML files of electrocardiographs: a module for each schema, and one safe parser that they share."""

from .aecg import open_aecg
from .document import first_tag, root_of
from .muse import open_muse
from .philips import open_philips

__all__ = ["first_tag", "open_aecg", "open_muse", "open_philips", "root_of"]
