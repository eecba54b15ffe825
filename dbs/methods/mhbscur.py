"""MHBSCUR: k-means on the bands of a graph-regularised matrix CUR decomposition of rank k.

Henneberger, Huang and Qin, "Hyperspectral band selection based on matrix CUR decomposition",
IGARSS 2023.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dbs.errors import DivergenceError, check_integer, check_number
from dbs.execution.executors import Executor
from dbs.methods.base import Choice, Fit, Method
from dbs.methods.thbscur.clustering import embed, group_bands
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import sample_lattices
from dbs.tensor.algebra import reciprocal_above
from dbs.tensor.proximal import soft_threshold

_NEIGHBOURS = 4
_PIXEL_WIDTH, _BAND_WIDTH = 0.0077, 6.4373
_SETTLED = 1e-5
_OVERFLOWING = 1e100


@dataclass(frozen=True)
class Parameters:
    lambda1: float = 1.0  #: weight of the sparse part
    gamma1: float = 0.01  #: weight of the graph of pixels
    gamma2: float = 1.0  #: weight of the graph of bands
    tau: float = 0.01  #: gradient step
    max_iter: int = 100
    pixels: int = 3000  #: a larger scene is sampled on a lattice

    def __post_init__(self) -> None:
        for name in ("lambda1", "gamma1", "gamma2", "tau"):
            check_number(name, getattr(self, name), zero_allowed=name != "tau")
        check_integer("max_iter", self.max_iter, 1)
        check_integer("pixels", self.pixels, 2)


def fit(executor: Executor, statistics: Statistics, parameters: Parameters) -> Fit:
    lattices = sample_lattices(executor, statistics, parameters.pixels)
    spectra = np.concatenate([lattice.values[:, lattice.valid].T for lattice in lattices])
    graphs = _laplacian(spectra, _PIXEL_WIDTH), _laplacian(spectra.T, _BAND_WIDTH).toarray()

    def choose(k: int) -> Choice:
        low_rank = _decompose(
            spectra, graphs, k, parameters, np.random.default_rng(statistics.seed)
        )
        labels, central = group_bands(embed(low_rank.T @ low_rank), k, statistics.seed)
        return Choice(central, labels)

    return Fit(choose)


def _laplacian(points: NDArray, width: float) -> Any:
    """The normalised Laplacian of the nearest-neighbour graph."""
    from sklearn.neighbors import kneighbors_graph

    identity = sparse.eye_array(len(points), format="csr")
    if len(points) == 1:
        return identity
    links = sparse.csr_array(
        kneighbors_graph(points, min(_NEIGHBOURS, len(points) - 1), mode="distance")
    )
    links.data = np.exp(-((links.data / width) ** 2))
    links = links + links.T
    scale = sparse.diags_array(reciprocal_above(np.sqrt(links.sum(axis=1)), 0))
    return identity - scale @ links @ scale


def _decompose(
    y: NDArray,
    graphs: tuple[Any, NDArray],
    rank: int,
    parameters: Parameters,
    random: np.random.Generator,
) -> NDArray:
    """B of Y = B + S + Z, by the released program's ADMM at β = 1."""
    rows, columns = (
        random.choice(size, np.clip(round(rank * math.log(scale)), 1, size), replace=False)
        for size, scale in zip(y.shape, (y.size, y.shape[1]), strict=True)
    )

    def cur(c: NDArray, r: NDArray) -> NDArray:
        p, values, qt = np.linalg.svd((c[rows] + r[:, columns]) / 2, full_matrices=False)
        inverse = reciprocal_above(values[:rank], values[0] * 1e-14)
        return (c @ qt[:rank].T * inverse) @ (p[:, :rank].T @ r)

    c, r = y[:, columns], y[rows]
    b, (s, z, dual) = cur(c, r), np.zeros((3, *y.shape))
    pixel_graph, band_graph = graphs[0] * parameters.gamma1 / 2, graphs[1] * parameters.gamma2 / 2
    for step in range(1, parameters.max_iter + 1):
        before = b, s, z, dual
        gradient = b - y + s + z + dual + pixel_graph @ b + b @ band_graph
        c, r = c - parameters.tau * gradient[:, columns], r - parameters.tau * gradient[rows]
        b = cur(c, r)
        if not np.abs(b).max() < _OVERFLOWING:
            raise DivergenceError(
                f"mhbscur diverged in step {step}; lower tau (now {parameters.tau:g})."
            )
        left_over = y - b + dual
        s = soft_threshold(left_over - z, parameters.lambda1)
        z = soft_threshold(left_over - s, 1.0)
        dual = left_over - s - z
        if all(
            np.abs(new - old).max() < _SETTLED
            for new, old in zip((b, s, z, dual), before, strict=True)
        ):
            break
    return b


METHOD = Method(
    "MHBSCUR groups the bands of a smooth low-rank matrix approximation of the scene, and keeps "
    "the most central of each group.",
    fit,
    Parameters,
)
