"""How well chosen bands rebuild the others, by linear regression. Needs no labels."""

import numpy as np

from dbs.arrays import Array
from dbs.selection.noise import correlation_of


def rebuilt_share(covariance: Array, chosen: Array) -> Array:
    """R² of each band on the chosen ones."""
    correlation = correlation_of(covariance)
    weights = np.linalg.lstsq(correlation[np.ix_(chosen, chosen)], correlation[chosen])[0]
    return np.clip((weights * correlation[chosen]).sum(axis=0), 0, 1)
