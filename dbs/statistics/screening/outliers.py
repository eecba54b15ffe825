"""A handful of pixels, such as glints, that lie so far out that they outweigh the rest."""

from collections.abc import Callable

import numpy as np

from dbs.arrays import Array
from dbs.statistics.screening.rules import Fence

# At most this share of the pixels is a handful; each lies this many times as far out as the rest.
_HANDFUL, _FAR = 0.015, 3
# Together they hold at least this share of what the rest holds of a typical band's variance.
_OUTWEIGHING = 0.25
# A connected area of more pixels than this is a thing: an island, a roof or a cloud.
_LARGEST_SPECK = 150
_LEAST_PIXELS, _LEAST_BANDS, _PIXELS_FOR_QUANTILES = 200, 5, 8192


def find_fence(
    probed: Array,
    alive: Array,
    is_typical: Array,
    images: Callable[[Array], list[Array]],
    area: int,
) -> Fence | None:
    """From (probe, pixel), NaN at holes; `images` lays a value per pixel out in space."""
    # A typical pixel stands for many; one that was sought out, only for itself.
    weights = np.where(is_typical, area / is_typical.sum(), 1)
    usual = np.flatnonzero(alive & is_typical)
    usual = usual if len(usual) >= _LEAST_PIXELS else np.flatnonzero(alive)
    if len(usual) < _LEAST_PIXELS:
        return None
    some = probed[:, usual[:: 1 + len(usual) // _PIXELS_FOR_QUANTILES]]
    probes = np.flatnonzero(np.isfinite(some).any(axis=1))
    low, centre, high = np.nanquantile(some[probes], [_HANDFUL, 0.5, 1 - _HANDFUL], axis=1)
    if (varies := high > low).sum() < _LEAST_BANDS:
        return None
    fence = Fence(probes[varies], centre[varies], (high - low)[varies], None)
    distance = np.where(alive, fence.distance(probed, None), 0).astype(np.float64)
    limit = _FAR * float(np.quantile(distance[usual], 1 - _HANDFUL))
    if not 0 < limit < distance.max():
        return None
    for image in images(distance):
        limit = max(limit, _FAR * _level_of_things(image, image > limit))
    energy, is_out = weights * distance**2, distance > limit
    outweighs = energy[is_out].sum() > _OUTWEIGHING * energy[~is_out].sum()
    return fence._replace(limit=limit) if outweighs else None


def _level_of_things(distance: Array, is_far: Array) -> float:
    if is_far.sum() <= _LARGEST_SPECK:
        return 0
    from scipy import ndimage

    labels = ndimage.label(is_far)[0]
    is_thing = is_far & (np.bincount(labels.ravel())[labels] > _LARGEST_SPECK)
    return float(np.quantile(distance[is_thing], 1 - _HANDFUL)) if is_thing.any() else 0
