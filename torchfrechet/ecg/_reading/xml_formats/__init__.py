"""The XML files of electrocardiographs: a file for each schema, above one hardened parser."""

from .aecg import open_aecg
from .document import first_tag, root_of
from .muse import open_muse
from .philips import open_philips

__all__ = ["first_tag", "open_aecg", "open_muse", "open_philips", "root_of"]
