"""What averaging a record gives, and all that measuring it starts from."""

from dataclasses import dataclass

import numpy as np

from ._beats import Tracing


@dataclass(frozen=True, eq=False, repr=False)
class AlignedBeats:
    """The fields of `BeatAverage`, which describes them. A new one comes last and has a default, for old pickles."""

    means: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    euclidean: np.ndarray
    support: np.ndarray
    time: np.ndarray
    fs: float
    peaks: np.ndarray
    group: np.ndarray
    reason: np.ndarray
    origins: np.ndarray
    beats: np.ndarray
    aligned: np.ndarray
    theta: np.ndarray
    positions: np.ndarray
    converged: bool
    time_scale: float = 1.0
    rr: np.ndarray | None = None
    timing_covariance: np.ndarray | None = None
    given_waves: dict[int, dict[str, float]] | None = None
    doubt: str = ""
    given_groups: np.ndarray | None = None
    tracing: Tracing | None = None
    given_labels: np.ndarray | None = None
    faults: dict[str, np.ndarray] | None = None
    shape_group: np.ndarray | None = None

    @property
    def counts(self) -> np.ndarray:
        """`(groups,)` the number of beats in each group."""
        return np.bincount(self.group[self.group >= 0])

    @property
    def fibrillation(self) -> np.ndarray:
        """`(beats,)` bool: whether the model finds a beat to lie in atrial fibrillation.

        Such a beat has no PR and is not labelled S. It stays out of its mean's P wave, if the group has other beats.
        """
        if self.tracing is None:
            return np.zeros(len(self.peaks), bool)
        return self.tracing.fibrillation[self.tracing.chosen]
