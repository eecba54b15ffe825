"""Bands for measured values: dᵀC⁻¹d is R² when d holds the bands' correlations with a value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dbs.guides.base import AllowedBands, Curve, counts_to_score
from dbs.guides.labelled import LabelledSpectra, Scale
from dbs.guides.linear import RIDGE, Criterion

# In laboratory spectra the answer may lie in a ten-millionth of a band's variance.
_RIDGES = np.array([RIDGE, 1e-2, 1e-3, 1e-6, 1e-8, 1e-10])
# Another ridge must leave less than this share of the usual one's squared error.
_CLEARLY_BETTER = 0.9
# Ridges are compared on sets of up to so many bands.
_RIDGE_BANDS, _RIDGE_FOLDS, _RIDGE_PIXELS = 12, 3, 3000
# A value that only some pixels have is carried over by a regression with this many times the ridge.
_PARTIAL_RIDGE = 0.1 / RIDGE


@dataclass(frozen=True)
class ValueSearch:
    """Several values' R² are summed."""

    labelled: LabelledSpectra
    candidates: AllowedBands
    seed: int
    measure: str = "R²"

    @cached_property
    def _standardised(self) -> "_Standardised":
        return _Standardised(self.labelled)

    @cached_property
    def _criterion(self) -> Criterion:
        table, ridge = self._standardised, self._ridge()
        return Criterion(table.correlation, table.directions([ridge])[0], self.candidates, ridge)

    def choose(self, k: int) -> NDArray:
        return self._criterion.best(k, self.seed)

    def relevance(self) -> NDArray:
        return np.minimum(1, (self._criterion.directions**2).mean(axis=1))

    def alternatives(self, chosen: NDArray) -> list[list[int]]:
        return self._criterion.alternatives(chosen)

    def curve(self) -> Curve:
        """The ridge too is chosen anew inside each fold."""
        pixels, bands = self.labelled.spectra.shape
        counts = counts_to_score(self.candidates, bands, pixels // 2)
        deviation, errors, tested, predictions = self._standardised.of_answers.deviation, [], [], []
        for split in self.labelled.folds(self.seed):
            seen, held = map(self.labelled.take, split)
            search = ValueSearch(seen, self.candidates, self.seed)
            table, criterion = search._standardised, search._criterion
            spectra = table.of_spectra(held.spectra)
            predicted = table.of_answers.undo(
                np.array(
                    [spectra[:, at] @ criterion.weights(at) for at in criterion.path(counts[-1])]
                )
            )
            # As a class is, a value is tested only where some of it has trained.
            answers = np.where(np.isfinite(seen.answers).any(axis=0), held.answers, np.nan)
            errors.append(((predicted - answers) / deviation) ** 2)
            tested.append(held._replace(answers=answers))
            predictions.append(predicted.astype(np.float32))
        # Each value's R² counts alike, however few pixels have it.
        shares = np.vstack([np.isfinite(each[0]) for each in errors]).mean(axis=0)
        weights = 1 / (np.where(shares > 0, shares, np.inf) * np.count_nonzero(shares))
        scores = [1 - (np.nan_to_num(each) @ weights).T for each in errors]
        curve = Curve.of_pixels(counts, scores, np.concatenate([each.groups for each in tested]))
        order = np.argsort(np.concatenate([each.keys for each in tested]))
        answers = np.vstack([each.answers for each in tested])
        return curve._replace(answers=answers[order], predicted=np.hstack(predictions)[:, order])

    def _ridge(self) -> float:
        """The one whose best k predicts held-out pixels best."""
        labelled = self.labelled.take(slice(_RIDGE_PIXELS))
        if len(np.unique(labelled.groups)) < _RIDGE_FOLDS:
            labelled = labelled.ungrouped()
        pixels, bands = labelled.spectra.shape
        most = counts_to_score(self.candidates, bands, min(_RIDGE_BANDS, pixels // 2))[-1]
        errors = np.zeros((most, len(_RIDGES)))
        for split in labelled.folds(self.seed, _RIDGE_FOLDS):
            seen, held = map(labelled.take, split)
            errors += _errors_by_ridge(seen, held, self.candidates, most)
        errors[:, 0] *= _CLEARLY_BETTER
        return float(_RIDGES[errors.min(axis=0).argmin()])


class _Standardised:
    def __init__(self, labelled: LabelledSpectra) -> None:
        self.of_spectra, self.of_answers = Scale.of(labelled.spectra), Scale.of(labelled.answers)
        self._spectra = self.of_spectra(labelled.spectra)
        self._answers = self.of_answers(labelled.answers)
        self.correlation = self._spectra.T @ self._spectra / len(self._spectra)

    def directions(self, ridges: ArrayLike) -> NDArray:
        """Each band's correlation with each value, as (ridge, band, value)."""
        return np.dstack([self._direction(each, np.asarray(ridges)) for each in self._answers.T])

    def _direction(self, values: NDArray, ridges: NDArray) -> NDArray:
        if (is_known := np.isfinite(values)).all() or is_known.sum() < 2:
            plain = self._spectra.T @ np.nan_to_num(values) / len(values)
            return np.tile(plain, (len(ridges), 1))
        # Covariances from some pixels would not fit C, which is from all; a regression does.
        centred = self._spectra[is_known] - self._spectra[is_known].mean(axis=0)
        variances, axes = np.linalg.eigh(centred.T @ centred)
        loaded = variances.clip(0) + _PARTIAL_RIDGE * ridges[:, None]
        return (values[is_known] @ centred @ axes / loaded) @ axes.T @ self.correlation


def _errors_by_ridge(
    seen: LabelledSpectra, held: LabelledSpectra, candidates: AllowedBands, most: int
) -> NDArray:
    """Squared errors on `held` as (k, ridge), of sets that grow a band at a time with no swaps.

    That is a pivoted Cholesky factorisation, and is done for all ridges at once.
    """
    table, each = _Standardised(seen), np.arange(len(_RIDGES))
    spectra, count = table.of_spectra(held.spectra), len(table.correlation)
    misses = np.tile(table.of_answers(held.answers), (len(each), 1, 1))
    directions, variances = table.directions(_RIDGES), np.diag(table.correlation) + _RIDGES[:, None]
    is_open = np.tile(candidates.allowed(count, most), (len(each), 1))
    factor, components = (np.zeros((len(each), most, size)) for size in (count, len(spectra)))
    errors = np.empty((most, len(each)))
    for step in range(most):
        gains = np.where(is_open, np.square(directions).sum(axis=2) / variances, -1)
        gains[:, candidates.kept[step : step + 1]] = np.inf
        band = gains.argmax(axis=1)
        earlier, root = factor[each, :, band][:, None], np.sqrt(variances[each, band])[:, None]
        column = factor[:, step] = (table.correlation[band] - (earlier @ factor)[:, 0]) / root
        component = components[:, step] = (spectra.T[band] - (earlier @ components)[:, 0]) / root
        weights = (directions[each, band] / root)[:, None]
        directions -= column[:, :, None] * weights
        misses -= component[:, :, None] * weights
        variances = np.maximum(variances - column**2, _RIDGES[:, None])
        is_open[each, band] = False
        errors[step] = np.nansum(misses**2, axis=(1, 2))
    return errors
