"""Two quick classifiers on Gaussians around landmarks: one steers a search, one scores it."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from dbs.guides.labelled import Scale

_JITTER = 1e-5
# The ridge grows to this at so many bands; with fewer, the classes need sharper borders.
_RIDGE, _BANDS_FOR_FULL_RIDGE = 0.1, 9
# A count of errors would be too rough to tell similar sets apart; margins below this count in part.
_SOFT_MARGIN = 0.3
# With these, the discriminant is about as accurate as a standardised SVM.
_DISCRIMINANT_LANDMARKS, _DISCRIMINANT_RIDGE, _SHARPNESS = (60, 300), 0.01, 2


class KernelScorer:
    """Ridge regression on the classes, whose leave-one-out votes cost no more than one fit."""

    def __init__(self, scores: NDArray, classes: NDArray, landmarks: int) -> None:
        """`scores` are standardised (pixel, band), in random order; `classes` count from 0."""
        self._scores, self._classes = scores.astype(np.float32), classes
        self._wanted = np.eye(classes.max() + 1, dtype=np.float32)[classes]
        self._landmarks = landmarks

    def __call__(self, chosen: NDArray) -> float:
        """From −1 to 1: the mean soft margin of each pixel, when it is left out of the fit."""
        points = self._scores[:, chosen] * np.float32(len(chosen) ** -0.5)
        features = _gaussians(points, points[: self._landmarks])
        ridge = _RIDGE * min(1, len(chosen) / _BANDS_FOR_FULL_RIDGE) ** 2
        # Inverting the small factor is twice as quick as solving with it.
        inverse = linalg.lapack.dtrtri(_factor(features, ridge), lower=True)[0]
        whitened = linalg.blas.strmm(1.0, inverse, features.T, lower=True, overwrite_b=True)
        leverage = np.einsum("ij,ij->j", whitened, whitened).clip(max=1 - _JITTER)
        misfit = self._wanted - whitened.T @ (whitened @ self._wanted)
        votes, pixels = self._wanted - misfit / (1 - leverage)[:, None], np.arange(len(misfit))
        right_votes, votes[pixels, self._classes] = votes[pixels, self._classes], -np.inf
        return float(np.tanh((right_votes - votes.max(axis=1)) / _SOFT_MARGIN).mean())


def classify(known: NDArray, labels: NDArray, unknown: NDArray) -> NDArray:
    """By kernel discriminant analysis. Spectra are (pixel, band), the known in random order."""
    present, classes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    wanted = np.eye(len(present))[classes]

    def within_classes(table: NDArray) -> tuple[NDArray, NDArray]:
        means = wanted.T @ table / sizes[:, None]
        rest = table - means[classes]
        return means, rest.T @ rest / len(rest)

    # Halfway to whitening within the classes, so that differences between bands count too.
    scale = Scale.of(known)
    known, unknown = scale(known), scale(unknown)
    variances, axes = np.linalg.eigh(within_classes(known)[1])
    axes *= (variances.clip(0) + 1e-3 * variances.mean() + 1e-12) ** -0.25
    axes *= np.sqrt(_SHARPNESS / max((known @ axes).var(axis=0).sum(), 1e-12))
    known, unknown = ((each @ axes).astype(np.float32) for each in (known, unknown))

    landmarks = known[: np.clip(len(known) // 4, *_DISCRIMINANT_LANDMARKS)]
    features = _gaussians(known, landmarks).astype(np.float64)
    factor = _factor(features, _DISCRIMINANT_RIDGE)
    weights = linalg.cho_solve((factor, True), features.T @ wanted, check_finite=False)
    means, scatter = within_classes(features @ weights)
    filters = np.linalg.solve(scatter + 1e-4 * np.eye(len(scatter)), means.T)
    votes = _gaussians(unknown, landmarks) @ weights @ filters
    return present[(votes - np.diag(means @ filters) / 2 + np.log(sizes)).argmax(axis=1)]


def _gaussians(points: NDArray, landmarks: NDArray) -> NDArray:
    closeness = points @ (2 * landmarks.T)
    closeness -= np.square(points).sum(axis=1)[:, None]
    closeness -= np.square(landmarks).sum(axis=1)
    # Clipped, as far pixels would give subnormal numbers, which are slow.
    return np.exp(closeness.clip(-30, 0, out=closeness), out=closeness)


def _factor(features: NDArray, ridge: float) -> NDArray:
    """Cholesky's, of the normal equations. The first pixels are the landmarks."""
    count, features = features.shape[1], np.asarray(features, np.float64)
    loaded = features.T @ features + ridge * features[:count] + _JITTER * np.eye(count)
    return linalg.cholesky(loaded, lower=True, check_finite=False)
