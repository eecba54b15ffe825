"""A quick stand-in for a kernel classifier: ridge regression on Gaussians around some landmarks."""

import numpy as np
from scipy import linalg

from dbs.arrays import Array

_LANDMARKS, _JITTER = 200, 1e-5
# The ridge grows to this at so many bands; with fewer, the classes need sharper borders.
_RIDGE, _BANDS_FOR_FULL_RIDGE = 0.1, 9
# A count of errors would be too rough to tell similar sets apart; margins below this count in part.
_SOFT_MARGIN = 0.3


class KernelJudge:
    def __init__(self, scores: Array, classes: Array, seed: int) -> None:
        """`scores` are standardised (pixel, band); `classes` count from 0."""
        self._scores, self._classes = scores.astype(np.float32), classes
        self._wanted = np.eye(classes.max() + 1)[classes]
        self._landmarks = np.random.default_rng(seed).permutation(len(classes))[:_LANDMARKS]

    def __call__(self, chosen: Array) -> float:
        """From −1 to 1: the mean soft margin of each pixel, when it is left out of the fit."""
        features = self._features(chosen)
        factor = linalg.cholesky(
            self._loaded(features, features, len(chosen)), lower=True, check_finite=False
        )
        # Inverting the small factor is twice as quick as solving with it.
        inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
        whitened = linalg.blas.dtrmm(1.0, inverse, features.T, lower=True, overwrite_b=True)
        leverage = np.einsum("ij,ij->j", whitened, whitened)
        misfit = self._wanted - whitened.T @ (whitened @ self._wanted)
        votes, pixels = self._wanted - misfit / (1 - leverage)[:, None], np.arange(len(misfit))
        own, votes[pixels, self._classes] = votes[pixels, self._classes], -np.inf
        return float(np.tanh((own - votes.max(axis=1)) / _SOFT_MARGIN).mean())

    def accuracies(self, chosen: Array, folds: list[Array]) -> list[float]:
        """In per cent, on each fold's pixels after a fit to the others."""
        features, found = self._features(chosen), []
        for is_held in folds:
            seen = features[~is_held]
            weights = np.linalg.solve(
                self._loaded(seen, features, len(chosen)), seen.T @ self._wanted[~is_held]
            )
            is_right = (features[is_held] @ weights).argmax(axis=1) == self._classes[is_held]
            found.append(100 * float(is_right.mean()))
        return found

    def _features(self, chosen: Array) -> Array:
        points = self._scores[:, chosen] * np.float32(len(chosen) ** -0.5)
        norms = np.square(points).sum(axis=1)
        closeness = 2 * points @ points[self._landmarks].T - norms[:, None] - norms[self._landmarks]
        # Clipped, as far pixels would give subnormal numbers, which are slow.
        return np.exp(closeness.clip(-30, 0)).astype(np.float64)

    def _loaded(self, seen: Array, features: Array, k: int) -> Array:
        ridge = _RIDGE * min(1, k / _BANDS_FOR_FULL_RIDGE) ** 2
        among_landmarks = features[self._landmarks]
        return seen.T @ seen + ridge * among_landmarks + _JITTER * np.eye(len(among_landmarks))
