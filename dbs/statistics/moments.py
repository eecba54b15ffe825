"""Means, scatter matrices and ranges of spectra, as values that merge across tiles."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.scene.validity import measured

# Small enough to stay in cache, and to keep float32 sums short.
_PIXELS_PER_BATCH = 2048


class Moments(NamedTuple):
    pixels: int
    mean: Array
    scatter: Array  #: Σ (y − mean)(y − mean)ᵀ
    low: Array
    high: Array

    @classmethod
    def empty(cls, bands: int) -> "Moments":
        low = np.full(bands, np.inf)
        return cls(0, np.zeros(bands), np.zeros((bands, bands)), low, -low)

    def merged(self, other: "Moments") -> "Moments":
        if not (self.pixels and other.pixels):
            return self if self.pixels else other
        pixels, shift = self.pixels + other.pixels, other.mean - self.mean
        between = np.outer(shift, shift) * (self.pixels * other.pixels / pixels)
        return Moments(
            pixels,
            self.mean + shift * (other.pixels / pixels),
            self.scatter + other.scatter + between,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )

    def take(self, positions: Array) -> "Moments":
        scatter = self.scatter[np.ix_(positions, positions)]
        mean, low, high = self.mean[positions], self.low[positions], self.high[positions]
        return Moments(self.pixels, mean, scatter, low, high)

    def calibrated(self, gain: Array, bias: Array) -> "Moments":
        """The moments of y × gain + bias."""
        ends = self.low * gain + bias, self.high * gain + bias
        scatter = self.scatter * np.outer(gain, gain)
        return Moments(
            self.pixels, self.mean * gain + bias, scatter, np.minimum(*ends), np.maximum(*ends)
        )


class Summary(NamedTuple):
    """A part of a scene. A pixel is valid if it has a value in every band that has any."""

    present: Array  #: measured values per band
    moments: Moments  #: of the valid pixels; meaningless in bands with no values
    row_counts: Array  #: valid pixels per row of the whole scene
    column_counts: Array


def summarise_tile(
    tile: Array,
    mask: Array | None,
    corner: tuple[int, int],
    scene_shape: tuple[int, int],
    nodata: Any,
    precision: Any,
) -> Summary:
    bands, height, width = tile.shape
    spectra = tile.reshape(bands, -1)
    low, high = spectra.min(axis=1), spectra.max(axis=1)
    may_have_gaps = not np.isfinite([low, high]).all() or (
        nodata is not None and bool(((low <= nodata) & (nodata <= high)).any())
    )
    if mask is None and not may_have_gaps:
        present, valid = np.full(bands, height * width), np.ones(height * width, bool)
        moments = _moments_of(spectra, low, high, precision)
    else:
        present, valid, moments = _summarise_with_gaps(spectra, mask, nodata, precision)
    row_counts, column_counts = (np.zeros(size, np.int32) for size in scene_shape)
    row_counts[corner[0] :][:height] = valid.reshape(height, width).sum(axis=1)
    column_counts[corner[1] :][:width] = valid.reshape(height, width).sum(axis=0)
    return Summary(present, moments, row_counts, column_counts)


def merge_summaries(parts: list[Summary]) -> Summary:
    present = np.sum([part.present for part in parts], axis=0)
    moments = Moments.empty(len(present))
    row_counts, column_counts = map(np.zeros_like, parts[0][2:])
    for part in parts:
        # A part that lacks a band which another part has holds no valid pixel after all.
        if np.array_equal(part.present > 0, present > 0):
            moments = moments.merged(part.moments)
            row_counts += part.row_counts
            column_counts += part.column_counts
    return Summary(present, moments, row_counts, column_counts)


def _summarise_with_gaps(
    spectra: Array, mask: Array | None, nodata: Any, precision: Any
) -> tuple[Array, Array, Moments]:
    is_present = measured(spectra, nodata)
    if mask is not None:
        is_present &= mask.ravel()
    present = np.count_nonzero(is_present, axis=1)
    is_present[present == 0] = True
    valid = is_present.all(axis=0) & present.any()
    if not valid.any():
        return present, valid, Moments.empty(len(spectra))
    # Copy along the memory order; across it is several times slower.
    kept = spectra.T[valid].T if spectra.T.flags.c_contiguous else spectra.compress(valid, axis=1)
    kept[present == 0] = 0
    return present, valid, _moments_of(kept, kept.min(axis=1), kept.max(axis=1), precision)


def _moments_of(spectra: Array, low: Array, high: Array, precision: Any) -> Moments:
    bands, pixels = spectra.shape
    # Products are taken about a point near the mean, or float32 would drown the noise.
    near = spectra[:, :: max(1, pixels // 256)].mean(axis=1, dtype=np.float64)
    if np.abs([low, high]).max() > 1e15 or 0 < np.abs(near).max() < 1e-10:
        precision = np.float64
    near = near.astype(precision)
    sums, products = np.zeros(bands), np.zeros((bands, bands))
    for batch in _batches(spectra, precision):
        batch -= near[:, None]
        sums += batch @ np.ones(batch.shape[1], precision)
        products += batch @ batch.T
    shift = sums / pixels
    scatter = products - pixels * np.outer(shift, shift)
    return Moments(pixels, near + shift, scatter, low.astype(np.float64), high.astype(np.float64))


def _batches(spectra: Array, dtype: Any) -> Iterator[Array]:
    for start in range(0, spectra.shape[1], _PIXELS_PER_BATCH):
        yield spectra[:, start : start + _PIXELS_PER_BATCH].astype(dtype)
