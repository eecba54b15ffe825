"""How well B of each transform, and MNF, recover a scene from noise and damage."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np

import dbs
from pipelines.experiments.damage import DAMAGE, with_gaussian_noise
from pipelines.experiments.protocol import print_table, start

NOISE = 0.02  #: of the scene's range
CROP, MOSAIC = 64, 384


def low_rank(cube: np.ndarray, transform: str) -> np.ndarray:
    # Keep every band, however damaged, so that all methods are judged on the same values.
    parts = dbs.decompose(cube, transform=transform, keep=range(1, cube.shape[2] + 1))
    return parts.low_rank.transpose("y", "x", "band").values


def mnf(cube: np.ndarray) -> np.ndarray:
    """The projection on the noise-whitened principal axes with eigenvalues above 3."""
    spectra = cube.reshape(-1, cube.shape[2])
    mean, covariance = spectra.mean(axis=0, dtype=float), np.cov(spectra.T)
    noise = np.diag(np.linalg.inv(covariance)) ** -0.5
    variances, vectors = np.linalg.eigh(covariance / np.outer(noise, noise))
    kept = vectors[:, variances > 3]
    return ((cube - mean) / noise) @ kept @ kept.T * noise + mean


DENOISERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "noisy": np.asarray,
    "fourier": partial(low_rank, transform="fourier"),
    "MNF": mnf,
    "principal": partial(low_rank, transform="principal"),
}


def scaled(cube: np.ndarray) -> np.ndarray:
    values = cube.astype(np.float32)
    return (values - values.min()) / np.ptp(values)


def mosaic(cube: np.ndarray) -> np.ndarray:
    random, count = np.random.default_rng(0), MOSAIC // CROP

    def turned_crop() -> np.ndarray:
        top, left = random.integers(np.array(cube.shape[:2]) - CROP + 1)
        return np.rot90(cube[top : top + CROP, left : left + CROP], random.integers(4))

    return np.vstack([np.hstack([turned_crop() for _ in range(count)]) for _ in range(count)])


def spoiled(clean: np.ndarray, kind: str) -> np.ndarray:
    noisy, _ = with_gaussian_noise(clean, NOISE * 255, seed=1)
    damaged, _ = DAMAGE[kind](clean)
    return np.where(damaged == clean, noisy, damaged)


def compare(title: str, cubes: dict[str, np.ndarray], methods: Collection[str] = DENOISERS) -> None:
    psnr: dict[str, dict[str, float]] = {method: {} for method in methods}
    for name, cube in cubes.items():
        clean = scaled(cube)
        for kind in DAMAGE:
            observed = spoiled(clean, kind)
            for method in methods:
                mean_square = np.square(DENOISERS[method](observed) - clean).mean(dtype=float)
                psnr[method][f"{name}, {kind}"] = -10 * np.log10(mean_square)
    psnr["gain over MNF"] = {row: psnr["principal"][row] - psnr["MNF"][row] for row in psnr["MNF"]}
    for column in psnr.values():
        column["mean"] = float(np.mean(list(column.values())))
    print_table(
        f"PSNR in dB, {title}",
        {
            method: {row: f"{value:.2f}" for row, value in column.items()}
            for method, column in psnr.items()
        },
    )


def error(cube: np.ndarray, transform: str) -> float:
    spread = np.linalg.norm(cube - cube.mean(axis=(0, 1), dtype=float))
    return float(np.linalg.norm(low_rank(cube, transform) - cube) / spread)


def main() -> None:
    experiment = start(__doc__, repeats=1)
    cubes = {scene.name: scene.cube for scene in experiment.scenes}
    if experiment.quick:
        cubes = {name: cube[..., ::4] for name, cube in cubes.items()}
    compare("whole scenes", cubes)
    if not experiment.quick:
        compare(f"{CROP}-pixel crops", {name: cube[:CROP, :CROP] for name, cube in cubes.items()})
        mosaics = {name: mosaic(cube) for name, cube in cubes.items()}
        compare(f"{MOSAIC}-pixel mosaics", mosaics, ["noisy", "MNF", "principal"])
    errors = {
        transform: {name: f"{error(scaled(cube), transform):.3f}" for name, cube in cubes.items()}
        for transform in ("fourier", "principal")
    }
    print_table("‖B − Y‖ / ‖Y − mean spectrum‖ with no noise added", errors)


if __name__ == "__main__":
    main()
