"""What chosen bands should rebuild: the variation within scenes, and not the steps between them.

A scene that is far from the usual one gets a warning and is left out of this, though it still
counts toward which bands are chosen. It is far if its level and spread are both over 20 times
higher or lower; or over 4 times, with a mean spectrum of the usual shape; or if it has little
spread and is bright or pure noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dbs.statistics.regression import estimate_noise, rebuilt_share, rebuilt_signal
from dbs.statistics.tile_statistics import Moments

# Water and land are up to about 10 times apart in level, but differ in shape too.
_UNITS_APART, _LIGHT_APART, _SAME_SHAPE = 20, 4, 0.97
# A reference has little spread. It is also brighter than a scene, or holds only noise: its
# neighbouring bands hardly correlate.
_LITTLE_SPREAD, _LITTLE_CONTRAST, _BRIGHTER, _UNRELATED, _LEAST_PIXELS = 1 / 3, 1 / 20, 1.5, 0.2, 50
# From this many on, scenes may be tiles that each hold one kind of ground.
_MANY_SCENES = 10

_OTHER_UNITS = f"values over {_UNITS_APART} times higher or lower, as in other units"
_OTHER_LIGHT = f"a like spectrum over {_LIGHT_APART} times brighter or dimmer"
_FEATURELESS = "almost no detail, as in a white or dark reference"


@dataclass(frozen=True)
class Detail:
    covariance: NDArray
    pixels: int  #: behind it, less one for each further scene's mean
    far: dict[int, str]  #: why a scene does not count, by position
    #: For the search for clouds: what to take off the spectra of each scene that counts, by
    #: position, and their covariance then.
    steps: dict[int, NDArray]
    levelled_covariance: NDArray

    @classmethod
    def of(cls, scenes: Sequence[Moments]) -> Self:
        """From each scene's moments, in the same bands. A lone scene keeps its covariance."""
        far = _find_far(scenes) if len(scenes) > 1 else {}
        near = {at: each for at, each in enumerate(scenes) if at not in far}
        counts = np.array([each.pixels for each in near.values()])
        means = np.array([each.mean for each in near.values()])
        covariance = levelled = sum(each.scatter for each in near.values()) / counts.sum()
        steps = means - np.average(means, 0, counts)
        if len(near) >= _MANY_SCENES:
            between = (steps.T * counts) @ steps / counts.sum()
            share = _share_of_ground(means, counts, np.diag(covariance))
            # Among levelled tiles, any bright field would pass for a cloud.
            steps, levelled = np.zeros_like(steps), covariance + between
            covariance = covariance + share**2 * between
        pixels = int(counts.sum()) - len(near) + 1
        return cls(covariance, pixels, far, dict(zip(near, steps, strict=True)), levelled)

    @cached_property
    def noise(self) -> NDArray:
        """Variance per band."""
        return estimate_noise(self.covariance, self.pixels)

    def rebuilt_signal(self, chosen: NDArray) -> float:
        noise_share = self.noise / np.diag(self.covariance)
        return rebuilt_signal(rebuilt_share(self.covariance, chosen), noise_share)


def _share_of_ground(means: NDArray, counts: NDArray, variance: NDArray) -> float:
    """How much of the steps between scenes to count as other ground, and not as other light.

    It is the share that no gain and offset explain, but never so much as to outweigh `variance`.
    """
    mean, deviation = np.average(means, 0, counts), np.sqrt(variance)
    levels = np.transpose([mean / deviation, 1 / deviation])
    steps = ((means - mean) / deviation).T * np.sqrt(counts / counts.sum())
    if not steps.any():
        return 0.0
    unexplained = steps - levels @ np.linalg.lstsq(levels, steps)[0]
    share = np.linalg.norm(unexplained) / np.linalg.norm(steps)
    return float(share / max(1, share * np.median(np.linalg.norm(steps, axis=1))))


def _find_far(scenes: Sequence[Moments]) -> dict[int, str]:
    """Reasons by position. At least one scene is not among them."""
    counts = np.array([each.pixels for each in scenes])
    means = np.array([each.mean for each in scenes])
    spread = np.sqrt([np.diag(each.scatter).mean() / each.pixels for each in scenes])
    level = np.hypot(np.sqrt((means**2).mean(axis=1)), spread)
    is_noise = np.array([each.pixels >= _LEAST_PIXELS and _is_noise(each) for each in scenes])
    # The usual scene holds the median pixel by level; of two halves, the higher.
    order = np.argsort(-level, kind="stable")
    votes = np.cumsum((counts * (~is_noise | is_noise.all()))[order])
    usual = order[np.searchsorted(votes, votes[-1] / 2)]
    level, spread = level / level[usual], spread / spread[usual]

    def are_apart(times: float) -> NDArray:
        return (np.minimum(level, spread) > times) | (np.maximum(level, spread) < 1 / times)

    lengths = np.linalg.norm(means, axis=1)
    has_its_shape = means @ means[usual] > _SAME_SHAPE * lengths * lengths[usual]
    is_white = (level > _BRIGHTER) & (spread < _LITTLE_CONTRAST * level)
    reasons = {
        _OTHER_LIGHT: are_apart(_LIGHT_APART) & has_its_shape,
        _OTHER_UNITS: are_apart(_UNITS_APART),
        _FEATURELESS: is_white | (is_noise & (spread < _LITTLE_SPREAD * np.maximum(level, 1))),
    }
    return {int(at): why for why, holds in reasons.items() for at in np.flatnonzero(holds)}


def _is_noise(moments: Moments) -> bool:
    deviation = np.sqrt(np.diag(moments.scatter))
    correlations = np.diag(moments.scatter, 1) / (deviation[1:] * deviation[:-1])
    return len(deviation) > 1 and bool(np.median(np.abs(correlations)) < _UNRELATED)
