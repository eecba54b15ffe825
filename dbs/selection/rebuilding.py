"""How well chosen bands rebuild the others, by linear regression. Needs no labels."""

import numpy as np

from dbs.arrays import Array
from dbs.selection.noise import correlation_of

_LEAST_SIGNAL = 0.9


def rebuilt_share(covariance: Array, chosen: Array) -> Array:
    """R² of each band on the chosen ones."""
    correlation = correlation_of(covariance)
    weights = np.linalg.lstsq(correlation[np.ix_(chosen, chosen)], correlation[chosen])[0]
    return np.clip((weights * correlation[chosen]).sum(axis=0), 0, 1)


def rebuilt_signal(covariance: Array, noise: Array, chosen: Array) -> float:
    """The share of the signal that is rebuilt, with every band scaled to unit variance.

    A band's signal is its variance less its noise, which no other band could rebuild. Noisy bands
    do not count: theirs is too uncertain.
    """
    signal = np.maximum(1 - noise / np.diag(covariance), 0)
    signal[signal < min(_LEAST_SIGNAL, np.median(signal))] = 0
    rebuilt = np.minimum(rebuilt_share(covariance, chosen), signal)
    return float(rebuilt.sum() / signal.sum()) if signal.any() else 1.0
