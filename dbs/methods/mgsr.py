"""MGSR: the bands that weigh most when the scene, smoothed within superpixels, rebuilds itself.

Zhang et al., "Marginalized graph self-representation for unsupervised hyperspectral band
selection", IEEE TGRS, 2022. The superpixels are those of Liu, Tuzel, Ramalingam and Chellappa,
"Entropy rate superpixel segmentation", CVPR 2011.
"""

import heapq
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, check_integer, check_number
from dbs.execution.executors import Executor
from dbs.methods.base import Choice, Fit, Method
from dbs.methods.density_peaks import falling, to_unit_range
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import sample_lattices
from dbs.tensor.compiling import compiled

_REWEIGHTINGS = 20
# A region's graph has an entry per pair of its pixels; a larger one is cut into parts.
_MOST_PIXELS_PER_REGION = 4096


_GREY_WIDTH = 5.0
_BALANCE = 0.5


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
    for lattice in sample_lattices(executor, statistics, parameters.pixels):
        for spectra in _regions(lattice.values, lattice.valid, parameters.superpixels):
            smoothed = _smoothed(spectra)
            with_observed += smoothed.T @ spectra
            with_itself += smoothed.T @ smoothed
    ranking = falling(_band_weights(with_observed, with_itself, parameters))
    return Fit(lambda k: Choice(ranking[:k]))


def _regions(values: NDArray, valid: NDArray, count: int) -> list[NDArray]:
    """The (pixel, band) spectra of each superpixel."""
    if not valid.any():
        return []
    spectra, grey = values[:, valid].T, np.zeros(valid.shape)
    centred = np.apply_along_axis(to_unit_range, 0, spectra)
    centred -= centred.mean(axis=0)
    grey[valid] = np.round(
        255 * to_unit_range(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1])
    )
    labels = segment(grey, valid, count)
    regions = [spectra[labels == label] for label in np.unique(labels)]
    return [
        part
        for region in regions
        for part in np.array_split(region, -(-len(region) // _MOST_PIXELS_PER_REGION))
    ]


def _smoothed(spectra: NDArray) -> NDArray:
    """One step of graph convolution among a superpixel's spectra."""
    from sklearn.metrics.pairwise import euclidean_distances

    distances = euclidean_distances(spectra)
    if not distances.any():
        return spectra
    # The variance, not the deviation, is the released program's width.
    weights = np.exp(-((distances / distances.var(ddof=1)) ** 2) / 2) + np.eye(len(spectra))
    scale = weights.sum(axis=1, keepdims=True) ** -0.5
    return scale * (weights @ (scale * spectra))


def _band_weights(with_observed: NDArray, with_itself: NDArray, parameters: Parameters) -> NDArray:
    """Row norms of the ℓ2,1-penalised regression, with dropout marginalised out."""
    kept = 1 - parameters.noise
    system = kept**2 * with_itself + np.diag((kept - kept**2) * np.diag(with_itself))
    reweighting = np.ones(len(system))
    for _ in range(_REWEIGHTINGS):
        penalised = system + np.diag(parameters.penalty * reweighting)
        squares = (np.linalg.solve(penalised, kept * with_observed) ** 2).sum(axis=1)
        reweighting = 0.5 / np.sqrt(squares + np.finfo(float).eps)
    return np.sqrt(squares)


def segment(grey: NDArray, valid: NDArray, count: int) -> NDArray:
    """A region label per valid pixel of an 8-bit image; more than `count` if gaps force it."""
    ends, weights = _edges(grey, valid)
    pixels = int(valid.sum())
    if not weights.any():
        return np.arange(pixels)
    weights = weights / (2 * weights.sum())
    budgets = np.bincount(ends.ravel(), weights.repeat(2), pixels)
    return _merge_regions(ends, weights, budgets, count)


def _edges(grey: NDArray, valid: NDArray) -> tuple[NDArray, NDArray]:
    """Pairs of 8-neighbours, numbered among the valid pixels, and their weights."""
    numbers = np.pad(
        np.where(valid, valid.cumsum().reshape(valid.shape) - 1, -1), 1, constant_values=-1
    )
    levels, ends, weights = grey[valid], [], []
    for step in ((0, 1), (1, 0), (1, 1), (1, -1)):
        pairs = np.stack([numbers, np.roll(numbers, step, (0, 1))], axis=-1).reshape(-1, 2)
        pairs = pairs[(pairs >= 0).all(axis=1)]
        distance = (levels[pairs[:, 0]] - levels[pairs[:, 1]]) * math.hypot(*step)
        ends.append(pairs)
        weights.append(np.exp(-((distance / _GREY_WIDTH) ** 2) / 2))
    return np.concatenate(ends), np.concatenate(weights)


@compiled()
def _merge_regions(ends: NDArray, weights: NDArray, budgets: NDArray, count: int) -> NDArray:
    """Merge greedily. Gains only shrink, so a stale one in the heap is an upper bound."""
    pixels = len(budgets)
    parent, share = np.arange(pixels), np.full(pixels, 1 / pixels)
    first = [_entropy_gain(weights[e], budgets[a], budgets[b]) for e, (a, b) in enumerate(ends)]
    first_balance = _balance_gain(1 / pixels, 1 / pixels)
    mu = _BALANCE * count * max(first) / max(first_balance, 1e-12)
    heap = [(-(gain + mu * first_balance), edge) for edge, gain in enumerate(first)]
    heapq.heapify(heap)
    regions = pixels
    while regions > count and heap:
        edge = heapq.heappop(heap)[1]
        a, b = ends[edge]
        root_a, root_b = _root(parent, a), _root(parent, b)
        if root_a == root_b:
            continue
        gain = _entropy_gain(weights[edge], budgets[a], budgets[b])
        gain += mu * _balance_gain(share[root_a], share[root_b])
        if heap and gain < -heap[0][0]:
            heapq.heappush(heap, (-gain, edge))
            continue
        parent[root_b] = root_a
        share[root_a] += share[root_b]
        budgets[a] -= weights[edge]
        budgets[b] -= weights[edge]
        regions -= 1
    return np.array([_root(parent, pixel) for pixel in range(pixels)])


@compiled()
def _root(parent: NDArray, pixel: int) -> int:
    while parent[pixel] != pixel:
        parent[pixel] = parent[parent[pixel]]
        pixel = parent[pixel]
    return pixel


@compiled()
def _entropy_gain(weight: float, one: float, other: float) -> float:
    if min(weight, one - weight, other - weight) <= 0:
        return 0.0
    return (
        _x_log_x(one)
        - _x_log_x(one - weight)
        + _x_log_x(other)
        - _x_log_x(other - weight)
        - 2 * _x_log_x(weight)
    )


@compiled()
def _balance_gain(one: float, other: float) -> float:
    return 1 - _x_log_x(one + other) + _x_log_x(one) + _x_log_x(other)


@compiled()
def _x_log_x(x: float) -> float:
    return x * math.log2(x)


METHOD = Method(
    "MGSR keeps the bands that weigh most in rebuilding the scene from a copy that is smoothed "
    "within superpixels.",
    fit,
    Parameters,
    is_spatial=True,
)
