"""Bands from which a linear regression best predicts measured values."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.guides.interface import Curve, Examples, Pool, counts_to_score, draw_folds
from dbs.guides.linear import Criterion

# The ridge of the regression that stands in for a value which only some pixels have.
_PIXELS_OF_DOUBT = 0.1


class _Scale(NamedTuple):
    mean: Array
    deviation: Array

    @classmethod
    def of(cls, table: Array) -> "_Scale":
        known = np.ma.masked_invalid(table)
        deviation = known.std(axis=0).filled(0)
        return cls(known.mean(axis=0).filled(0), np.where(deviation > 0, deviation, 1))

    def __call__(self, table: Array) -> Array:
        return (table - self.mean) / self.deviation


@dataclass(frozen=True)
class ValueSearch:
    """dᵀC⁻¹d is R² when d holds the bands' correlations with a value; several R² are summed."""

    examples: Examples
    pool: Pool
    seed: int
    measure: str = "R²"

    @cached_property
    def _criterion(self) -> Criterion:
        return self._fit(self.examples)[0]

    def choose(self, k: int) -> Array:
        return self._criterion.best(k, self.seed)

    def relevance(self) -> Array:
        return np.minimum(1, (self._criterion.directions**2).mean(axis=1))

    def alternatives(self, chosen: Array) -> list[list[int]]:
        return self._criterion.alternatives(chosen)

    def curve(self) -> Curve:
        """The bands are chosen anew inside each fold."""
        pixels, bands = self.examples.spectra.shape
        counts, scores = counts_to_score(self.pool, bands, pixels // 2), []
        whole = _Scale.of(self.examples.answers)
        for is_held in draw_folds(self.examples.groups, self.seed):
            criterion, of_spectra, of_answers = self._fit(self.examples.take(~is_held))
            spectra, answers, _ = self.examples.take(is_held)
            spectra, units = of_spectra(spectra), of_answers.deviation / whole.deviation
            misses = [
                (spectra[:, chosen] @ criterion.weights(chosen) - of_answers(answers)) * units
                for chosen in criterion.path(counts[-1])
            ]
            scores.append([1 - np.nanmean(miss**2) for miss in misses])
        return Curve(counts, np.array(scores))

    def _fit(self, examples: Examples) -> tuple[Criterion, _Scale, _Scale]:
        scales = _Scale.of(examples.spectra), _Scale.of(examples.answers)
        spectra, answers = scales[0](examples.spectra), scales[1](examples.answers)
        correlation = spectra.T @ spectra / len(spectra)
        directions = [_direction(spectra, each, correlation) for each in answers.T]
        return Criterion(correlation, np.transpose(directions), self.pool), *scales


def _direction(spectra: Array, values: Array, correlation: Array) -> Array:
    if (is_known := np.isfinite(values)).all():
        return spectra.T @ values / len(values)
    if is_known.sum() < 2:
        return np.zeros(len(correlation))
    # Covariances from some pixels would not fit C, which is from all; a regression carries over.
    own = spectra[is_known] - spectra[is_known].mean(axis=0)
    loaded = own.T @ own + _PIXELS_OF_DOUBT * np.eye(len(correlation))
    return correlation @ np.linalg.solve(loaded, own.T @ values[is_known])
