"""The information score of a band set Q: log det T[Q,Q] − Σ log νⱼ.

T is the band covariance and ν the noise, so the score is the log-determinant of the
covariance in units of noise: high for bands that are clean and unlike each other.
"""

import numpy as np

from dbs.arrays import Array

# In units of noise. Keeps the score finite when there are fewer pixels than chosen bands.
_RIDGE = 1e-3
# An exchange must gain more than rounding could, or tilings would disagree.
_LEAST_GAIN = 1 + 1e-6


def in_noise_units(covariance: Array, noise: Array) -> Array:
    return covariance / np.sqrt(np.outer(noise, noise)) + _RIDGE * np.eye(len(noise))


def grow(signal: Array, k: int) -> Array:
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


def exchange(signal: Array, chosen: Array, allowed: Array, nuisance: Array | None = None) -> Array:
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


def swap_gains(signal: Array, chosen: Array) -> Array:
    """The factor on the determinant from putting each band in each slot, as (band, slot)."""
    inverse = np.linalg.inv(signal[np.ix_(chosen, chosen)])
    weights = signal[:, chosen] @ inverse
    unexplained = np.diag(signal) - (weights * signal[:, chosen]).sum(axis=1)
    gains = np.outer(unexplained, np.diag(inverse)) + weights**2
    gains[chosen] = 0
    return gains
