"""What is built on alignment. Names outside `__all__` serve the other packages only."""

from ._components import principal_components
from ._distances import pairwise_distances
from ._kmeans import find_clusters as find_clusters
from ._kmeans import frechet_kmeans
from ._loss import RegistrationLoss, align_midway
from ._matches import Matches, find_matches
from ._nearest import nearest

__all__ = [
    "Matches",
    "RegistrationLoss",
    "align_midway",
    "find_matches",
    "frechet_kmeans",
    "nearest",
    "pairwise_distances",
    "principal_components",
]
