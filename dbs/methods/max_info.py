"""The information score, maximised by greedy choice and exchange over all bands."""

import numpy as np

from dbs.execution import Runner
from dbs.methods.interface import Choice, Fit, Method, NoParameters
from dbs.methods.shared.information import exchange, grow, in_noise_units
from dbs.methods.shared.kept_bands import with_kept
from dbs.statistics.pooled import Study


def fit(runner: Runner, study: Study, parameters: NoParameters) -> Fit:
    signal = in_noise_units(study.covariance, study.noise)

    def choose(k: int) -> Choice:
        start = with_kept(grow(signal, k), study.kept_positions, study.covariance)
        return Choice(exchange(signal, start, ~np.isin(start, study.kept_positions)))

    return Fit(choose)


METHOD = Method(
    "These bands together carry the most information above the noise: each is clean, and is "
    "poorly predicted by the others.",
    fit,
)
