"""OCF (TRC-OC-FDPC): the best cut of the spectrum into k intervals, and each one's top band.

Wang, Zhang and Li, "Optimal clustering framework for hyperspectral band selection",
IEEE TGRS 56(10), 2018.
"""

import numpy as np
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.methods.base import Choice, Fit, Method, NoParameters
from dbs.methods.density_peaks import rank_density_peaks
from dbs.statistics.pooled import Statistics

# The distance to this neighbour sets a band's local scale.
_SCALE_NEIGHBOUR = 6


def fit(executor: Executor, statistics: Statistics, parameters: NoParameters) -> Fit:
    count = len(statistics.bands)
    ranking = rank_density_peaks(statistics.distances, count)
    costs, place = _interval_costs(statistics.distances, ranking), np.argsort(ranking)

    def choose(k: int) -> Choice:
        intervals = np.split(np.arange(count), _cuts(costs, k))
        chosen = [interval[place[interval].argmin()] for interval in intervals]
        return Choice(np.array(chosen), np.repeat(np.arange(k), list(map(len, intervals))))

    return Fit(choose)


def _interval_costs(distances: NDArray, ranking: NDArray) -> NDArray:
    """[first, last]: how much the interval's pivot is like the bands outside it."""
    count = len(distances)
    scale = np.sort(distances, axis=1)[:, min(_SCALE_NEIGHBOUR, count - 1)]
    likeness = np.exp(-(distances**2) / np.outer(scale, scale)) if count > 1 else distances
    padded = np.pad(likeness, ((0, 0), (1, 1)))
    before, after = padded.cumsum(axis=1), padded[:, ::-1].cumsum(axis=1)[:, ::-1][:, 2:]
    costs, place = np.full((count, count), np.inf), np.argsort(ranking)
    for first in range(count):
        # As released: the pivot is where the ranked list holds its largest band number.
        pivots = place[np.maximum.accumulate(ranking[first:])]
        costs[first, first:] = before[pivots, first] + after[pivots, np.arange(first, count)]
    return costs


def _cuts(costs: NDArray, k: int) -> list[int]:
    """Where intervals 2 to k start, so that the largest cost is least."""
    worst, starts = costs[0], []
    for _ in range(1, k):
        options = np.maximum(worst[:-1, None], costs[1:])
        worst = options.min(axis=0)
        starts.append(options.argmin(axis=0) + 1)
    cuts = [len(costs)]
    for start in reversed(starts):
        cuts.append(int(start[cuts[-1] - 1]))
    return cuts[:0:-1]


METHOD = Method(
    "OCF cuts the spectrum into runs that are least alike, and keeps the top density peak of each.",
    fit,
)
