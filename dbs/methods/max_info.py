"""The information score, maximised by greedy choice and exchange over all bands."""

import numpy as np

from dbs.execution import Executor
from dbs.methods.interface import Choice, Fit, Method, NoParameters
from dbs.methods.shared.information import exchange, grow, in_noise_units
from dbs.methods.shared.kept_bands import with_kept
from dbs.statistics.pooled import Statistics


def fit(executor: Executor, statistics: Statistics, parameters: NoParameters) -> Fit:
    signal = in_noise_units(statistics.covariance, statistics.noise)

    def choose(k: int) -> Choice:
        start = with_kept(grow(signal, k), statistics.kept_positions, statistics.covariance)
        return Choice(exchange(signal, start, ~np.isin(start, statistics.kept_positions)))

    return Fit(choose)


METHOD = Method(
    "These bands together carry the most information above the noise: each is clean, and is "
    "poorly predicted by the others.",
    fit,
)
