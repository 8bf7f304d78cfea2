"""The QRS of each beat, ready to be correlated. Times and frequencies are on the heart's own clock."""

import numpy as np

from .._arrays import ahead, chunks, read_at
from .._signal import MIN_BEATS, alike_rows, blocks, divide, vertex
from .trace import Sketch

RATE = 250  # Hz at which shapes are compared, whatever the record's rate

_BAND = (1.0, 30.0)  # Hz
_HALF = 25  # samples of QRS on either side of the peak: 100 ms
_REACH = 30  # samples by which a beat may be moved to match: 120 ms, from the R to the S of a wide QRS
_FAR = np.abs(np.arange(-_REACH, _REACH + 1)) > 15  # the lags over 60 ms, at which a noisy beat may match by chance
_CLOSE = 0.95  # the correlation that is believed even there
_QRS = slice(_REACH, _REACH + 2 * _HALF + 1)
_SLIDES = np.arange(2 * (_HALF + _REACH) + 1)[:, None] + np.arange(2 * _REACH, -1, -1)
_CHUNK = 3000  # beats that are matched at once. As many are sampled from a long record to weigh its leads
_RUN = 30  # consecutive beats in each piece of that sample


class Shapes:
    """The beats at these samples of a record. Only the `whole` ones, whose QRS some lead shows, are kept."""

    def __init__(self, sketch: Sketch, peaks: np.ndarray) -> None:
        self.shapes, seen, self.whole = _cut(sketch, peaks)
        self.seen = seen.astype(np.float32)
        self.norms = np.empty((len(seen), 2 * _REACH + 1), np.float32)
        sample = np.flatnonzero(np.arange(len(seen)) // _RUN % (1 + len(seen) // _CHUNK) == 0)
        weights = _lead_weights(self.shapes[sample, :, _QRS], seen[sample])
        for rows in chunks(self.shapes):
            self.shapes[rows] *= weights[:, None]
            self.norms[rows] = _norms(self.shapes[rows])
        self.sizes = self.norms[:, _REACH]

    def match(self, template: np.ndarray, beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best correlation of each of `beats` with `template`, over the leads that both show, and its lag."""
        slider, powers, found = _at_every_lag(template), (template**2).sum(1), []
        for start in range(0, len(beats), _CHUNK):
            rows = beats[start : start + _CHUNK]
            products = self.shapes[rows].reshape(len(rows), -1) @ slider
            norms = self.norms[rows] if powers.all() else _norms(self.shapes[rows] * (powers > 0)[:, None])
            scores = divide(products, norms * np.sqrt(self.seen[rows] @ powers)[:, None])
            believed = np.where(_FAR & (scores < _CLOSE), -1, scores)
            best = believed.argmax(1).clip(1, 2 * _REACH - 1)
            around = scores[np.arange(len(rows)), best + np.array([[-1], [0], [1]])]
            found.append((believed.max(1), best - _REACH + vertex(*around).clip(-1, 1)))
        scores, lags = np.concatenate(found, axis=1, dtype=np.float32)
        return scores, lags

    def template(self, beats: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The mean QRS of `beats`, each moved by its lag and of the same size: `(leads, samples)`."""
        starts = np.rint(lags - np.median(lags)).clip(-_REACH, _REACH).astype(int) + _REACH
        moved = self.shapes[beats[:, None], :, starts[:, None] + np.arange(2 * _HALF + 1)]
        total = moved.T @ divide(1, self.norms[beats, starts])
        mean = divide(total, self.seen[beats].sum(0)[:, None])
        return mean - mean.mean(1, keepdims=True)

    def directions(self, beats: np.ndarray | slice) -> np.ndarray:
        """The QRS of `beats` as they were cut, as unit vectors whose products are correlations."""
        qrs = self.shapes[beats, :, _QRS]
        return divide((qrs - qrs.mean(2, keepdims=True)).reshape(len(qrs), -1), self.sizes[beats, None])

    def coherence(self) -> float:
        """The power of the sum of all directions: near 1 for noise, and up to their number."""
        total = sum(self.directions(rows).sum(0) for rows in chunks(self.shapes))
        return float(np.square(total).sum() / len(self.shapes))


def _norms(shapes: np.ndarray) -> np.ndarray:
    """`(beats, lags)`: the size of each QRS about its leads' own means, at every lag."""
    box = _at_every_lag(np.ones((1, 2 * _HALF + 1), np.float32))
    sums = (shapes.reshape(-1, len(box)) @ box).reshape(*shapes.shape[:2], -1)
    return np.sqrt(((shapes**2).sum(1) @ box - (sums**2).sum(1) / (2 * _HALF + 1)).clip(0))


def _cut(sketch: Sketch, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whole beats, `(beats, leads, samples)` at `RATE`; which leads show each; and which beats are whole."""
    (leads, length), places = sketch.signal.shape, sketch.from_record(peaks) * sketch.fs
    centres, reach = np.rint(places).astype(int).clip(0, length - 1), int(0.08 * sketch.fs)
    points = np.arange(-_HALF - _REACH, _HALF + _REACH + 1) * sketch.fs / RATE
    shapes, seen, count = np.empty((len(peaks), leads, len(points)), np.float32), np.zeros((len(peaks), leads), bool), 0
    for block, band in ahead(lambda block: (block, block.band(*_BAND)), blocks(sketch.signal, sketch.fs)):
        own = block.owned(centres)
        seen[own] = block.cut(block.samples, centres[own], np.arange(-reach, reach + 1))[1].mean(-1) >= 0.9
        rows = own.start + np.flatnonzero(seen[own].any(1))
        values = read_at(band[None], (places[rows, None] - block.offset + points).reshape(1, -1))
        shapes[count : count + len(rows)] = values.reshape(leads, -1, len(points)).swapaxes(0, 1) * seen[rows, :, None]
        count += len(rows)
    whole = seen.sum(1) > 0
    return shapes[:count], seen[whole], whole


def _lead_weights(qrs: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A weight for each lead, which undoes its unit, and is smaller the less its QRS recurs from beat to beat."""
    weights = np.zeros(qrs.shape[1], np.float32)
    for leads, beats in alike_rows(seen.T):
        if len(beats) >= MIN_BEATS:
            shapes = qrs[beats[:, None], leads].astype(float)
            shapes -= shapes.mean(2, keepdims=True)
            norms = np.linalg.norm(shapes, axis=2)
            shapes = divide(shapes, norms[..., None])
            # Looking two beats back as well serves bigeminy.
            likeness = np.maximum((shapes[2:] * shapes[1:-1]).sum(2), (shapes[2:] * shapes[:-2]).sum(2))
            recurrence = np.median(likeness, axis=0)
            weights[leads] = divide(recurrence.clip(0.05) / np.sqrt(1.01 - recurrence), np.median(norms, axis=0))
    return weights


def _at_every_lag(template: np.ndarray) -> np.ndarray:
    """`(leads * samples, lags)`: multiplying flattened shapes by it slides the template along them."""
    padded = np.zeros((len(template), template.shape[1] + 4 * _REACH), np.float32)
    padded[:, 2 * _REACH : -2 * _REACH] = template
    return padded.take(_SLIDES, 1).reshape(-1, 2 * _REACH + 1)
