"""Bands that tell classes apart.

Gaussian criteria alone lose to the label-free bands. So they only propose swaps, and a kernel
classifier scores each.
"""

from collections.abc import Callable, Iterator
from itertools import cycle, islice

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from dbs.guides.base import AllowedBands, Curve, LabelledSpectra, counts_to_score, draw_folds
from dbs.methods.information import exchange, swap_gains
from dbs.statistics.regression import estimate_noise, stand_ins

_MOST_PIXELS, _LEAST_PER_CLASS = 3000, 30
# Swaps that are judged: for a set that is asked for, and for each step of the score against k.
_TRIALS, _TRIALS_PER_BAND, _TRIALS_PER_STEP = 120, 12, 3
# A band's close neighbours would fare as it did, so proposals skip this share of the spectrum.
_SPACING = 0.01
# A swap must raise the scorer's margin by this; an alternative may lower it by the second.
_LEAST_GAIN, _NEARLY = 1e-3, 0.01
_LOCAL_VARIATION_AS_NOISE = 0.1

#: Two covariances; bands are good if the first's determinant is large against the second's.
_Contrast = tuple[NDArray, NDArray]


_LANDMARKS, _JITTER = 200, 1e-5
# The ridge grows to this at so many bands; with fewer, the classes need sharper borders.
_RIDGE, _BANDS_FOR_FULL_RIDGE = 0.1, 9
# A count of errors would be too rough to tell similar sets apart; margins below this count in part.
_SOFT_MARGIN = 0.3


class ClassSearch:
    measure = "accuracy (%)"

    def __init__(
        self,
        labelled: LabelledSpectra,
        candidates: AllowedBands,
        seed: int,
        label_free: Callable[[int], NDArray],
    ) -> None:
        self._candidates, self._seed, self._label_free = candidates, seed, label_free
        spectra, answers, self._groups = labelled.take(_thinned(labelled.answers, seed))
        classes, deviation = np.unique(answers, return_inverse=True)[1], spectra.std(axis=0)
        scores = (spectra - spectra.mean(axis=0)) / np.where(deviation > 0, deviation, 1)
        self._score, self._count = KernelScorer(scores, classes, seed), scores.shape[1]
        self._contrasts = _contrasts(scores, classes)

    def choose(self, k: int) -> NDArray:
        start = self._label_free(k)
        allowed = self._candidates.allowed(self._count, k)
        spare = np.setdiff1d(np.flatnonzero(allowed), start)
        for slot in np.flatnonzero(~allowed[start]):
            start[slot] = spare[nearest := np.abs(spare - start[slot]).argmin()]
            spare = np.delete(spare, nearest)
        may_change = self._may_change(start)
        starts = [start, *(exchange(a, start, may_change, b) for a, b in self._contrasts)]
        return self._improved(max(starts, key=self._score), _TRIALS + _TRIALS_PER_BAND * k)

    def relevance(self) -> NDArray:
        total, within = map(np.diag, self._contrasts[0])
        return np.clip(1 - within / total, 0, 1)

    def alternatives(self, chosen: NDArray) -> list[list[int]]:
        total, least = self._contrasts[0][0], self._score(chosen) - _NEARLY
        similar = stand_ins(
            total, total, chosen, self._candidates.allowed(self._count, 1), share=0.3
        )
        return [
            [band for band in bands if self._score(_swapped(chosen, slot, band)) >= least]
            for slot, bands in enumerate(similar)
        ]

    def curve(self) -> Curve:
        """Of sets that grow a band at a time. Only the classifier is fitted anew per fold."""
        counts, folds = (
            counts_to_score(self._candidates, self._count),
            draw_folds(self._groups, self._seed),
        )
        chosen, scores = self._candidates.kept, []
        for k in counts:
            if len(chosen) < k:
                chosen = self._improved(self._grown(chosen), _TRIALS_PER_STEP)
            scores.append(self._score.accuracies(chosen, folds))
        return Curve(counts, np.transpose(scores))

    def _grown(self, chosen: NDArray) -> NDArray:
        allowed = self._candidates.allowed(self._count, len(chosen) + 1)
        allowed[chosen] = False
        ratios = [_unexplained(a, chosen) / _unexplained(b, chosen) for a, b in self._contrasts]
        bands = sorted({np.where(allowed, ratio, -1).argmax() for ratio in ratios})
        return max((np.append(chosen, band) for band in bands), key=self._score)

    def _improved(self, chosen: NDArray, trials: int) -> NDArray:
        margin, seen = self._score(chosen), {frozenset(chosen)}
        queues = [self._proposals(contrast, chosen) for contrast in self._contrasts]
        for turn in islice(cycle(range(len(queues))), trials):
            proposal = next((p for p in queues[turn] if frozenset(p) not in seen), None)
            if proposal is None:
                continue
            seen.add(frozenset(proposal))
            if (new_margin := self._score(proposal)) > margin + _LEAST_GAIN:
                chosen, margin = proposal, new_margin
                queues = [self._proposals(contrast, chosen) for contrast in self._contrasts]
        return chosen

    def _proposals(self, contrast: _Contrast, chosen: NDArray) -> Iterator[NDArray]:
        """Sets that differ in one band, the most promising first."""
        wanted, unwanted = (swap_gains(covariance, chosen) for covariance in contrast)
        promise = np.divide(wanted, unwanted, out=np.zeros_like(wanted), where=unwanted > 0)
        promise *= self._may_change(chosen)
        reach = round(_SPACING * self._count)
        while promise.max() > 0:
            band, slot = divmod(int(promise.argmax()), len(chosen))
            promise[max(0, band - reach) : band + reach + 1, slot] = 0
            yield _swapped(chosen, slot, band)

    def _may_change(self, chosen: NDArray) -> NDArray:
        """(band, slot)."""
        allowed = self._candidates.allowed(self._count, len(chosen))
        return allowed[:, None] & ~np.isin(chosen, self._candidates.kept)


def _thinned(classes: NDArray, seed: int) -> NDArray:
    """Random pixels, in which no class is lost."""
    order = np.random.default_rng(seed).permutation(len(classes))
    firsts = [order[classes[order] == label][:_LEAST_PER_CLASS] for label in np.unique(classes)]
    return np.union1d(order[:_MOST_PIXELS], np.concatenate(firsts))


def _contrasts(scores: NDArray, classes: NDArray) -> list[_Contrast]:
    def scatter(rows: NDArray) -> NDArray:
        return rows.T @ rows / len(rows) + 1e-6 * np.eye(rows.shape[1])

    means = np.array([scores[classes == label].mean(axis=0) for label in range(classes.max() + 1)])
    total, within = scatter(scores), scatter(scores - means[classes])
    noise = np.diag(estimate_noise(total, len(scores)))
    return [
        (total, within),
        (total, noise + _LOCAL_VARIATION_AS_NOISE * within),
        tuple(scatter(scores - scores[nearest]) for nearest in _nearest(scores, classes)),  # type: ignore[list-item]
    ]


def _nearest(scores: NDArray, classes: NDArray) -> tuple[NDArray, NDArray]:
    """Each pixel's nearest of another class, and of its own."""
    points = scores.astype(np.float32)
    distances = np.square(points).sum(axis=1) - 2 * points @ points.T
    np.fill_diagonal(distances, np.finfo(np.float32).max)
    is_same = classes[:, None] == classes
    misses, hits = (np.where(far, np.inf, distances).argmin(axis=1) for far in (is_same, ~is_same))
    return misses, hits


def _unexplained(covariance: NDArray, chosen: NDArray) -> NDArray:
    across = covariance[:, chosen]
    explained = (across @ np.linalg.inv(across[chosen]) * across).sum(axis=1)
    return np.maximum(np.diag(covariance) - explained, 1e-12)


def _swapped(chosen: NDArray, slot: int, band: int) -> NDArray:
    return np.where(np.arange(len(chosen)) == slot, band, chosen)


class KernelScorer:
    """A quick stand-in for a kernel classifier: ridge regression on Gaussians around landmarks."""

    def __init__(self, scores: NDArray, classes: NDArray, seed: int) -> None:
        """`scores` are standardised (pixel, band); `classes` count from 0."""
        self._scores, self._classes = scores.astype(np.float32), classes
        self._wanted = np.eye(classes.max() + 1)[classes]
        self._landmarks = np.random.default_rng(seed).permutation(len(classes))[:_LANDMARKS]

    def __call__(self, chosen: NDArray) -> float:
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
        right_votes, votes[pixels, self._classes] = votes[pixels, self._classes], -np.inf
        return float(np.tanh((right_votes - votes.max(axis=1)) / _SOFT_MARGIN).mean())

    def accuracies(self, chosen: NDArray, folds: list[NDArray]) -> list[float]:
        """In per cent, on each fold's pixels after a fit to the others."""
        features, per_fold = self._features(chosen), []
        for is_held in folds:
            seen = features[~is_held]
            weights = np.linalg.solve(
                self._loaded(seen, features, len(chosen)), seen.T @ self._wanted[~is_held]
            )
            is_right = (features[is_held] @ weights).argmax(axis=1) == self._classes[is_held]
            per_fold.append(100 * float(is_right.mean()))
        return per_fold

    def _features(self, chosen: NDArray) -> NDArray:
        points = self._scores[:, chosen] * np.float32(len(chosen) ** -0.5)
        norms = np.square(points).sum(axis=1)
        closeness = 2 * points @ points[self._landmarks].T - norms[:, None] - norms[self._landmarks]
        # Clipped, as far pixels would give subnormal numbers, which are slow.
        return np.exp(closeness.clip(-30, 0)).astype(np.float64)

    def _loaded(self, seen: NDArray, features: NDArray, k: int) -> NDArray:
        ridge = _RIDGE * min(1, k / _BANDS_FOR_FULL_RIDGE) ** 2
        among_landmarks = features[self._landmarks]
        return seen.T @ seen + ridge * among_landmarks + _JITTER * np.eye(len(among_landmarks))
