"""The information score of a band set Q, log det T[Q,Q] − Σ log νⱼ, and ``max-info``.

T is the band covariance and ν the noise, so the score is the log-determinant of the
covariance in units of noise: high for bands that are clean and unlike each other.
"""

import numpy as np
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.methods.base import Choice, Fit, Method, NoParameters, as_wished
from dbs.statistics.pooled import Statistics

# In units of noise. Keeps the score finite when there are fewer pixels than chosen bands.
_RIDGE = 1e-3
# An exchange must gain more than rounding could, or tilings would disagree.
_LEAST_GAIN = 1 + 1e-6


def in_noise_units(covariance: NDArray, noise: NDArray) -> NDArray:
    return covariance / np.sqrt(np.outer(noise, noise)) + _RIDGE * np.eye(len(noise))


def grow(signal: NDArray, k: int) -> NDArray:
    """Choose k bands, each time the one that those before it predict least."""
    residual = signal.copy()
    chosen: list[int] = []
    for _ in range(k):
        unexplained = np.diag(residual).copy()
        unexplained[chosen] = -np.inf
        band = int(unexplained.argmax())
        chosen.append(band)
        residual -= np.outer(residual[band], residual[band] / residual[band, band])
    return np.array(chosen, int)


def exchange(
    signal: NDArray, chosen: NDArray, allowed: NDArray, nuisance: NDArray | None = None
) -> NDArray:
    """Make the best swap until none raises the score; `allowed` broadcasts to (band, slot).

    With a `nuisance` covariance, in noise units, its log-determinant is taken off the score.
    """
    chosen = chosen.copy()
    # The score rises with each swap; the bound only guards against rounding.
    for _ in range(len(signal) * len(chosen)):
        gains = swap_gains(signal, chosen) * allowed
        if nuisance is not None:
            np.divide(gains, swap_gains(nuisance, chosen), out=gains, where=gains > 0)
        band, slot = np.unravel_index(gains.argmax(), gains.shape)
        if gains[band, slot] <= _LEAST_GAIN:
            break
        chosen[slot] = band
    return chosen


def swap_gains(signal: NDArray, chosen: NDArray) -> NDArray:
    """The factor on the determinant from putting each band in each slot, as (band, slot)."""
    inverse = np.linalg.inv(signal[np.ix_(chosen, chosen)])
    weights = signal[:, chosen] @ inverse
    unexplained = np.diag(signal) - (weights * signal[:, chosen]).sum(axis=1)
    gains = np.outer(unexplained, np.diag(inverse)) + weights**2
    gains[chosen] = 0
    return gains


def fit(executor: Executor, statistics: Statistics, parameters: NoParameters) -> Fit:
    return _fit(statistics)


def _fit(statistics: Statistics) -> Fit:
    signal = in_noise_units(statistics.covariance, statistics.noise)
    may_enter = ~np.isin(np.arange(len(signal)), statistics.avoided_positions)

    def choose(k: int) -> Choice:
        start = as_wished(grow(signal, k), statistics)
        may_leave = ~np.isin(start, statistics.kept_positions)
        return Choice(exchange(signal, start, may_enter[:, None] & may_leave))

    return Fit(choose, refit=_fit)


METHOD = Method(
    "These bands together carry the most information above the noise: each is clean, and is "
    "poorly predicted by the others.",
    fit,
)
