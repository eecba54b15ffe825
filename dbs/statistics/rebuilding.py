"""How well chosen bands rebuild the others, by linear regression. Needs no labels."""

import numpy as np

from dbs.arrays import Array
from dbs.statistics.noise import correlation_of

_LEAST_SIGNAL = 0.9


def rebuilt_share(covariance: Array, chosen: Array) -> Array:
    """R² of each band on the chosen ones."""
    correlation = correlation_of(covariance)
    weights = np.linalg.lstsq(correlation[np.ix_(chosen, chosen)], correlation[chosen])[0]
    return np.clip((weights * correlation[chosen]).sum(axis=0), 0, 1)


def rebuilt_signal(rebuilt: Array, noise_share: Array) -> float:
    """The share of the signal that is rebuilt, with every band scaled to unit variance.

    A band's signal is its variance less its noise, which no other band could rebuild. Noisy bands
    do not count: theirs is too uncertain.
    """
    signal = np.maximum(1 - noise_share, 0)
    signal[signal < min(_LEAST_SIGNAL, np.median(signal))] = 0
    return float(np.minimum(rebuilt, signal).sum() / signal.sum()) if signal.any() else 1.0
