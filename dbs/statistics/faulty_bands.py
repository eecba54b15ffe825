"""Bands that are usable but faulty.

Regression on the other bands misses a fault that several bands share, and a low-rank model absorbs
a dead column, which has rank one. Both look like information unless they are sought in space.
"""

from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.scene.scene import Scene
from dbs.statistics.texture import Texture

DEAD_LINES, HOLES, SPIKES, NOISY = "dead lines", "holes", "spikes or stripes", "noisy"

# A band is noisy above this multiple of the median noise share, kept within these bounds.
_NOISE_MULTIPLE, _NOISE_BOUNDS = 50, (0.02, 0.5)
_LEAST_HOLES, _HOLES_MULTIPLE = 8, 4


def has_many_holes(holes: Any, scene: Scene) -> Array:
    """Per band: at least half a line of values is missing, and several times the usual."""
    holes = np.broadcast_to(holes, len(scene.bands))
    return holes >= max(_LEAST_HOLES, min(scene.shape) / 2, _HOLES_MULTIPLE * np.median(holes))


def find_faults(
    texture: Texture, dead_lines: Array, is_holey: Array, variance: Array, noise: Array
) -> dict[int, str]:
    """The worst of `find_every_fault`, so that half of the bands are left to choose from."""
    faults = list(find_every_fault(texture, dead_lines, is_holey, variance, noise).items())
    return dict(faults[max(0, len(faults) - len(variance) // 2) :])


def find_every_fault(
    texture: Texture, dead_lines: Array, is_holey: Array, variance: Array, noise: Array
) -> dict[int, str]:
    """Reasons by position, the mildest first."""
    # What other bands cannot predict is still no noise if it is smooth in space.
    roughness = np.diag(texture.local_covariance) if texture.pairs else noise
    noise_share = np.minimum(noise, roughness) / variance
    spike_share = texture.spikes / np.where(texture.searched > 0, texture.searched, 1)
    most_noise = np.clip(_NOISE_MULTIPLE * np.median(noise_share), *_NOISE_BOUNDS)
    is_dead = dead_lines > 0
    reasons = np.select(
        [is_dead, is_holey, spike_share > 0.5, noise_share > most_noise],
        [DEAD_LINES, HOLES, SPIKES, NOISY],
        "",
    )
    order = np.argsort(is_dead + is_holey / 2 + np.maximum(noise_share, spike_share), kind="stable")
    return {int(at): str(reasons[at]) for at in order if reasons[at]}
