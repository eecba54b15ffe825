"""Bands that tell classes apart.

Gaussian criteria alone lose to the label-free bands. So they only propose swaps, and a kernel
classifier judges each.
"""

from collections.abc import Callable, Iterator
from itertools import cycle, islice

import numpy as np

from dbs.arrays import Array
from dbs.guides.interface import Curve, Examples, Pool, counts_to_score, draw_folds
from dbs.guides.kernel_judge import KernelJudge
from dbs.methods.shared.information import exchange, swap_gains
from dbs.statistics.noise import estimate_noise
from dbs.statistics.rebuilding import stand_ins

_MOST_PIXELS, _LEAST_PER_CLASS = 3000, 30
# Swaps that are judged: for a set that is asked for, and for each step of the score against k.
_TRIALS, _TRIALS_PER_BAND, _TRIALS_PER_STEP = 120, 12, 3
# A band's close neighbours would fare as it did, so proposals skip this share of the spectrum.
_SPACING = 0.01
# A swap must raise the judge's margin by this; an alternative may lower it by the second.
_LEAST_GAIN, _NEARLY = 1e-3, 0.01
_TEXTURE_AS_NOISE = 0.1

#: Two covariances; bands are good if the first's determinant is large against the second's.
_Contrast = tuple[Array, Array]


class ClassSearch:
    measure = "accuracy (%)"

    def __init__(
        self, examples: Examples, pool: Pool, seed: int, label_free: Callable[[int], Array]
    ) -> None:
        self._pool, self._seed, self._label_free = pool, seed, label_free
        spectra, answers, self._groups = examples.take(_thinned(examples.answers, seed))
        classes, deviation = np.unique(answers, return_inverse=True)[1], spectra.std(axis=0)
        scores = (spectra - spectra.mean(axis=0)) / np.where(deviation > 0, deviation, 1)
        self._judge, self._count = KernelJudge(scores, classes, seed), scores.shape[1]
        self._contrasts = _contrasts(scores, classes)

    def choose(self, k: int) -> Array:
        start = self._label_free(k)
        allowed = self._pool.allowed(self._count, k)
        spare = np.setdiff1d(np.flatnonzero(allowed), start)
        for slot in np.flatnonzero(~allowed[start]):
            start[slot] = spare[nearest := np.abs(spare - start[slot]).argmin()]
            spare = np.delete(spare, nearest)
        may_change = self._may_change(start)
        starts = [start, *(exchange(a, start, may_change, b) for a, b in self._contrasts)]
        return self._improved(max(starts, key=self._judge), _TRIALS + _TRIALS_PER_BAND * k)

    def relevance(self) -> Array:
        total, within = map(np.diag, self._contrasts[0])
        return np.clip(1 - within / total, 0, 1)

    def alternatives(self, chosen: Array) -> list[list[int]]:
        total, least = self._contrasts[0][0], self._judge(chosen) - _NEARLY
        similar = stand_ins(total, total, chosen, self._pool.allowed(self._count, 1), share=0.3)
        return [
            [band for band in bands if self._judge(_swapped(chosen, slot, band)) >= least]
            for slot, bands in enumerate(similar)
        ]

    def curve(self) -> Curve:
        """Of sets that grow a band at a time. Only the classifier is fitted anew per fold."""
        counts, folds = (
            counts_to_score(self._pool, self._count),
            draw_folds(self._groups, self._seed),
        )
        chosen, scores = self._pool.kept, []
        for k in counts:
            if len(chosen) < k:
                chosen = self._improved(self._grown(chosen), _TRIALS_PER_STEP)
            scores.append(self._judge.accuracies(chosen, folds))
        return Curve(counts, np.transpose(scores))

    def _grown(self, chosen: Array) -> Array:
        allowed = self._pool.allowed(self._count, len(chosen) + 1)
        allowed[chosen] = False
        ratios = [_unexplained(a, chosen) / _unexplained(b, chosen) for a, b in self._contrasts]
        bands = sorted({np.where(allowed, ratio, -1).argmax() for ratio in ratios})
        return max((np.append(chosen, band) for band in bands), key=self._judge)

    def _improved(self, chosen: Array, trials: int) -> Array:
        margin, seen = self._judge(chosen), {frozenset(chosen)}
        queues = [self._proposals(contrast, chosen) for contrast in self._contrasts]
        for turn in islice(cycle(range(len(queues))), trials):
            proposal = next((p for p in queues[turn] if frozenset(p) not in seen), None)
            if proposal is None:
                continue
            seen.add(frozenset(proposal))
            if (found := self._judge(proposal)) > margin + _LEAST_GAIN:
                chosen, margin = proposal, found
                queues = [self._proposals(contrast, chosen) for contrast in self._contrasts]
        return chosen

    def _proposals(self, contrast: _Contrast, chosen: Array) -> Iterator[Array]:
        """Sets that differ in one band, the most promising first."""
        wanted, unwanted = (swap_gains(covariance, chosen) for covariance in contrast)
        promise = np.divide(wanted, unwanted, out=np.zeros_like(wanted), where=unwanted > 0)
        promise *= self._may_change(chosen)
        reach = round(_SPACING * self._count)
        while promise.max() > 0:
            band, slot = divmod(int(promise.argmax()), len(chosen))
            promise[max(0, band - reach) : band + reach + 1, slot] = 0
            yield _swapped(chosen, slot, band)

    def _may_change(self, chosen: Array) -> Array:
        """(band, slot)."""
        allowed = self._pool.allowed(self._count, len(chosen))
        return allowed[:, None] & ~np.isin(chosen, self._pool.kept)


def _thinned(classes: Array, seed: int) -> Array:
    """Random pixels, in which no class is lost."""
    order = np.random.default_rng(seed).permutation(len(classes))
    firsts = [order[classes[order] == label][:_LEAST_PER_CLASS] for label in np.unique(classes)]
    return np.union1d(order[:_MOST_PIXELS], np.concatenate(firsts))


def _contrasts(scores: Array, classes: Array) -> list[_Contrast]:
    def scatter(rows: Array) -> Array:
        return rows.T @ rows / len(rows) + 1e-6 * np.eye(rows.shape[1])

    means = np.array([scores[classes == label].mean(axis=0) for label in range(classes.max() + 1)])
    total, within = scatter(scores), scatter(scores - means[classes])
    noise = np.diag(estimate_noise(total, len(scores)))
    return [
        (total, within),
        (total, noise + _TEXTURE_AS_NOISE * within),
        tuple(scatter(scores - scores[nearest]) for nearest in _nearest(scores, classes)),  # type: ignore[list-item]
    ]


def _nearest(scores: Array, classes: Array) -> tuple[Array, Array]:
    """Each pixel's nearest of another class, and of its own."""
    points = scores.astype(np.float32)
    distances = np.square(points).sum(axis=1) - 2 * points @ points.T
    np.fill_diagonal(distances, np.finfo(np.float32).max)
    is_same = classes[:, None] == classes
    misses, hits = (np.where(far, np.inf, distances).argmin(axis=1) for far in (is_same, ~is_same))
    return misses, hits


def _unexplained(covariance: Array, chosen: Array) -> Array:
    across = covariance[:, chosen]
    explained = (across @ np.linalg.inv(across[chosen]) * across).sum(axis=1)
    return np.maximum(np.diag(covariance) - explained, 1e-12)


def _swapped(chosen: Array, slot: int, band: int) -> Array:
    return np.where(np.arange(len(chosen)) == slot, band, chosen)
