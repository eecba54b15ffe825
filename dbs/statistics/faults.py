"""Bands that are usable but faulty, by the differences between neighbouring pixels.

Regression on the other bands misses a fault that several bands share, and a low-rank model absorbs
a dead column, which has rank one. Both look like information unless they are sought in space.

A band has spikes or stripes if it jumps where the five bands on either side do not, and those jumps
make up over half of its squared differences.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.scene.scene import Scene

DEAD_LINES, HOLES, SPIKES, NOISY = "dead lines", "holes", "spikes or stripes", "noisy"

# A band is noisy above this multiple of the median noise share, kept within these bounds.
_NOISE_MULTIPLE, _NOISE_BOUNDS = 50, (0.02, 0.5)
_LEAST_HOLES, _HOLES_MULTIPLE = 8, 4


# A spike is this many usual steps high, beyond this multiple of the step in the bands beside it.
_SPIKE_HEIGHT, _SPIKE_RATIO, _BANDS_BESIDE = 4, 3, 5
_STEPS_SEARCHED_PER_WINDOW = 400


class NeighbourDifferences(NamedTuple):
    """Sums over pairs of neighbouring valid pixels, for Y scaled to [0, 1]."""

    pairs: float
    products: NDArray  #: Σ step·stepᵀ
    searched: NDArray  #: per band, Σ step² where spikes were sought
    spikes: NDArray  #: the part of that in spikes

    @property
    def local_covariance(self) -> NDArray:
        """Of spectra about those of their surroundings."""
        return self.products / (2 * (self.pairs or 1))

    def weighted(self, weight: float) -> "NeighbourDifferences":
        return NeighbourDifferences(
            weight * self.pairs,
            weight * self.products,
            weight * self.searched,
            weight * self.spikes,
        )


def has_many_holes(holes: Any, scene: Scene) -> NDArray:
    """Per band: at least half a line of values is missing, and several times the usual."""
    holes = np.broadcast_to(holes, len(scene.bands))
    return holes >= max(_LEAST_HOLES, min(scene.shape) / 2, _HOLES_MULTIPLE * np.median(holes))


def find_faults(
    differences: NeighbourDifferences,
    dead_lines: NDArray,
    is_holey: NDArray,
    variance: NDArray,
    noise: NDArray,
) -> dict[int, str]:
    """Reasons by position, the mildest first."""
    # What other bands cannot predict is still no noise if it is smooth in space.
    roughness = np.diag(differences.local_covariance) if differences.pairs else noise
    noise_share = np.minimum(noise, roughness) / variance
    spike_share = differences.spikes / np.where(differences.searched > 0, differences.searched, 1)
    most_noise = np.clip(_NOISE_MULTIPLE * np.median(noise_share), *_NOISE_BOUNDS)
    is_dead = dead_lines > 0
    reasons = np.select(
        [is_dead, is_holey, spike_share > 0.5, noise_share > most_noise],
        [DEAD_LINES, HOLES, SPIKES, NOISY],
        "",
    )
    order = np.argsort(is_dead + is_holey / 2 + np.maximum(noise_share, spike_share), kind="stable")
    return {int(at): str(reasons[at]) for at in order if reasons[at]}


def worst_half(faults: dict[int, str], band_count: int) -> dict[int, str]:
    """No more than leaves half of the bands to choose from."""
    return dict(list(faults.items())[max(0, len(faults) - band_count // 2) :])


def merge_differences(parts: list[NeighbourDifferences]) -> NeighbourDifferences:
    return NeighbourDifferences(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


def differences_in_window(values: NDArray, valid: NDArray) -> NeighbourDifferences:
    """Along the rows and columns of (band, y, x), with a weight of one pair."""
    both_ways = [
        differences_along(np.ascontiguousarray(lines), is_valid, _STEPS_SEARCHED_PER_WINDOW)
        for lines, is_valid in (
            (values.transpose(1, 0, 2), valid),
            (values.transpose(2, 0, 1), valid.T),
        )
    ]
    total = merge_differences(both_ways)
    return total.weighted(1 / (total.pairs or 1))


def differences_along(lines: NDArray, valid: NDArray, steps_searched: int) -> NeighbourDifferences:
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
    return NeighbourDifferences(int(is_pair.sum()), products, energy, _spike_energy(heights))


def _spike_energy(heights: NDArray) -> NDArray:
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
    height = heights[bands, places].astype(np.float64)
    is_spike = height > _SPIKE_RATIO * expected.max(axis=1) + _SPIKE_HEIGHT * usual[bands]
    return np.bincount(bands, height**2 * is_spike, count)
