"""FNGBS: groups of neighbouring bands, and from each the band of most density and entropy.

Wang, Li and Li, "A fast neighborhood grouping method for hyperspectral band selection",
IEEE TGRS, 2020, doi:10.1109/TGRS.2020.3011002.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

from dbs.errors import check_integer
from dbs.execution.executors import Executor
from dbs.methods.base import Choice, Fit, Method
from dbs.methods.density_peaks import to_unit_range
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import sum_over_tiles

_LEVELS = 256
_MOST_ROUNDS = 5


@dataclass(frozen=True)
class Parameters:
    neighbours: int = 2  #: how many nearest bands make up a band's density

    def __post_init__(self) -> None:
        check_integer("neighbours", self.neighbours, 1)


def fit(executor: Executor, statistics: Statistics, parameters: Parameters) -> Fit:
    low, high = (
        statistics.scaled(statistics.moments.low),
        statistics.scaled(statistics.moments.high),
    )
    counts = sum_over_tiles(executor, statistics, partial(_histograms, low, high))
    entropy = to_unit_range(entr(counts / counts.sum(axis=1, keepdims=True)).sum(axis=1))

    def choose(k: int) -> Choice:
        ends = _Grouping(statistics.distances, k).settle() if k > 1 else [len(entropy)]
        groups = [np.arange(start, end) for start, end in pairwise([0, *ends])]
        chosen = [
            group[_best(statistics.distances[np.ix_(group, group)], entropy[group], parameters)]
            for group in groups
        ]
        return Choice(np.array(chosen), np.searchsorted(ends[:-1], range(len(entropy)), "right"))

    return Fit(choose)


def _histograms(low: NDArray, high: NDArray, values: NDArray, valid: NDArray) -> NDArray:
    counts = np.empty((len(values), _LEVELS), int)
    for band, image in enumerate(values):
        levels = np.ceil(
            (_LEVELS - 1) * (image[valid] - low[band]) / (high[band] - low[band]) - 0.5
        )
        counts[band] = np.bincount(levels.clip(0, _LEVELS - 1).astype(int), minlength=_LEVELS)
    return counts


def _best(distances: NDArray, entropy: NDArray, parameters: Parameters) -> int:
    """The member that stands for a group."""
    if len(entropy) <= parameters.neighbours:
        return int(entropy.argmax())
    others = distances + np.diag(np.full(len(entropy), np.inf))
    nearest = np.argsort(others, axis=1, kind="stable")[:, : parameters.neighbours]
    is_near = (nearest[:, :, None] == np.arange(len(entropy))).any(axis=1).astype(float)
    exponents = np.take_along_axis(distances / (1 + is_near @ is_near.T), nearest, axis=1)
    # Distances grow with the scene; the shift cancels in `to_unit_range`, and prevents underflow.
    density = np.exp(exponents.min() - exponents).sum(axis=1)
    return int((to_unit_range(density) * entropy).argmax())


class _Grouping:
    """The released program's coarse-to-fine grouping. Bands and groups count from 1, as there."""

    def __init__(self, distances: NDArray, k: int) -> None:
        self.k, self.count = k, len(distances)
        self.distances = np.pad(distances, (1, 0))
        self.ends = 1 + np.arange(k + 1) * (self.count - 1) // k
        self.record, self.label = np.full(self.count + 1, np.inf), np.ones(self.count + 1, int)

    def settle(self) -> list[int]:
        """The last band of each group."""
        for _ in range(_MOST_ROUNDS):
            before = self.ends.copy()
            self._claim_bands()
            for group in range(1, self.k + 1):
                self._close(group)
            if np.array_equal(before, self.ends):
                break
        return self.ends[1:].tolist()

    def _claim_bands(self) -> None:
        k, ends = self.k, self.ends
        half = np.diff(ends, prepend=0) // 2
        centre = np.roll(ends, 1) + half
        for group in range(1, k + 1):
            if group == 1:
                low, high = 1, centre[2]
            elif group < k:
                low, high = max(1, ends[group - 1] - half[group - 1]) + 1, centre[group + 1] - 1
            else:
                low, high = max(1, ends[k - 1] - half[k]), self.count
            # The program files claims on the left one band late, and its results depend on that.
            self._claim(group, centre[group], np.arange(low, centre[group]), late=group > 1)
            self._claim(group, centre[group], np.arange(centre[group] + 1, high + 1), late=False)

    def _claim(self, group: int, centre: int, bands: NDArray, *, late: bool) -> None:
        won = bands[self.distances[centre, bands] < self.record[bands]]
        self.record[won + late], self.label[won + late] = self.distances[centre, won], group

    def _close(self, group: int) -> None:
        """Make the group one run of bands; stragglers beyond a wide gap join their neighbours."""
        start = self.ends[group - 1] + 1
        claimed = np.flatnonzero(self.label[1:] == group) + 1
        members = np.r_[start : claimed[0], claimed] if len(claimed) else np.array([start])
        wide = np.flatnonzero(np.diff(members) > np.arange(len(members) - 1, 0, -1))
        if len(wide):
            members, stragglers = np.split(members, [wide[0] + 1])
            self.label[stragglers] = self.label[stragglers[0] - 1]
        self.label[members[0] : members[-1] + 1] = group
        # With k near the band count the program would leave groups empty.
        self.ends[group] = np.clip(members[-1], start - (group == 1), self.count - self.k + group)


METHOD = Method(
    "FNGBS cuts the spectrum into runs of similar bands, and keeps from each a typical band of "
    "high entropy.",
    fit,
    Parameters,
)
