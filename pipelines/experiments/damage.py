"""Seeded noise and damage for a (y, x, band) cube. Each also returns the indices it harmed."""

import numpy as np

Harmed = tuple[np.ndarray, np.ndarray]


def with_gaussian_noise(cube: np.ndarray, sigma: float, seed: int = 0) -> Harmed:
    """`sigma` is in grey levels, of which the cube's whole range has 255."""
    noise = np.random.default_rng(seed).normal(0, sigma / 255 * np.ptp(cube), cube.shape)
    return (cube + noise).astype(np.float32), np.arange(0)


def with_dead_columns(cube: np.ndarray, seed: int = 0) -> Harmed:
    """In a fifth of the bands, each its own 5% of the columns."""
    random, result, bands = _begin(cube, seed)
    for band in bands:
        result[:, random.choice(cube.shape[1], cube.shape[1] // 20, False), band] = cube.min()
    return result, bands


def with_impulses(cube: np.ndarray, seed: int = 0) -> Harmed:
    """In a fifth of the bands, 5% of the pixels take the cube's least or greatest value."""
    random, result, bands = _begin(cube, seed)
    for band in bands:
        is_hit = random.random(cube.shape[:2]) < 0.05
        result[is_hit, band] = random.choice([cube.min(), cube.max()], is_hit.sum())
    return result, bands


def _begin(cube: np.ndarray, seed: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    return random, cube.astype(np.float32), random.choice(cube.shape[2], cube.shape[2] // 5, False)


DAMAGE = {"dead columns": with_dead_columns, "impulses": with_impulses}
