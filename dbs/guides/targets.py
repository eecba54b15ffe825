"""Bands in which a matched filter best tells known spectra from the scene."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dbs.arrays import Array
from dbs.guides.interface import Curve, Pool, counts_to_score, draw_folds
from dbs.guides.linear import Criterion
from dbs.statistics.noise import correlation_of
from dbs.statistics.pooled import Statistics

_TINY = 1e-12


@dataclass(frozen=True)
class TargetSearch:
    """With d = target − mean, dᵀC⁻¹d is the filter's squared ratio of signal to clutter.

    Several targets' logarithms are summed, so that an easy one cannot make up for a hard one.
    """

    statistics: Statistics
    spectra: Array  #: (target, usable band), physical; NaN where a target's is not known
    pool: Pool
    measure: str = "signal to clutter (dB)"

    @cached_property
    def _deviation(self) -> Array:
        return np.sqrt(np.diag(self.statistics.covariance))

    @cached_property
    def _criterion(self) -> Criterion:
        directions = (self.spectra - self.statistics.moments.mean) / self._deviation
        unknown = np.setdiff1d(np.flatnonzero(np.isnan(directions).any(axis=0)), self.pool.kept)
        faulty = [at for at in self.pool.faulty if at not in unknown] + unknown.tolist()
        correlation = correlation_of(self.statistics.covariance)
        pool = self.pool._replace(faulty=faulty)
        return Criterion(correlation, _completed(directions, correlation).T, pool, _logarithm)

    def choose(self, k: int) -> Array:
        return self._criterion.best(k, self.statistics.seed)

    def relevance(self) -> Array:
        contrast = (self._criterion.directions**2).T * np.isfinite(self.spectra)
        return (contrast / np.maximum(contrast.max(axis=1, keepdims=True), _TINY)).mean(axis=0)

    def alternatives(self, chosen: Array) -> list[list[int]]:
        return self._criterion.alternatives(chosen)

    def curve(self) -> Curve:
        """Each filter's response to the target, over its spread on a fold of random pixels."""
        criterion, statistics = self._criterion, self.statistics
        clutter = statistics.pooled_specimens() * statistics.extent / self._deviation
        clutter -= clutter.mean(axis=0)
        folds = draw_folds(np.arange(len(clutter)), statistics.seed)
        counts, scores = counts_to_score(criterion.pool, len(self._deviation)), []
        for chosen in criterion.path(counts[-1]):
            weights = criterion.weights(chosen)
            signal = (weights * criterion.directions[chosen]).sum(axis=0) ** 2
            powers = (clutter[:, chosen] @ weights) ** 2
            ratios = [signal / (powers[fold].mean(axis=0) + _TINY) for fold in folds]
            scores.append(10 * np.log10(np.add(ratios, _TINY)).mean(axis=1))
        return Curve(counts, np.transpose(scores))


def _logarithm(scores: Array) -> Array:
    return np.log(np.maximum(scores, _TINY))


def _completed(directions: Array, correlation: Array) -> Array:
    """Where a target's spectrum is not known, what the scene would have: that tells nothing."""
    directions = directions.copy()
    for direction in directions:
        if not (known := np.isfinite(direction)).all():
            weights = np.linalg.lstsq(correlation[np.ix_(known, known)], direction[known])[0]
            direction[~known] = correlation[np.ix_(~known, known)] @ weights
    return directions
