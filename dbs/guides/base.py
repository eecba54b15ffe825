"""What a guided search is given, and what it offers."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dbs.statistics.faults import NOISY
from dbs.statistics.pooled import Statistics

#: The score against k is worked out up to here, so ``k="auto"`` gives no more.
MOST_AUTOMATIC_K = 30
_FOLDS = 5


class LabelledSpectra(NamedTuple):
    """Pixels whose answer is known."""

    spectra: NDArray  #: (pixel, usable band), in physical units or on any common scale
    answers: NDArray  #: a class per pixel; or (pixel, value), NaN where not measured
    groups: NDArray  #: pixels of one polygon share a number, and stay together in every split

    def take(self, positions: NDArray) -> "LabelledSpectra":
        return LabelledSpectra(*(column[positions] for column in self))


class AllowedBands(NamedTuple):
    """The bands that a search may take, by position among the usable ones."""

    kept: NDArray
    faulty: list[int]  #: the mildest first

    @classmethod
    def of(cls, statistics: Statistics, faults: dict[int, str]) -> "AllowedBands":
        kept = statistics.kept_positions
        noisy = [at for at, fault in faults.items() if fault == NOISY]
        # Where that is the rule, the bands are just unlike each other, and the guide must judge.
        spared = noisy if len(noisy) >= len(statistics.bands) // 3 else []
        return cls(kept, [at for at in faults if at not in kept and at not in spared])

    def allowed(self, count: int, k: int) -> NDArray:
        """Per band. A faulty one only if k leaves no choice."""
        return ~np.isin(np.arange(count), self.faulty[max(0, k - count + len(self.faulty)) :])


class Curve(NamedTuple):
    """The cross-validated score against k."""

    counts: list[int]
    scores: NDArray  #: (fold, k)

    @property
    def mean(self) -> NDArray:
        return self.scores.mean(axis=0)

    @property
    def error(self) -> NDArray:
        return self.scores.std(axis=0, ddof=1) / np.sqrt(len(self.scores))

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

    def curve(self) -> Curve: ...

    def relevance(self) -> NDArray:
        """Per band, from 0 to 1: how much it tells alone."""

    def alternatives(self, chosen: NDArray) -> list[list[int]]:
        """Per chosen band, those that would serve nearly as well in its place, the best first."""


def draw_folds(groups: NDArray, seed: int) -> list[NDArray]:
    """Per fold, which pixels it holds out. With under five groups, single pixels are held out."""
    kinds = np.unique(groups, return_inverse=True)[1]
    kinds = kinds if kinds.max() + 1 >= _FOLDS else np.arange(len(groups))
    folds = np.random.default_rng(seed).permutation(kinds.max() + 1)[kinds] % _FOLDS
    return [folds == fold for fold in np.unique(folds)]


def counts_to_score(
    candidates: AllowedBands, bands: int, most: int = MOST_AUTOMATIC_K
) -> list[int]:
    first = max(1, len(candidates.kept))
    return list(
        range(first, max(first, min(most, MOST_AUTOMATIC_K, bands - len(candidates.faulty))) + 1)
    )
