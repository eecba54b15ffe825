"""ONR: the k bands that best rebuild every other band from its two chosen neighbours.

Wang, Zhang and Li, "Hyperspectral band selection via optimal neighborhood reconstruction",
IEEE TGRS, 2020.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.methods.base import Choice, Fit, Method, NoParameters
from dbs.statistics.pooled import Statistics
from dbs.statistics.regression import correlation_of
from dbs.tensor.compiling import compiled

_CAPS = 99
_SHARE_REBUILT = 0.95
_TIE = 1e-11
# The histogram of least errors: its bins per band, and where it counts as having thinned out.
_BINS_PER_BAND, _BINS_PER_WINDOW, _THIN = 0.6, 11, 0.4


def fit(executor: Executor, statistics: Statistics, parameters: NoParameters) -> Fit:
    cosines = correlation_of(statistics.gram)
    is_clean = ~_is_noisy(_least_errors(cosines))

    def choose(k: int) -> Choice:
        uncapped = _best_subset(cosines, k, np.inf)
        # Errors are capped so that noisy bands, which nothing rebuilds, attract no choice.
        for cap in _errors(cosines, uncapped).max() * np.arange(1, _CAPS + 1) / _CAPS:
            chosen = _best_subset(cosines, k, cap)
            if (_errors(cosines, chosen)[is_clean] < cap).sum() > _SHARE_REBUILT * is_clean.sum():
                return Choice(chosen)
        return Choice(uncapped)

    return Fit(choose)


def _is_noisy(least_errors: NDArray) -> NDArray:
    bins = int(_BINS_PER_BAND * len(least_errors))
    if bins >= _BINS_PER_WINDOW:
        counts, edges = np.histogram(least_errors, bins)
        sums = sliding_window_view(counts, _BINS_PER_WINDOW).sum(axis=1)
        if len(thin := np.flatnonzero(sums < _THIN * sums[0]) + _BINS_PER_WINDOW // 2):
            return least_errors > edges[thin[0] : thin[0] + 2].mean()
    return np.arange(len(least_errors)) == least_errors.argmax()


def _best_subset(cosines: NDArray, k: int, cap: float) -> NDArray:
    """The least sum of capped errors, by dynamic programming over the last band chosen."""
    alone = np.minimum(np.sqrt(np.maximum(1 - cosines**2, 0)), cap)
    between, count = _gap_costs(cosines, cap), len(cosines)
    total, predecessors = np.tril(alone, -1).sum(axis=1), []
    for _ in range(1, k):
        options = total[:, None] + between
        total = options.min(axis=0)
        predecessors.append(count - 1 - (options <= total + _TIE)[::-1].argmax(axis=0))
    total = total + np.triu(alone, 1).sum(axis=1)
    chosen = [(total <= total.min() + _TIE).argmax()]
    for predecessor in reversed(predecessors):
        chosen.append(predecessor[chosen[-1]])
    return np.array(chosen[::-1])


def _errors(cosines: NDArray, chosen: NDArray) -> NDArray:
    """Of each band, rebuilt from the nearest chosen band on each side that has one."""
    errors = np.zeros(len(cosines))
    for band in np.setdiff1d(np.arange(len(cosines)), chosen):
        after = int(np.searchsorted(chosen, band))
        left, right = chosen[max(after - 1, 0)], chosen[min(after, len(chosen) - 1)]
        errors[band] = _error(cosines, left, band, right)
    return errors


@compiled()
def _gap_costs(cosines: NDArray, cap: float) -> NDArray:
    """[left, right]: the capped errors of the bands between two that are chosen in a row."""
    costs = np.full(cosines.shape, np.inf)
    for left in range(len(cosines)):
        for right in range(left + 1, len(cosines)):
            total = 0.0
            for band in range(left + 1, right):
                total += min(_error(cosines, left, band, right), cap)
            costs[left, right] = total
    return costs


@compiled()
def _least_errors(cosines: NDArray) -> NDArray:
    least = np.ones(len(cosines))
    for left in range(len(cosines)):
        for band in range(len(cosines)):
            if band != left:
                least[band] = min(least[band], _error(cosines, left, band, left))
            for right in range(band + 1, len(cosines) if left < band else 0):
                least[band] = min(least[band], _error(cosines, left, band, right))
    return least


@compiled()
def _error(cosines: NDArray, left: int, band: int, right: int) -> float:
    """The sine of the angle between a band and the span of two others, or of one given twice."""
    a, b, c = cosines[left, band], cosines[right, band], cosines[left, right]
    is_one = left == right or c * c >= 1
    explained = a * a if is_one else (a * a + b * b - 2 * a * b * c) / (1 - c * c)
    return math.sqrt(max(1 - explained, 0.0))


METHOD = Method(
    "ONR keeps the bands that best rebuild each other band from the nearest chosen one on either "
    "side.",
    fit,
)
