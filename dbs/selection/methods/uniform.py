"""Evenly spaced usable bands: the baseline that every method has to beat."""

import numpy as np

from dbs.graphs import Runner
from dbs.selection.method import Choice, Fit, Method, NoParameters
from dbs.selection.study import Study


def fit(runner: Runner, study: Study, parameters: NoParameters) -> Fit:
    last = len(study.bands) - 1

    def choose(k: int) -> Choice:
        places = np.linspace(0, last, k) if k > 1 else np.array([last / 2])
        return Choice(np.round(places).astype(int))

    return Fit(choose)


METHOD = Method(fit)
