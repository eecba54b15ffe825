"""The proximal step of λ‖·‖₁ᵖ.

It is a soft threshold at the root of θ = pλ (Σ max(|v| − θ, 0))ᵖ⁻¹. Finding θ takes
only sums over the entries above a trial value, so the entries may lie on many machines.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dbs.tensor.compiling import compiled

#: Maps a trial θ to the sum and the number of the magnitudes above it.
Tail = Callable[[float], tuple[float, float]]

_PRECISION = 1e-13


def soft_threshold(values: NDArray, threshold: float) -> NDArray:
    """The proximal step of threshold·‖·‖₁."""
    return values - np.clip(values, -threshold, threshold)


def tail_of(magnitudes: NDArray) -> Tail:
    """The `Tail` of magnitudes that are in memory."""
    return partial(_tail, magnitudes.ravel())


@compiled(fastmath={"reassoc"})
def _tail(magnitudes: NDArray, threshold: float) -> tuple[float, float]:
    total, count = 0.0, 0
    for i in range(len(magnitudes)):
        is_above = magnitudes[i] > threshold
        total += magnitudes[i] * is_above
        count += is_above
    return total, count


def find_threshold(tail: Tail, weight: float, p: int, guess: float = 0.0) -> float:
    """θ for the proximal step of weight·‖·‖₁ᵖ.

    Each round solves the equation as if the entries above the trial value were the final
    ones. That never overshoots, so after the first round θ rises to the root in finitely many.
    """
    if p == 1 or weight == 0:
        return weight
    threshold = _solve_for_tail(*tail(guess), weight, p)
    while True:
        better = _solve_for_tail(*tail(threshold), weight, p)
        if not better > threshold * (1 + _PRECISION):
            return threshold
        threshold = better


def _solve_for_tail(total: float, count: float, weight: float, p: int) -> float:
    if not 0 < total < np.inf:
        return 0.0
    if p == 2:
        return float(2 * weight * total / (1 + 2 * weight * count))
    from scipy.optimize import brentq  # Slow to import.

    # In terms of the share of the tail's mass that survives, the root lies in [0, 1].
    pull = p * weight * count * total ** (p - 2)
    share = brentq(lambda s: 1 - s - pull * s ** (p - 1), 0, 1, xtol=1e-300, maxiter=2000)
    return float(p * weight * (share * total) ** (p - 1))
