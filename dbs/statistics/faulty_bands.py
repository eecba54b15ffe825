"""Bands that are usable but faulty.

Regression on the other bands misses a fault that several bands share, and a low-rank model absorbs
a dead column, which has rank one. Both look like information unless they are sought in space.
"""

import numpy as np

from dbs.arrays import Array
from dbs.statistics.texture import Texture

DEAD_LINES, SPIKES, NOISY = "dead lines", "spikes or stripes", "noisy"

# A band is noisy above this multiple of the median noise share, kept within these bounds.
_NOISE_MULTIPLE, _NOISE_BOUNDS = 50, (0.02, 0.5)


def find_faults(
    texture: Texture, dead_lines: Array, variance: Array, noise: Array
) -> dict[int, str]:
    """Reasons by position, the mildest first. At least half of the bands count as sound."""
    # What other bands cannot predict is still no noise if it is smooth in space.
    roughness = np.diag(texture.local_covariance) if texture.pairs else noise
    noise_share = np.minimum(noise, roughness) / variance
    spike_share = texture.spikes / np.where(texture.searched > 0, texture.searched, 1)
    most_noise = np.clip(_NOISE_MULTIPLE * np.median(noise_share), *_NOISE_BOUNDS)
    is_dead = dead_lines > 0
    reasons = np.select(
        [is_dead, spike_share > 0.5, noise_share > most_noise], [DEAD_LINES, SPIKES, NOISY], ""
    )
    order = np.argsort(is_dead + np.maximum(noise_share, spike_share), kind="stable")
    faulty = order[reasons[order] != ""]
    return {int(at): str(reasons[at]) for at in faulty[max(0, len(faulty) - len(order) // 2) :]}
