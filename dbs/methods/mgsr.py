"""MGSR: the bands that weigh most when the scene, smoothed within superpixels, rebuilds itself.

Zhang et al., "Marginalized graph self-representation for unsupervised hyperspectral band
selection", IEEE TGRS, 2022.
"""

from dataclasses import dataclass

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError, check_integer, check_number
from dbs.execution import Executor
from dbs.methods.interface import Choice, Fit, Method
from dbs.methods.shared.ranking import falling, unit
from dbs.methods.shared.superpixels import segment
from dbs.statistics.further_passes import sample_lattices
from dbs.statistics.pooled import Statistics

_REWEIGHTINGS = 20
# A region's graph has an entry per pair of its pixels; a larger one is cut into parts.
_MOST_PIXELS_PER_REGION = 4096


@dataclass(frozen=True)
class Parameters:
    """With the released program's noise=0.9 and penalty=100, the chosen bands lie side by side."""

    noise: float = 1e-6  #: the chance that a value is dropped
    penalty: float = 0.3  #: λ, the weight of row sparsity
    superpixels: int = 25  #: per scene
    pixels: int = 25_000  #: a larger scene is sampled on a lattice

    def __post_init__(self) -> None:
        check_number("noise", self.noise, zero_allowed=True)
        if self.noise >= 1:
            raise InputError(f"noise is a chance and must be below 1, not {self.noise!r}.")
        check_number("penalty", self.penalty)
        check_integer("superpixels", self.superpixels, 1)
        check_integer("pixels", self.pixels, 2)


def fit(executor: Executor, statistics: Statistics, parameters: Parameters) -> Fit:
    with_observed, with_itself = np.zeros((2, len(statistics.bands), len(statistics.bands)))
    for values, valid in sample_lattices(executor, statistics, parameters.pixels):
        for spectra in _regions(values, valid, parameters.superpixels):
            smoothed = _smoothed(spectra)
            with_observed += smoothed.T @ spectra
            with_itself += smoothed.T @ smoothed
    ranking = falling(_band_weights(with_observed, with_itself, parameters))
    return Fit(lambda k: Choice(ranking[:k]))


def _regions(values: Array, valid: Array, count: int) -> list[Array]:
    """The (pixel, band) spectra of each superpixel."""
    if not valid.any():
        return []
    spectra, grey = values[:, valid].T, np.zeros(valid.shape)
    centred = np.apply_along_axis(unit, 0, spectra)
    centred -= centred.mean(axis=0)
    grey[valid] = np.round(255 * unit(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]))
    labels = segment(grey, valid, count)
    regions = [spectra[labels == label] for label in np.unique(labels)]
    return [
        part
        for region in regions
        for part in np.array_split(region, -(-len(region) // _MOST_PIXELS_PER_REGION))
    ]


def _smoothed(spectra: Array) -> Array:
    """One step of graph convolution among a superpixel's spectra."""
    from sklearn.metrics.pairwise import euclidean_distances

    distances = euclidean_distances(spectra)
    if not distances.any():
        return spectra
    # The variance, not the deviation, is the released program's width.
    weights = np.exp(-((distances / distances.var(ddof=1)) ** 2) / 2) + np.eye(len(spectra))
    scale = weights.sum(axis=1, keepdims=True) ** -0.5
    return scale * (weights @ (scale * spectra))


def _band_weights(with_observed: Array, with_itself: Array, parameters: Parameters) -> Array:
    """Row norms of the ℓ2,1-penalised regression, with dropout marginalised out."""
    kept = 1 - parameters.noise
    system = kept**2 * with_itself + np.diag((kept - kept**2) * np.diag(with_itself))
    reweighting = np.ones(len(system))
    for _ in range(_REWEIGHTINGS):
        penalised = system + np.diag(parameters.penalty * reweighting)
        squares = (np.linalg.solve(penalised, kept * with_observed) ** 2).sum(axis=1)
        reweighting = 0.5 / np.sqrt(squares + np.finfo(float).eps)
    return np.sqrt(squares)


METHOD = Method(
    "MGSR keeps the bands that weigh most in rebuilding the scene from a copy that is smoothed "
    "within superpixels.",
    fit,
    Parameters,
    is_spatial=True,
)
