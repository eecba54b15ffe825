"""Evenly spaced usable bands: the baseline that every method has to beat."""

import numpy as np

from dbs.execution import Executor
from dbs.methods.interface import Choice, Fit, Method, NoParameters
from dbs.statistics.pooled import Statistics


def fit(executor: Executor, statistics: Statistics, parameters: NoParameters) -> Fit:
    # The middles of k equal stretches. A sensor's first and last bands are often its worst, and
    # taking them would cost this baseline three points on Indian Pines.
    return Fit(lambda k: Choice((2 * np.arange(k) + 1) * len(statistics.bands) // (2 * k)))


METHOD = Method("The bands are evenly spaced among the usable ones, whatever they hold.", fit)
