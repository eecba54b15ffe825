"""Which few patches stand for a scene, and for how much of it each."""

from collections import Counter

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from dbs.arrays import Array
from dbs.methods.thbscur.patches import patch_spans
from dbs.scene.windows import Window
from dbs.statistics.one_pass import SceneStatistics

_LEADING_AXES = 8


def draw_representatives(
    own: SceneStatistics, spectra: Array, side: int, most: int
) -> dict[Window, float]:
    """Patches with weights that sum to 1; `spectra` are the specimens', scaled.

    The specimens are grouped by spectrum, and each group sends the patch around one of its pixels,
    weighted by the group's share. So a little land in a scene of sea is solved too, and the
    weighted mean of the patches' BᵀB estimates the scene's.
    """
    grid = [patch_spans(size, side) for size in own.scene.shape]
    groups, weights = _group(spectra, most), Counter[Window]()
    # The specimens come in random order, so a group's first is a random one.
    for first, size in zip(
        *np.unique(groups, return_index=True, return_counts=True)[1:], strict=True
    ):
        place = own.specimens.places[first].tolist()
        patch = Window(*map(_most_central, grid, place))
        if own.blocks is not None:
            patch = patch.intersection(next(b for b in own.blocks if b.holds(*place)))
        weights[patch] += int(size)
    return {patch: size / len(groups) for patch, size in weights.items()}


def _group(spectra: Array, most: int) -> Array:
    if len(spectra) <= most:
        return np.arange(len(spectra))
    centred = spectra - spectra.mean(axis=0)
    leading = np.linalg.eigh(centred.T @ centred)[1][:, -_LEADING_AXES:]
    return fcluster(linkage(centred @ leading, "ward"), most, "maxclust")


def _most_central(spans: list[range], position: int) -> range:
    return min(spans, key=lambda span: abs(span.start + span.stop - 1 - 2 * position))
