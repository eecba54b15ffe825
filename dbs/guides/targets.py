"""Bands for targets: with d = target − mean, dᵀC⁻¹d is a matched filter's signal over clutter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dbs.guides.base import AllowedBands, Curve, counts_to_score
from dbs.guides.linear import Criterion
from dbs.guides.splits import draw_folds
from dbs.statistics.pooled import Statistics

_TINY = 1e-12


@dataclass(frozen=True)
class TargetSearch:
    """Several targets' logarithms are summed, so an easy one cannot make up for a hard one."""

    statistics: Statistics
    spectra: NDArray  #: (target, usable band), physical; NaN where a target's is not known
    candidates: AllowedBands
    measure: str = "signal to clutter (dB)"

    @cached_property
    def _deviation(self) -> NDArray:
        return np.sqrt(np.diag(self.statistics.covariance))

    @cached_property
    def _criterion(self) -> Criterion:
        return self._without(np.zeros((0, len(self._deviation))))

    def _without(self, held: NDArray) -> Criterion:
        """For the scene less these pixels, which are in its standard deviations from its mean."""
        moments = self.statistics.moments
        rest = moments.pixels - len(held)
        mean = -held.sum(axis=0) / rest
        scatter = moments.scatter / np.outer(self._deviation, self._deviation) - held.T @ held
        correlation = scatter / rest - np.outer(mean, mean)
        directions = (self.spectra - moments.mean) / self._deviation - mean
        unknown = np.flatnonzero(np.isnan(directions).any(axis=0))
        unknown = np.setdiff1d(unknown, self.candidates.kept)
        faulty = [at for at in self.candidates.faulty if at not in unknown] + unknown.tolist()
        candidates = self.candidates._replace(faulty=faulty)
        directions = _completed(directions, correlation).T
        return Criterion(correlation, directions, candidates, utility=_logarithm)

    def choose(self, k: int) -> NDArray:
        return self._criterion.best(k, self.statistics.seed)

    def relevance(self) -> NDArray:
        contrast = (self._criterion.directions**2).T * np.isfinite(self.spectra)
        return (contrast / np.maximum(contrast.max(axis=1, keepdims=True), _TINY)).mean(axis=0)

    def alternatives(self, chosen: NDArray) -> list[list[int]]:
        return self._criterion.alternatives(chosen)

    def curve(self) -> Curve:
        """Each filter's response to the target, over its spread on pixels that it has not seen."""
        statistics = self.statistics
        centred = statistics.sampled_spectra() - statistics.scaled(statistics.moments.mean)
        clutter = centred * statistics.value_range / self._deviation
        pixels = np.arange(len(clutter))
        counts, scores = counts_to_score(self._criterion.candidates, len(self._deviation)), []
        for _, test in draw_folds(np.zeros_like(pixels), pixels, statistics.seed):
            criterion = self._without(clutter[test])
            scores.append(
                [_decibels(criterion, at, clutter[test]) for at in criterion.path(counts[-1])]
            )
        return Curve.of_folds(counts, np.array(scores))


def _decibels(criterion: Criterion, chosen: NDArray, clutter: NDArray) -> float:
    weights = criterion.weights(chosen)
    signal = (weights * criterion.directions[chosen]).sum(axis=0) ** 2
    power = np.square(clutter[:, chosen] @ weights).mean(axis=0)
    return float(10 * np.log10(signal / (power + _TINY) + _TINY).mean())


def _logarithm(scores: NDArray) -> NDArray:
    return np.log(np.maximum(scores, _TINY))


def _completed(directions: NDArray, correlation: NDArray) -> NDArray:
    """Where a target's spectrum is not known, what the scene would have: that tells nothing."""
    directions = directions.copy()
    for direction in directions:
        if not (known := np.isfinite(direction)).all():
            weights = np.linalg.lstsq(correlation[np.ix_(known, known)], direction[known])[0]
            direction[~known] = correlation[np.ix_(~known, known)] @ weights
    return directions
