"""Entropy-rate superpixels (Liu, Tuzel, Ramalingam and Chellappa, CVPR 2011)."""

import heapq
import math

import numpy as np

from dbs.arrays import Array
from dbs.compiling import compiled

_GREY_WIDTH = 5.0
_BALANCE = 0.5


def segment(grey: Array, valid: Array, count: int) -> Array:
    """A region label per valid pixel of an 8-bit image; more than `count` if gaps force it."""
    ends, weights = _edges(grey, valid)
    pixels = int(valid.sum())
    if not weights.any():
        return np.arange(pixels)
    weights = weights / (2 * weights.sum())
    budgets = np.bincount(ends.ravel(), weights.repeat(2), pixels)
    return _merge(ends, weights, budgets, count)


def _edges(grey: Array, valid: Array) -> tuple[Array, Array]:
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
def _merge(ends: Array, weights: Array, budgets: Array, count: int) -> Array:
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
def _root(parent: Array, pixel: int) -> int:
    while parent[pixel] != pixel:
        parent[pixel] = parent[parent[pixel]]
        pixel = parent[pixel]
    return pixel


@compiled()
def _entropy_gain(weight: float, one: float, other: float) -> float:
    if min(weight, one - weight, other - weight) <= 0:
        return 0.0
    return _f(one) - _f(one - weight) + _f(other) - _f(other - weight) - 2 * _f(weight)


@compiled()
def _balance_gain(one: float, other: float) -> float:
    return 1 - _f(one + other) + _f(one) + _f(other)


@compiled()
def _f(x: float) -> float:
    return x * math.log2(x)
