"""Make room for the bands that a user insists on."""

import numpy as np

from dbs.arrays import Array
from dbs.statistics.noise import correlation_of


def with_kept(chosen: Array, kept: Array, covariance: Array) -> Array:
    """Each kept band that was not chosen takes the slot of the free band most like it."""
    chosen, likeness = np.array(chosen), np.abs(correlation_of(covariance))
    for band in np.setdiff1d(kept, chosen):
        chosen[np.where(np.isin(chosen, kept), -1, likeness[band, chosen]).argmax()] = band
    return chosen
