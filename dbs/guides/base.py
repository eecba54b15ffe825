"""What a guided search is given, and what it offers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dbs.statistics.faults import NOISY, SPIKES
from dbs.statistics.pooled import Statistics

#: The score against k is worked out up to here, so ``k="auto"`` gives no more.
MOST_AUTOMATIC_K = 30


def judged_faults(*, has_truth: bool) -> tuple[str, ...]:
    """What the other bands cannot predict may be the answer, so the guide judges noise.

    With truth it also judges spikes, as it sees whether they fall on a class or a value.
    """
    return (NOISY, SPIKES) if has_truth else (NOISY,)


class AllowedBands(NamedTuple):
    """The bands that a search may take, by position among the usable ones."""

    kept: NDArray
    faulty: list[int]  #: the mildest first, and last those that the user avoids

    @classmethod
    def of(
        cls, statistics: Statistics, faults: dict[int, str], *, has_truth: bool
    ) -> "AllowedBands":
        kept, judged = statistics.kept_positions, judged_faults(has_truth=has_truth)
        avoided = statistics.avoided_positions.tolist()
        faulty = [at for at, why in faults.items() if why not in judged]
        return cls(kept, [at for at in faulty if at not in (*kept, *avoided)] + avoided)

    def allowed(self, count: int, k: int) -> NDArray:
        """Per band. A faulty one only if k leaves no choice."""
        allowed = np.ones(count, bool)
        allowed[self.faulty[max(0, k - count + len(self.faulty)) :]] = False
        return allowed


class Curve(NamedTuple):
    """The cross-validated score against k."""

    counts: list[int]
    mean: NDArray
    error: NDArray
    #: Of the held-out pixels, if there is truth: their answers, and per k what was predicted.
    answers: NDArray | None = None
    predicted: NDArray | None = None

    @classmethod
    def of_folds(cls, counts: list[int], scores: NDArray) -> "Curve":
        """From (fold, k)."""
        error = scores.std(axis=0, ddof=min(1, len(scores) - 1)) / np.sqrt(len(scores))
        return cls(counts, scores.mean(axis=0), error)

    @classmethod
    def of_pixels(cls, counts: list[int], scores: Sequence[NDArray], groups: NDArray) -> "Curve":
        """From each fold's (pixel, k), and the groups of all those pixels in that order.

        Five folds may agree by chance, so the error is at least that between the groups.
        """
        pooled, groups = np.vstack(scores), np.unique(groups, return_inverse=True)[1]
        mean, count = pooled.mean(axis=0), groups.max() + 1
        excess = np.array([np.bincount(groups, each) for each in (pooled - mean).T])
        between_groups = np.sqrt(np.square(excess).sum(axis=1) * count / max(1, count - 1))
        between_folds = cls.of_folds(counts, np.array([each.mean(axis=0) for each in scores])).error
        return cls(counts, mean, np.maximum(between_folds, between_groups / len(pooled)))

    def enough(self) -> int:
        """The fewest bands that score within a standard error of the best."""
        best = self.mean.argmax()
        return self.counts[int((self.mean >= self.mean[best] - self.error[best]).argmax())]


class Search(Protocol):
    """All positions are among the usable bands."""

    @property
    def measure(self) -> str:
        """What the curve shows."""

    def choose(self, k: int) -> NDArray: ...

    def curve(self) -> Curve:
        """The bands are chosen anew inside each fold."""

    def relevance(self) -> NDArray:
        """Per band, from 0 to 1: how much it tells alone."""

    def alternatives(self, chosen: NDArray) -> list[list[int]]:
        """Per chosen band, those that would serve nearly as well in its place, the best first."""


def counts_to_score(
    candidates: AllowedBands, bands: int, most: int = MOST_AUTOMATIC_K
) -> list[int]:
    first = max(1, len(candidates.kept))
    return list(
        range(first, max(first, min(most, MOST_AUTOMATIC_K, bands - len(candidates.faulty))) + 1)
    )
