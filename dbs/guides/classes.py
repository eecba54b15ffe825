"""Bands that tell classes apart.

Gaussian criteria alone lose to the label-free bands. So they only propose swaps, and a kernel
classifier scores each.
"""

from collections.abc import Callable, Iterator
from itertools import cycle, islice

import numpy as np
from numpy.typing import NDArray

from dbs.guides.base import AllowedBands, Curve, counts_to_score
from dbs.guides.kernels import KernelScorer, classify
from dbs.guides.labelled import LabelledSpectra, Scale
from dbs.io.truth.samples import first_by_key
from dbs.methods.information import exchange, swap_gains
from dbs.statistics.regression import estimate_noise, stand_ins

# The pixels and landmarks of the search; and of those inside the folds, which must be quicker.
_PIXELS, _LANDMARKS = 3000, 200
_PIXELS_IN_FOLD, _LANDMARKS_IN_FOLD = 800, 48
# Swaps that are judged for a set that is asked for.
_TRIALS, _TRIALS_PER_BAND = 120, 12
# Inside a fold only the small sets are improved, as they gain most by it.
_TRIALS_IN_FOLD, _MOST_IMPROVED_IN_FOLD = 7, 6
# Beyond this many bands one more matters little, and the Gaussian criteria take turns to add it.
_MOST_JUDGED_IN_FOLD = 12
# A band's close neighbours would fare as it did, so proposals skip this share of the spectrum.
_SPACING = 0.01
# A swap must raise the scorer's margin by this; an alternative may lower it by the second.
_LEAST_GAIN, _NEARLY = 1e-3, 0.01
_LOCAL_VARIATION_AS_NOISE = 0.1

#: Two covariances; bands are good if the first's determinant is large against the second's.
_Contrast = tuple[NDArray, NDArray]


class ClassSearch:
    measure = "accuracy (%)"

    def __init__(
        self,
        labelled: LabelledSpectra,
        candidates: AllowedBands,
        seed: int,
        label_free: Callable[[int], NDArray],
    ) -> None:
        self._labelled, self._candidates = _thinned(labelled, _PIXELS), candidates
        self._seed, self._label_free = seed, label_free
        # This needs no labels, so the folds may share it.
        scores = _standardised(self._labelled.spectra)
        self._noise = estimate_noise(_scatter(scores), len(scores))
        self._swaps = _Swaps(self._labelled, self._noise, candidates, _LANDMARKS)

    def choose(self, k: int) -> NDArray:
        return self._swaps.best(self._label_free(k))

    def relevance(self) -> NDArray:
        return self._swaps.relevance()

    def alternatives(self, chosen: NDArray) -> list[list[int]]:
        return self._swaps.alternatives(chosen)

    def curve(self) -> Curve:
        counts = counts_to_score(self._candidates, self._labelled.spectra.shape[1])
        scores, predicted, folds = [], [], self._labelled.folds(self._seed)
        for split in folds:
            seen, held = map(self._labelled.take, split)
            few = _thinned(seen, _PIXELS_IN_FOLD)
            swaps = _Swaps(few, self._noise, self._candidates, _LANDMARKS_IN_FOLD)
            predicted.append(
                np.array(
                    [
                        classify(seen.spectra[:, chosen], seen.answers, held.spectra[:, chosen])
                        for chosen in swaps.path(counts[-1])
                    ]
                )
            )
            scores.append(100 * (predicted[-1] == held.answers).T)
        tested = self._labelled.take(np.concatenate([test for _, test in folds]))
        curve = Curve.of_pixels(counts, scores, tested.groups)
        return curve._replace(answers=tested.answers, predicted=np.hstack(predicted))


def _thinned(labelled: LabelledSpectra, most: int) -> LabelledSpectra:
    return labelled.take(first_by_key(labelled.keys, most, labelled.answers))


def _standardised(spectra: NDArray) -> NDArray:
    return Scale.of(spectra)(spectra)


class _Swaps:
    """The search on one set of pixels."""

    def __init__(
        self, labelled: LabelledSpectra, noise: NDArray, candidates: AllowedBands, landmarks: int
    ) -> None:
        """`noise` is a share of each band's variance."""
        classes = np.unique(labelled.answers, return_inverse=True)[1]
        scores = _standardised(labelled.spectra)
        self._candidates, self._count = candidates, scores.shape[1]
        self._score = KernelScorer(scores, classes, landmarks)
        self._contrasts = _contrasts(scores, classes, noise)

    def best(self, start: NDArray) -> NDArray:
        """As many bands as `start` has."""
        allowed = self._candidates.allowed(self._count, len(start))
        spare = np.setdiff1d(np.flatnonzero(allowed), start)
        for slot in np.flatnonzero(~allowed[start]):
            start[slot] = spare[nearest := np.abs(spare - start[slot]).argmin()]
            spare = np.delete(spare, nearest)
        return self._improved(self._best_start(start), _TRIALS + _TRIALS_PER_BAND * len(start))

    def path(self, last: int) -> Iterator[NDArray]:
        """A set for each k up to `last`, each grown from the one before and then improved."""
        chosen = self._candidates.kept
        if len(chosen):
            yield chosen
        while len(chosen) < last:
            chosen = self._grown(chosen)
            if len(chosen) <= _MOST_IMPROVED_IN_FOLD:
                chosen = self._improved(self._best_start(chosen), _TRIALS_IN_FOLD)
            yield chosen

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

    def _best_start(self, chosen: NDArray) -> NDArray:
        """Itself, or what a Gaussian criterion makes of it."""
        may_change = self._may_change(chosen)
        starts = [chosen, *(exchange(a, chosen, may_change, b) for a, b in self._contrasts)]
        return self._best_of(starts)

    def _grown(self, chosen: NDArray) -> NDArray:
        allowed = self._candidates.allowed(self._count, len(chosen) + 1)
        allowed[chosen] = False
        contrasts = self._contrasts
        if len(chosen) >= _MOST_JUDGED_IN_FOLD:
            contrasts = [contrasts[len(chosen) % len(contrasts)]]
        ratios = [_unexplained(a, chosen) / _unexplained(b, chosen) for a, b in contrasts]
        bands = sorted({np.where(allowed, ratio, -1).argmax() for ratio in ratios})
        return self._best_of([np.append(chosen, band) for band in bands])

    def _best_of(self, sets: list[NDArray]) -> NDArray:
        distinct = list({frozenset(each): each for each in sets}.values())
        return max(distinct, key=self._score) if distinct[1:] else distinct[0]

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


def _contrasts(scores: NDArray, classes: NDArray, noise: NDArray) -> list[_Contrast]:
    means = np.array([scores[classes == label].mean(axis=0) for label in range(classes.max() + 1)])
    total, within = _scatter(scores), _scatter(scores - means[classes])
    misses, hits = _nearest(scores, classes)
    return [
        (total, within),
        (total, np.diag(noise) + _LOCAL_VARIATION_AS_NOISE * within),
        (_scatter(scores - scores[misses]), _scatter(scores - scores[hits])),
    ]


def _scatter(rows: NDArray) -> NDArray:
    return rows.T @ rows / len(rows) + 1e-6 * np.eye(rows.shape[1])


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
