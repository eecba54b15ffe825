"""Means, scatter matrices and ranges of spectra, as values that merge across tiles."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array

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


def moments_of(spectra: Array, precision: Any) -> Moments:
    """`spectra` is (band, pixel); products are taken in `precision`, and summed in float64."""
    bands, pixels = spectra.shape
    if not pixels:
        return Moments.empty(bands)
    low, high = spectra.min(axis=1).astype(np.float64), spectra.max(axis=1).astype(np.float64)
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
    return Moments(pixels, near + shift, scatter, low, high)


def _batches(spectra: Array, dtype: Any) -> Iterator[Array]:
    for start in range(0, spectra.shape[1], _PIXELS_PER_BATCH):
        yield spectra[:, start : start + _PIXELS_PER_BATCH].astype(dtype)
