"""Bands for measured values and for targets.

Both maximise dᵀC⁻¹d over a set of bands, for covariance C and one or more directions d.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.guides.base import AllowedBands, Curve, LabelledSpectra, counts_to_score, draw_folds
from dbs.statistics.pooled import Statistics
from dbs.statistics.regression import correlation_of, gains_in_place_of, stand_ins

# Of each band's variance. Without it, the difference of two all but equal bands would win.
RIDGE = 3e-5
# Exchange alone stops short where two bands only help together.
_RESTARTS = 8
_LEAST_GAIN = 1e-7


# The ridge of the regression that stands in for a value which only some pixels have.
_PARTIAL_VALUE_RIDGE = 0.1


_TINY = 1e-12


@dataclass(frozen=True)
class Criterion:
    correlation: NDArray
    directions: NDArray  #: (band, direction), in each band's standard deviations
    candidates: AllowedBands
    #: Applied to each direction's dᵀC⁻¹d before they are summed.
    utility: Callable[[NDArray], NDArray] = np.positive

    def __post_init__(self) -> None:
        loaded = self.correlation + RIDGE * np.eye(len(self.correlation))
        object.__setattr__(self, "correlation", loaded)

    def weights(self, chosen: NDArray) -> NDArray:
        """C⁻¹d, as (chosen band, direction)."""
        return np.linalg.solve(self.correlation[np.ix_(chosen, chosen)], self.directions[chosen])

    def score(self, chosen: NDArray) -> float:
        return float(self.utility((self.weights(chosen) * self.directions[chosen]).sum(0)).sum())

    def path(self, last: int) -> Iterator[NDArray]:
        """A set for each k up to `last`, each grown from the one before and then exchanged."""
        chosen = self.candidates.kept
        if len(chosen):
            yield chosen
        while len(chosen) < last:
            chosen = self._exchanged(self._grown(chosen))
            yield chosen

    def best(self, k: int, seed: int) -> NDArray:
        *_, grown = self.path(k)
        kept, random = self.candidates.kept, np.random.default_rng([seed, k])
        free = np.setdiff1d(np.flatnonzero(self.candidates.allowed(len(self.directions), k)), kept)
        starts = (np.r_[kept, random.choice(free, k - len(kept), False)] for _ in range(_RESTARTS))
        return max([grown, *map(self._exchanged, starts)], key=self.score)

    def alternatives(self, chosen: NDArray) -> list[list[int]]:
        allowed = self.candidates.allowed(len(self.directions), 1)
        return stand_ins(self.correlation, self.directions, chosen, allowed)

    def _grown(self, chosen: NDArray) -> NDArray:
        across, weights = self.correlation[:, chosen], self.weights(chosen)
        inverse = np.linalg.inv(across[chosen])
        rest = np.diag(self.correlation) - (across @ inverse * across).sum(axis=1)
        gains = (self.directions - across @ weights) ** 2 / np.maximum(rest, RIDGE)[:, None]
        scores = self.utility((weights * self.directions[chosen]).sum(axis=0) + gains).sum(axis=1)
        return np.append(chosen, np.where(self._open(chosen, 1), scores, -np.inf).argmax())

    def _exchanged(self, chosen: NDArray) -> NDArray:
        chosen, slots = chosen.copy(), np.arange(len(chosen))
        may_change = self._open(chosen, 0)[:, None] & ~np.isin(chosen, self.candidates.kept)
        # The score rises with each swap; the bound only guards against rounding.
        for _ in range(50 * len(chosen)):
            without, gains = gains_in_place_of(self.correlation, self.directions, chosen)
            scores = self.utility(without + gains).sum(axis=2)
            current = scores[chosen, slots].max()
            band, slot = divmod(np.where(may_change, scores, -np.inf).argmax(), len(chosen))
            if not may_change[band, slot] or scores[band, slot] <= current + _LEAST_GAIN:
                break
            chosen[slot] = band
            may_change = self._open(chosen, 0)[:, None] & ~np.isin(chosen, self.candidates.kept)
        return chosen

    def _open(self, chosen: NDArray, more: int) -> NDArray:
        allowed = self.candidates.allowed(len(self.directions), len(chosen) + more)
        allowed[chosen] = False
        return allowed


class _Scale(NamedTuple):
    mean: NDArray
    deviation: NDArray

    @classmethod
    def of(cls, table: NDArray) -> "_Scale":
        known = np.ma.masked_invalid(table)
        deviation = known.std(axis=0).filled(0)
        return cls(known.mean(axis=0).filled(0), np.where(deviation > 0, deviation, 1))

    def __call__(self, table: NDArray) -> NDArray:
        return (table - self.mean) / self.deviation


@dataclass(frozen=True)
class ValueSearch:
    """dᵀC⁻¹d is R² when d holds the bands' correlations with a value; several R² are summed."""

    labelled: LabelledSpectra
    candidates: AllowedBands
    seed: int
    measure: str = "R²"

    @cached_property
    def _criterion(self) -> Criterion:
        return self._fit(self.labelled)[0]

    def choose(self, k: int) -> NDArray:
        return self._criterion.best(k, self.seed)

    def relevance(self) -> NDArray:
        return np.minimum(1, (self._criterion.directions**2).mean(axis=1))

    def alternatives(self, chosen: NDArray) -> list[list[int]]:
        return self._criterion.alternatives(chosen)

    def curve(self) -> Curve:
        """The bands are chosen anew inside each fold."""
        pixels, bands = self.labelled.spectra.shape
        counts, scores = counts_to_score(self.candidates, bands, pixels // 2), []
        whole = _Scale.of(self.labelled.answers)
        for is_held in draw_folds(self.labelled.groups, self.seed):
            criterion, of_spectra, of_answers = self._fit(self.labelled.take(~is_held))
            spectra, answers, _ = self.labelled.take(is_held)
            spectra, units = of_spectra(spectra), of_answers.deviation / whole.deviation
            misses = [
                (spectra[:, chosen] @ criterion.weights(chosen) - of_answers(answers)) * units
                for chosen in criterion.path(counts[-1])
            ]
            scores.append([1 - np.nanmean(miss**2) for miss in misses])
        return Curve(counts, np.array(scores))

    def _fit(self, labelled: LabelledSpectra) -> tuple[Criterion, _Scale, _Scale]:
        scales = _Scale.of(labelled.spectra), _Scale.of(labelled.answers)
        spectra, answers = scales[0](labelled.spectra), scales[1](labelled.answers)
        correlation = spectra.T @ spectra / len(spectra)
        directions = [_direction(spectra, each, correlation) for each in answers.T]
        return Criterion(correlation, np.transpose(directions), self.candidates), *scales


def _direction(spectra: NDArray, values: NDArray, correlation: NDArray) -> NDArray:
    if (is_known := np.isfinite(values)).all():
        return spectra.T @ values / len(values)
    if is_known.sum() < 2:
        return np.zeros(len(correlation))
    # Covariances from some pixels would not fit C, which is from all; a regression carries over.
    centred = spectra[is_known] - spectra[is_known].mean(axis=0)
    loaded = centred.T @ centred + _PARTIAL_VALUE_RIDGE * np.eye(len(correlation))
    return correlation @ np.linalg.solve(loaded, centred.T @ values[is_known])


@dataclass(frozen=True)
class TargetSearch:
    """With d = target − mean, dᵀC⁻¹d is the filter's squared ratio of signal to clutter.

    Several targets' logarithms are summed, so that an easy one cannot make up for a hard one.
    """

    statistics: Statistics
    spectra: NDArray  #: (target, usable band), physical; NaN where a target's is not known
    candidates: AllowedBands
    measure: str = "signal to clutter (dB)"

    @cached_property
    def _deviation(self) -> NDArray:
        return np.sqrt(np.diag(self.statistics.covariance))

    @cached_property
    def _criterion(self) -> Criterion:
        directions = (self.spectra - self.statistics.moments.mean) / self._deviation
        unknown = np.setdiff1d(
            np.flatnonzero(np.isnan(directions).any(axis=0)), self.candidates.kept
        )
        faulty = [at for at in self.candidates.faulty if at not in unknown] + unknown.tolist()
        correlation = correlation_of(self.statistics.covariance)
        candidates = self.candidates._replace(faulty=faulty)
        return Criterion(correlation, _completed(directions, correlation).T, candidates, _logarithm)

    def choose(self, k: int) -> NDArray:
        return self._criterion.best(k, self.statistics.seed)

    def relevance(self) -> NDArray:
        contrast = (self._criterion.directions**2).T * np.isfinite(self.spectra)
        return (contrast / np.maximum(contrast.max(axis=1, keepdims=True), _TINY)).mean(axis=0)

    def alternatives(self, chosen: NDArray) -> list[list[int]]:
        return self._criterion.alternatives(chosen)

    def curve(self) -> Curve:
        """Each filter's response to the target, over its spread on a fold of random pixels."""
        criterion, statistics = self._criterion, self.statistics
        clutter = statistics.sampled_spectra() * statistics.value_range / self._deviation
        clutter -= clutter.mean(axis=0)
        folds = draw_folds(np.arange(len(clutter)), statistics.seed)
        counts, scores = counts_to_score(criterion.candidates, len(self._deviation)), []
        for chosen in criterion.path(counts[-1]):
            weights = criterion.weights(chosen)
            signal = (weights * criterion.directions[chosen]).sum(axis=0) ** 2
            powers = (clutter[:, chosen] @ weights) ** 2
            ratios = [signal / (powers[fold].mean(axis=0) + _TINY) for fold in folds]
            scores.append(10 * np.log10(np.add(ratios, _TINY)).mean(axis=1))
        return Curve(counts, np.transpose(scores))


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
