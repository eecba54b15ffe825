"""E-FDPC: the k bands that stand out most as density peaks.

Jia, Tang, Zhu and Li, "A novel ranking-based clustering approach for hyperspectral band
selection", IEEE TGRS 54(1), 2016.
"""

from dbs.execution.executors import Executor
from dbs.methods.base import Choice, Fit, Method, NoParameters
from dbs.methods.density_peaks import rank_density_peaks
from dbs.statistics.pooled import Statistics


def fit(executor: Executor, statistics: Statistics, parameters: NoParameters) -> Fit:
    return Fit(lambda k: Choice(rank_density_peaks(statistics.distances, k)[:k]))


METHOD = Method(
    "E-FDPC keeps bands that have many near-copies and are far from any band that has more.", fit
)
