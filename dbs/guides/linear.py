"""The search for values and for targets: maximise dᵀC⁻¹d, for covariance C and directions d."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dbs.guides.base import AllowedBands
from dbs.statistics.regression import gains_in_place_of, stand_ins

# Of each band's variance. Without it, the difference of two all but equal bands would win.
RIDGE = 3e-5
# Exchange alone stops short where two bands only help together.
_RESTARTS = 8
_LEAST_GAIN = 1e-7


@dataclass(frozen=True)
class Criterion:
    correlation: NDArray
    directions: NDArray  #: (band, direction), in each band's standard deviations
    candidates: AllowedBands
    ridge: float = RIDGE
    #: Applied to each direction's dᵀC⁻¹d before they are summed.
    utility: Callable[[NDArray], NDArray] = np.positive

    def __post_init__(self) -> None:
        loaded = self.correlation + self.ridge * np.eye(len(self.correlation))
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
        explained = (np.linalg.solve(across[chosen], across.T).T * across).sum(axis=1)
        rest = np.maximum(np.diag(self.correlation) - explained, self.ridge)
        gains = (self.directions - across @ weights) ** 2 / rest[:, None]
        scores = self.utility((weights * self.directions[chosen]).sum(axis=0) + gains).sum(axis=1)
        return np.append(chosen, np.where(self._open(chosen, 1), scores, -np.inf).argmax())

    def _exchanged(self, chosen: NDArray) -> NDArray:
        chosen, slots = chosen.copy(), np.arange(len(chosen))
        may_leave = (chosen[:, None] != self.candidates.kept).all(axis=1)
        # The score rises with each swap; the bound only guards against rounding.
        for _ in range(50 * len(chosen)):
            may_change = self._open(chosen, 0)[:, None] & may_leave
            without, gains = gains_in_place_of(self.correlation, self.directions, chosen)
            scores = self.utility(without + gains).sum(axis=2)
            current = scores[chosen, slots].max()
            band, slot = divmod(np.where(may_change, scores, -np.inf).argmax(), len(chosen))
            if not may_change[band, slot] or scores[band, slot] <= current + _LEAST_GAIN:
                break
            chosen[slot] = band
        return chosen

    def _open(self, chosen: NDArray, more: int) -> NDArray:
        allowed = self.candidates.allowed(len(self.directions), len(chosen) + more)
        allowed[chosen] = False
        return allowed
