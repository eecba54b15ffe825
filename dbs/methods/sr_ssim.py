"""SR-SSIM: density peaks, with structural similarity between band images in place of distance.

Xu, Li, Hou, Wang and Wei, "A similarity-based ranking method for hyperspectral band selection",
IEEE TGRS 59(11), 2021.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dbs.errors import InputError, check_integer
from dbs.execution.executors import Executor
from dbs.methods.base import Choice, Fit, Method
from dbs.methods.density_peaks import falling, separation, to_unit_range
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import sum_over_tiles
from dbs.tensor.compiling import compiled

_C1, _C2 = 1e-4, 9e-4


@dataclass(frozen=True)
class Parameters:
    window: int = 3  #: its side in pixels; less along a scene that is thinner

    def __post_init__(self) -> None:
        check_integer("window", self.window, 2)


def fit(executor: Executor, statistics: Statistics, parameters: Parameters) -> Fit:
    ranking = _rank(mean_similarity(executor, statistics, parameters.window))
    return Fit(lambda k: Choice(ranking[:k]))


def mean_similarity(executor: Executor, statistics: Statistics, side: int) -> NDArray:
    """SSIM of each pair of bands over the windows of valid pixels; zero on the diagonal."""
    height, width = np.min(
        [(side, side), *(s.scene.shape for s in statistics.per_scene)], axis=0
    ).tolist()
    statistic = partial(_similarity_sums, (height, width))
    sums = sum_over_tiles(executor, statistics, statistic, (height - 1, width - 1))
    # A band's similarity to itself is 1 in every window, so the diagonal counts the windows.
    if not sums[0, 0]:
        raise InputError(
            f"sr-ssim needs a {height}×{width} window of valid pixels, and the scene has none."
        )
    upper = np.triu(sums, 1) / sums[0, 0]
    return upper + upper.T


def _rank(similarity: NDArray) -> NDArray:
    pairs = -np.sort(-similarity[np.triu_indices(len(similarity), 1)])
    if not len(pairs):
        return np.zeros(1, int)
    first = max(1, len(pairs) // 20) - 1
    is_close = similarity > pairs[first : max(first + 1, len(pairs) // 10 - 1)].mean()
    density = (similarity * is_close).sum(axis=1) / np.maximum(is_close.sum(axis=1), 1)
    distances = np.sqrt(1 - similarity.clip(0, 1) ** 2)
    return falling(to_unit_range(density) * to_unit_range(separation(distances, density)))


def _similarity_sums(window: tuple[int, int], values: NDArray, valid: NDArray) -> NDArray:
    sums = np.zeros((len(values), len(values)))
    if any(np.less(valid.shape, window)):
        return sums
    for top, patches in enumerate(sliding_window_view(valid, window)):
        if (is_whole := patches.all(axis=(1, 2))).any():
            rows = values[:, top : top + window[0]]
            windows = sliding_window_view(rows, window[1], axis=2)[:, :, is_whole]
            pixels = windows.transpose(0, 1, 3, 2).reshape(len(values), -1, is_whole.sum())
            means = np.ascontiguousarray(pixels.mean(axis=1))
            deviations = np.ascontiguousarray(pixels - means[:, None])
            deviations /= np.sqrt(pixels.shape[1] - 1)
            _add_similarities(means, deviations, (deviations**2).sum(axis=1), sums)
    return sums


@compiled(fastmath=True, error_model="numpy")
def _add_similarities(
    means: NDArray, deviations: NDArray, variances: NDArray, sums: NDArray
) -> None:
    """To the upper triangle; `deviations` is (band, pixel of the window, window)."""
    bands, pixels, windows = deviations.shape
    covariance = np.empty(windows)
    for i in range(bands):
        for j in range(i, bands):
            covariance[:] = 0
            for pixel in range(pixels):
                for w in range(windows):
                    covariance[w] += deviations[i, pixel, w] * deviations[j, pixel, w]
            total = 0.0
            for w in range(windows):
                a, b = means[i, w], means[j, w]
                spread = variances[i, w] + variances[j, w]
                total += ((2 * a * b + _C1) * (2 * covariance[w] + _C2)) / (
                    (a * a + b * b + _C1) * (spread + _C2)
                )
            sums[i, j] += total


METHOD = Method(
    "SR-SSIM keeps bands whose images are structurally like many others, and unlike each other.",
    fit,
    Parameters,
    is_spatial=True,
)
