"""Fill a pixel's missing values from the bands that it has.

A covariance of whatever pairs exist would not be consistent enough to show each band's noise.
"""

from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array

# Beyond these shares of a pixel's bands, in all or in a row, the rest says too little.
_MOST_HOLES, _LONGEST_GAP = 1 / 2, 1 / 4
_PIXELS_TO_LEARN_FROM, _ROUNDS = 5000, 5
_VALUES_PER_BATCH = 2**20


class Mender(NamedTuple):
    """A Gaussian model of the spectra; a hole gets its mean, given the pixel's other bands."""

    mean: Array
    deviation: Array
    precision: Array  #: the inverse of the correlation matrix
    low: Array  #: per band; mended values stay within what was seen
    high: Array

    @classmethod
    def learnt_from(cls, spectra: Array, holes: Array) -> "Mender":
        """By expectation maximisation, from (pixel, band)."""
        step = -(-len(spectra) // _PIXELS_TO_LEARN_FROM)
        spectra, holes = spectra[::step].astype(np.float64), holes[::step]
        known = np.ma.array(spectra, mask=holes)
        mean, low, high = (end(axis=0).filled(0) for end in (known.mean, known.min, known.max))
        deviation = known.std(axis=0).filled(0)
        deviation[deviation == 0] = 1
        scores = np.where(holes, 0, (spectra - mean) / deviation)
        # With few pixels, an exact inverse would only repeat the first guess.
        ridge = 1e-7 if len(scores) >= 4 * len(mean) else 1e-2
        unexplained = np.zeros(len(mean))
        for _ in range(_ROUNDS):
            shift = scores.mean(axis=0)
            mean, scores = mean + shift * deviation, scores - shift
            correlation = scores.T @ scores / len(scores)
            precision = np.linalg.inv(correlation + np.diag(ridge + unexplained))
            scores = _expected(scores, holes, precision)
            unexplained = holes.mean(axis=0) / np.diag(precision)
        return cls(mean, deviation, precision, low, high)

    @property
    def noise(self) -> Array:
        """Per band, the variance that a mended value lacks."""
        return self.deviation**2 / np.diag(self.precision)

    def __call__(self, spectra: Array, holes: Array, is_exact: Array, nodata: Any) -> Array:
        """(pixel, band) in its own dtype. Pixels that are not `is_exact` get the bands' means."""
        mended = np.where(holes, self._stored(self.mean, spectra.dtype, nodata), spectra)
        scores = (mended[is_exact] - self.mean) / self.deviation
        values = _expected(scores, holes[is_exact], self.precision) * self.deviation + self.mean
        stored = self._stored(values, spectra.dtype, nodata)
        mended[is_exact] = np.where(holes[is_exact], stored, spectra[is_exact])
        return mended

    def _stored(self, values: Array, dtype: np.dtype[Any], nodata: Any) -> Array:
        values = np.clip(values, self.low, self.high)
        stored = (values if dtype.kind == "f" else values.round()).astype(dtype)
        if nodata is None:
            return stored
        # A nodata of 0 may lie amid the data, and would be a hole again.
        beside = np.nextafter(nodata, dtype.type(np.inf)) if dtype.kind == "f" else nodata ^ 1
        return np.where(stored == nodata, beside, stored)


def is_mendable(holes: Array) -> Array:
    """Per row of (pixel, band)."""
    counts, longest = holes.sum(axis=1), int(_LONGEST_GAP * holes.shape[1])
    mendable = counts < _MOST_HOLES * holes.shape[1]
    doubtful = mendable & (counts > longest)
    mendable[doubtful] = ~has_run(holes[doubtful], longest + 1)
    return mendable


def has_run(flags: Array, length: int) -> Array:
    """Whether each row is true this many times in a row."""
    sums = np.pad(flags, ((0, 0), (1, 0))).cumsum(axis=1, dtype=np.int16)
    return (sums[:, length:] - sums[:, :-length] == length).any(axis=1)


def _expected(scores: Array, holes: Array, precision: Array) -> Array:
    """With z[holes] = −P[holes, holes]⁻¹ P[holes, rest] z[rest], per pixel."""
    scores, counts = np.where(holes, 0, scores), holes.sum(axis=1)
    pull = scores @ precision
    for count in np.unique(counts[counts > 0]):
        pixels = np.flatnonzero(counts == count)
        for batch in np.array_split(pixels, 1 + len(pixels) * count**2 // _VALUES_PER_BATCH):
            rows, bands = batch[:, None], np.nonzero(holes[batch])[1].reshape(-1, count)
            blocks = precision[bands[:, :, None], bands[:, None]]
            scores[rows, bands] = -np.linalg.solve(blocks, pull[rows, bands, None])[..., 0]
    return scores
