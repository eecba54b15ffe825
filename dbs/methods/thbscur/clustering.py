"""Algorithm 1's second stage: k-means on the bands of B, and one band of Y from each cluster.

The eigenvectors of BᵀB give one point per band, so the images are never gathered. Faulty bands are
left out of k-means; noisy ones only if a group would hold no other band. The pick uses Y's
covariance, since B's gives much worse picks: the low-rank model mixes bands.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans, vq
from scipy.spatial.distance import pdist, squareform

from dbs.methods.base import NO_GROUP, Choice, as_wished
from dbs.methods.information import exchange, in_noise_units
from dbs.statistics.faults import NOISY, NeighbourDifferences
from dbs.statistics.pooled import Statistics

_STARTS = 50
# Directions that hold less than this share of the spread between bands move no band's group.
_NEGLIGIBLE_SPREAD = 1e-5


# How far variation between neighbouring pixels counts as noise. It is mostly variation within
# a class; counting all of it would penalise bands that resolve small objects.
_LOCAL_VARIATION_AS_NOISE = 0.1


class Groups(NamedTuple):
    labels: NDArray  #: the group of each band
    central: NDArray  #: per group, the band nearest its centroid


def embed(gram: NDArray) -> NDArray:
    """One point per band, as far apart as the band images are."""
    centred = gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean()
    values, vectors = np.linalg.eigh(centred)
    values = np.maximum(values, 0)
    kept = np.cumsum(values) >= _NEGLIGIBLE_SPREAD * values.sum()
    return vectors[:, kept] * np.sqrt(values[kept])


def group_bands(points: NDArray, k: int, seed: int) -> Groups:
    """k-means, from many starts. SciPy's, as scikit-learn takes longer to import than to run."""
    if k == 1:  # SciPy would take a lone centre on a line for a count.
        labels = np.zeros(len(points), int)
        return Groups(labels, np.array([_central(points, labels == 0)]))
    starts = _seed_centres(points, k, np.random.default_rng(seed))
    outcomes = [vq(points, kmeans(points, points[start], thresh=0)[0]) for start in starts]
    spreads = np.array([distances @ distances for _, distances in outcomes])
    # Of starts that end equally well, rounding must not choose.
    labels = outcomes[np.argmax(spreads <= spreads.min() * (1 + 1e-9))][0]
    for empty in np.setdiff1d(np.arange(k), labels):
        labels[np.flatnonzero(labels == np.bincount(labels).argmax())[-1]] = empty
    return Groups(labels, np.array([_central(points, labels == group) for group in range(k)]))


def _seed_centres(points: NDArray, k: int, random: np.random.Generator) -> NDArray:
    """Greedy k-means++ for all starts at once, as `evaluate` and `tune` pay for it at every k."""
    squares = squareform(pdist(points, "sqeuclidean"))
    starts, trials = np.arange(_STARTS), 2 + int(np.log(k))
    centres = [random.integers(len(points), size=_STARTS)]
    nearest = squares[centres[0]]
    for _ in range(1, k):
        cumulative = nearest.cumsum(axis=1)
        draws = random.random((_STARTS, trials)) * cumulative[:, -1:]
        candidates = (cumulative[:, None] < draws[:, :, None]).sum(axis=2)
        outcomes = np.minimum(nearest[:, None], squares[candidates])
        best = outcomes.sum(axis=2).argmin(axis=1)
        centres.append(candidates[starts, best])
        nearest = outcomes[starts, best]
    return np.transpose(centres)


def _central(points: NDArray, is_member: NDArray) -> int:
    members = np.flatnonzero(is_member)
    distance = np.linalg.norm(points[members] - points[members].mean(axis=0), axis=1)
    # Both members of a pair are equally near; rounding must not choose between them.
    return int(members[(distance <= distance.min() * (1 + 1e-6)).argmax()])


@dataclass(frozen=True)
class Picker:
    statistics: Statistics
    gram: NDArray  #: BᵀB
    differences: NeighbourDifferences

    @cached_property
    def faults(self) -> dict[int, str]:
        """Reasons by position, the mildest first."""
        return self.statistics.faults(self.differences)

    def central(self, k: int) -> Choice:
        """The paper's pick: the band nearest each centroid."""
        labels, central = self._group(k)
        return Choice(central, labels)

    def informative(self, k: int) -> Choice:
        """The members that together score highest. None is faulty, unless k leaves no choice."""
        statistics, count = self.statistics, len(self.gram)
        avoided = statistics.avoided_positions.tolist()
        faulty = [at for at in self.faults if at not in (*statistics.kept_positions, *avoided)]
        # The mildest are let back in, until k bands remain.
        faulty = faulty[max(0, k - (count - len(faulty) - len(avoided))) :]
        is_sound = ~np.isin(np.arange(count), faulty + avoided)
        labels, central = self._group(k, without=[at for at in faulty if self.faults[at] != NOISY])
        if len(set(labels[is_sound])) < k:
            # A group of only noisy or avoided bands gives up its place.
            labels, central = self._group(k, without=faulty + avoided)
        allowed = (labels[:, None] == np.arange(k)) & is_sound[:, None]

        start = np.where(is_sound[central], central, allowed.argmax(axis=0))
        start = as_wished(start, statistics)
        allowed &= ~np.isin(start, statistics.kept_positions)
        local = (
            _LOCAL_VARIATION_AS_NOISE
            * self.differences.local_covariance
            * statistics.value_range**2
        )
        nuisance = np.eye(count) + in_noise_units(local, statistics.noise)
        signal = in_noise_units(statistics.covariance, statistics.noise)
        return Choice(exchange(signal, start, allowed, nuisance), labels)

    def _group(self, k: int, without: Sequence[int] = ()) -> Groups:
        members = np.setdiff1d(np.arange(len(self.gram)), without)
        groups = group_bands(embed(self.gram[np.ix_(members, members)]), k, self.statistics.seed)
        labels = np.full(len(self.gram), NO_GROUP)
        labels[members] = groups.labels
        return Groups(labels, members[groups.central])
