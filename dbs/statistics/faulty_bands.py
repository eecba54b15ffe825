"""What the steps between neighbouring pixels of the cross show: texture, and faulty bands.

Regression on the other bands misses a fault that several bands share, and B absorbs a dead
column, which has rank one. Both look like information unless they are sought in space.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Graph, Handle
from dbs.methods.thbscur.solver.kernels import UNOBSERVED

DEAD_LINES, SPIKES, NOISY = "dead lines", "spikes or stripes", "noisy"

# A line is dead if this many samples are equal and nearly all of its neighbour's differ...
_LEAST_SAMPLES, _LEAST_CONTRAST = 8, 0.9
# ...unless it is so in more than this share of the bands: then it is fill, and no band's fault.
_MOST_BANDS_DEAD = 1 / 3
# A spike is this many usual steps high, beyond this multiple of the step in the bands beside it.
_SPIKE_HEIGHT, _SPIKE_RATIO, _BANDS_BESIDE = 4, 3, 5
_STEPS_SEARCHED = 2500
# A band is noisy above this multiple of the median noise share, kept within these bounds.
_NOISE_MULTIPLE, _NOISE_BOUNDS = 50, (0.02, 0.5)


class Texture(NamedTuple):
    """Sums over pairs of neighbouring valid pixels, for Y scaled to [0, 1]."""

    pairs: int
    products: Array  #: Σ step·stepᵀ
    searched: Array  #: per band, Σ step² where spikes were sought
    spikes: Array  #: the part of that in spikes
    dead_lines: Array  #: per band

    @property
    def local_covariance(self) -> Array:
        """Of spectra about those of their surroundings."""
        return self.products / (2 * max(self.pairs, 1))


def inspect(executor: Executor, strips: Sequence[Handle]) -> Texture:
    """`strips` are as `dbs.methods.thbscur.solver.panels.observe` makes them."""
    graph = Graph()
    parts = [graph.call(_inspect_strip, strip) for strip in strips]
    return executor.compute(graph, graph.reduce(merge_textures, parts))


def merge_textures(parts: list[Texture]) -> Texture:
    return Texture(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


def find_faults(texture: Texture, variance: Array, noise: Array) -> dict[int, str]:
    """Reasons by position, the mildest first. At least half of the bands count as sound."""
    # What other bands cannot predict is still no noise if it is smooth in space.
    roughness = np.diag(texture.local_covariance) if texture.pairs else noise
    noise_share = np.minimum(noise, roughness) / variance
    spike_share = texture.spikes / np.where(texture.searched > 0, texture.searched, 1)
    most_noise = np.clip(_NOISE_MULTIPLE * np.median(noise_share), *_NOISE_BOUNDS)
    is_dead = texture.dead_lines > 0
    reasons = np.select(
        [is_dead, spike_share > 0.5, noise_share > most_noise], [DEAD_LINES, SPIKES, NOISY], ""
    )
    order = np.argsort(is_dead + np.maximum(noise_share, spike_share), kind="stable")
    faulty = order[reasons[order] != ""]
    return {int(at): str(reasons[at]) for at in faulty[max(0, len(faulty) - len(order) // 2) :]}


def _inspect_strip(observed: Array) -> Texture:
    values = observed[:, :, 1:-1]
    valid = values[:, 0] > UNOBSERVED
    is_pair, products = valid[:, 1:] & valid[:, :-1], np.zeros((values.shape[1],) * 2)
    every, searched = max(1, round(is_pair.sum() / _STEPS_SEARCHED)), []
    for number, (line, pairs) in enumerate(zip(values, is_pair, strict=True)):
        steps = np.diff(line) if pairs.all() else np.diff(line * valid[number])[:, pairs]
        products += steps @ steps.T
        if number % every == 0:
            searched.append(np.abs(steps))
    heights = np.concatenate(searched, axis=1)
    energy = np.square(heights).sum(axis=1, dtype=np.float64)
    return Texture(
        int(is_pair.sum()), products, energy, _spike_energy(heights), _dead_lines(values, valid)
    )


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


def _dead_lines(values: Array, valid: Array) -> Array:
    """Per band, the lines across this strip that hold one value, between lines that vary."""
    low = values.min(axis=0, where=valid[:, None], initial=np.inf)
    is_flat = (low == values.max(axis=0)) & (valid.sum(axis=0) >= _LEAST_SAMPLES)
    is_flat &= is_flat.mean(axis=0) <= _MOST_BANDS_DEAD
    # A run at either end may be the margin of one spectrometer.
    from_start, from_end = (np.logical_and.accumulate(is_flat[:, ::way], 1) for way in (1, -1))
    bands, places = np.nonzero(is_flat & ~from_start & ~from_end[:, ::-1])
    # Water that is clipped to zero is flat too, but so is most of the line next to it.
    is_usable = valid[:, places + 1]
    differing = ((values[:, bands, places + 1] != low[bands, places]) & is_usable).sum(axis=0)
    has_edge = differing >= np.maximum(_LEAST_CONTRAST * is_usable.sum(axis=0), _LEAST_SAMPLES)
    return np.bincount(bands[has_edge], minlength=values.shape[1])
