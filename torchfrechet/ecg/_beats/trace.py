"""A record's signal without hum and spikes, and a sketch of it in which beats are found and compared."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import ahead, empty_rows, release
from .._signal import Block, Progress, blocks, bridge, divide, lead_extremes, leads_and_extremes, stride_for
from .faults import CELL, find_detached
from .hum import Hum, remove_hum
from .spikes import find_spikes

_SKETCH_RATE = 120.0  # samples in a second of the heart's time, at the least


@dataclass(frozen=True)
class Sketch:
    """A signal at a low rate. `fs` is scaled so that its waves last as long as a human's: the heart's own clock."""

    signal: np.ndarray  # (leads, samples), float32, in arbitrary units, NaN in gaps
    shown: np.ndarray  # (samples,): whether any lead is observed
    fs: float
    stride: int  # of the record's samples for each of these
    scale: float  # seconds for each second of the heart's time

    def to_record(self, times: np.ndarray) -> np.ndarray:
        """The record's samples nearest to these times in the sketch."""
        return np.rint((times * self.fs + 0.5) * self.stride - 0.5).astype(np.int64)

    def from_record(self, samples: np.ndarray) -> np.ndarray:
        """The times in the sketch of these samples of the record."""
        return ((samples + 0.5) / self.stride - 0.5) / self.fs


@dataclass(frozen=True, eq=False)
class Tracing:
    """What a record's beats are labelled from: its sketch and every beat in it. Times are on the heart's own clock."""

    signal: np.ndarray  # the sketch's
    fs: float
    times: np.ndarray  # (all beats,) seconds, with those that a caller left out of `peaks`
    rr: np.ndarray  # (all beats,) seconds since the beat before, NaN where beats may lie unseen
    fibrillation: np.ndarray  # (all beats,) bool; all False until the network has judged
    chosen: np.ndarray  # (beats,) which of them each of the record's `peaks` is
    hidden_ends: tuple[bool, bool] = (True, True)  # whether beats may lie unseen before the first, and after the last
    paced: np.ndarray | None = None  # (all beats,) bool
    shapes: np.ndarray | None = None  # (all beats,) the group of like beats that each is in, or -1
    chances: np.ndarray | None = None  # (all beats, 4): the network's probability of each label, once it has judged


class Trace:
    """`signal`, `(leads, samples)`, cleaned a block at a time. A short one is cleaned only once."""

    def __init__(self, signal: np.ndarray, fs: float) -> None:
        self.signal, self.fs, self.length = signal, fs, signal.shape[1]
        self._only: Block | None = None
        self._detached: np.ndarray | None = None  # (leads, cells), once a sketch has shown any
        self._cell = 1  # samples
        self._found: dict[int, tuple[list[Hum], np.ndarray]] = {}  # each block's hum and spikes, by its start

    @classmethod
    def checked(cls, signal: ArrayLike, fs: float) -> "Trace":
        """The trace of a user's signal, once that has passed the checks of `as_leads`."""
        leads, extremes = leads_and_extremes(signal, fs)
        trace = cls(leads, float(fs))
        trace.extremes = extremes
        return trace

    @cached_property
    def extremes(self) -> np.ndarray:
        """`(2, leads)`: each lead's largest and smallest sample."""
        return lead_extremes(self.signal)

    @property
    def spans(self) -> np.ndarray:
        """Each lead's largest sample less its smallest: 0 for a flat lead, NaN for one that is all gap."""
        return self.extremes[0].astype(float) - self.extremes[1]

    def blocks(self, progress: Progress = None) -> Iterator[Block]:
        if self._only:
            yield self._attached(self._only)
            return
        for block in ahead(self._cleaned, blocks(self.signal, self.fs, progress)):
            if block.stop - block.start == self.length:
                self._only = block
            yield self._attached(block)

    def _cleaned(self, block: Block) -> Block:
        """The block without hum and spikes. They are sought in the first pass, and only removed in later ones."""
        hums, spikes = self._found.get(block.start, (None, None))
        hums = remove_hum(block.samples, block.observed, block.fs, hums)
        bridge(block.samples, block.observed)  # the ends of a bridge have moved
        spikes = np.flatnonzero(find_spikes(block.samples, block.fs)) if spikes is None else spikes
        smooth = np.ones(block.samples.shape, bool)
        smooth.flat[spikes] = False
        bridge(block.samples, smooth)
        self._found[block.start] = hums, spikes
        return block

    def _attached(self, block: Block) -> Block:
        """The block with a gap where a lead is detached."""
        if self._detached is None:
            return block
        cells = (block.offset + np.arange(block.samples.shape[1])) // self._cell
        observed = block.observed & ~self._detached.take(cells, axis=1, mode="clip")
        samples = block.samples.copy()
        bridge(samples, observed)
        return replace(block, samples=samples, observed=observed)

    def sketch(self, scale: float, progress: Progress = None) -> Sketch:
        """Make the sketch for a heart of this time scale. Where a lead is detached, later blocks have a gap."""
        sketch = self._sketch(scale, progress)
        cell = round(CELL * sketch.fs)
        detached = find_detached(sketch.signal, cell)
        if not detached.any():
            return sketch
        self._detached = detached
        self._cell = cell * sketch.stride
        return self._sketch(scale, None)

    def _sketch(self, scale: float, progress: Progress) -> Sketch:
        stride = stride_for(self.fs * scale, _SKETCH_RATE)
        signal = empty_rows(len(self.signal), self.length // stride)
        level, shown = np.zeros((len(signal), 1)), np.empty(signal.shape[1], bool)
        for block in self.blocks(progress):
            start, stop, offset = (index // stride for index in (block.start, block.stop, block.offset))
            level = level if start else block.samples[:, :1]
            values = divide(block.thinned(stride) + (block.samples[:, :1] - level), self.spans[:, None])
            signal[:, start:stop] = np.where(block.seen(stride), values, np.nan)[:, start - offset : stop - offset]
            shown[start:stop] = ~np.isnan(signal[:, start:stop]).all(0)
            release(signal)
        return Sketch(signal, shown, self.fs * scale / stride, stride, scale)
