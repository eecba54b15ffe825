"""What the steps between neighbouring pixels show: local variation, and spikes."""

from typing import NamedTuple

import numpy as np

from dbs.arrays import Array

# A spike is this many usual steps high, beyond this multiple of the step in the bands beside it.
_SPIKE_HEIGHT, _SPIKE_RATIO, _BANDS_BESIDE = 4, 3, 5
_STEPS_SEARCHED_PER_WINDOW = 400


class Texture(NamedTuple):
    """Sums over pairs of neighbouring valid pixels, for Y scaled to [0, 1]."""

    pairs: float
    products: Array  #: Σ step·stepᵀ
    searched: Array  #: per band, Σ step² where spikes were sought
    spikes: Array  #: the part of that in spikes

    @property
    def local_covariance(self) -> Array:
        """Of spectra about those of their surroundings."""
        return self.products / (2 * (self.pairs or 1))

    def weighted(self, weight: float) -> "Texture":
        return Texture(weight * self.pairs, *(weight * part for part in self[1:]))


def merge_textures(parts: list[Texture]) -> Texture:
    return Texture(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


def texture_of_window(values: Array, valid: Array) -> Texture:
    """Along the rows and columns of (band, y, x), with a weight of one pair."""
    both_ways = [
        texture_along(np.ascontiguousarray(lines), is_valid, _STEPS_SEARCHED_PER_WINDOW)
        for lines, is_valid in (
            (values.transpose(1, 0, 2), valid),
            (values.transpose(2, 0, 1), valid.T),
        )
    ]
    total = merge_textures(both_ways)
    return total.weighted(1 / (total.pairs or 1))


def texture_along(lines: Array, valid: Array, steps_searched: int) -> Texture:
    """From (line, band, position) values; spikes are sought in about this many steps."""
    is_pair, products = valid[:, 1:] & valid[:, :-1], np.zeros((lines.shape[1],) * 2)
    steps = [
        np.diff(line) if pairs.all() else np.diff(line * is_valid)[:, pairs]
        for line, is_valid, pairs in zip(lines, valid, is_pair, strict=True)
    ]
    joined = np.concatenate(steps, axis=1)
    products += joined @ joined.T
    every = max(1, round(is_pair.sum() / steps_searched))
    heights = np.abs(np.concatenate(steps[::every], axis=1))
    energy = np.square(heights).sum(axis=1, dtype=np.float64)
    return Texture(int(is_pair.sum()), products, energy, _spike_energy(heights))


def _spike_energy(heights: Array) -> Array:
    """Real edges show in a run of bands; a spike is a step that the bands beside it lack."""
    count = len(heights)
    if not heights.size or count <= 2 * _BANDS_BESIDE:
        return np.zeros(count)
    # Most steps of a coarsely quantised band are zero, and so would its median be.
    usual = np.maximum(np.median(heights[:, ::5], axis=1), 0.3 * heights.mean(axis=1)) + 1e-12
    bands, places = np.nonzero(heights > _SPIKE_HEIGHT * usual[:, None])
    mirrored = np.pad(np.arange(count), _BANDS_BESIDE, "reflect")
    offsets = np.arange(1, _BANDS_BESIDE + 1) * np.array([[-1], [1]])
    beside = mirrored[bands[:, None, None] + offsets + _BANDS_BESIDE]
    # A darker band's step is scaled up, and the side that shows the step more has the last word.
    gains = np.maximum(1, usual[bands, None, None] / usual[beside])
    expected = np.sort(heights[beside, places[:, None, None]] * gains)[..., _BANDS_BESIDE // 2]
    own = heights[bands, places].astype(np.float64)
    is_spike = own > _SPIKE_RATIO * expected.max(axis=1) + _SPIKE_HEIGHT * usual[bands]
    return np.bincount(bands, own**2 * is_spike, count)
